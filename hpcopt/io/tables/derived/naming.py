"""This module adds the derived features that the options ask for to a new encoding."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

from hpcopt.errors import InputError
from hpcopt.io.rows import MAX_FEATURE_ID
from hpcopt.io.tables.binding import some_names
from hpcopt.io.tables.encoding import Encoding
from hpcopt.io.words.keys import key

ALL_PAIRS = "all"


def with_derived(
    plain: Encoding,
    date_parts: Mapping[str, Sequence[str]],
    texts: Sequence[str],
    interact: Sequence[str],
    source: str,
) -> Encoding:
    """Return the encoding with the parts of its dates, its interactions, words and blanks."""
    encoding = replace(plain, numbers=[*plain.numbers], categories=[*plain.categories], derived={})

    def add(names: list[str], name: str, *recipe: str) -> None:
        if encoding.derived.get(name) == [*recipe]:
            return
        if recipe[0] != "words" and key(name) in map(key, encoding.columns):
            raise InputError(f"{source}: has a column {name!r}, as a new one is called. Rename it.")
        names.append(name)
        encoding.derived[name] = [*recipe]

    for name, parts in date_parts.items():
        add(encoding.numbers, f"{name} (trend)", "trend", name)
        for part in parts:
            add(encoding.categories, f"{name} ({part})", part, name)
    pairs = [_operands(encoding, spec, source) for spec in interact if spec != ALL_PAIRS]
    if ALL_PAIRS in interact and encoding.hash_bits:
        encoding.has_all_pairs = True
    elif ALL_PAIRS in interact:
        pairs += itertools.combinations(plain.categories, 2)
    for pair in pairs:
        first, second = sorted(pair, key=lambda name: name not in encoding.numbers)
        kind = "product" if second in encoding.numbers else "pair"
        kind = "slope" if kind == "pair" and first in encoding.numbers else kind
        names = encoding.numbers if kind == "product" else encoding.categories
        add(names, ":".join(pair), kind, first, second)
    for name in texts:
        add(encoding.categories, name, "words", name)
    for name in [*encoding.numbers] if encoding.is_prepared else []:
        if name not in encoding.as_is:
            encoding.numbers.append(f"{name} (blank)")
            encoding.derived[encoding.numbers[-1]] = ["blank", name]
    if encoding.ids.stop > MAX_FEATURE_ID:
        raise InputError(f"{source}: each column of text has its own slots, so lower --hash-bits.")
    return encoding


def _operands(encoding: Encoding, spec: str, source: str) -> tuple[str, str]:
    """Return the two columns of A:B, whose names may have colons of their own."""
    usable = [*encoding.numbers, *encoding.categories]
    numbered = {str(k): name for k, name in enumerate(encoding.columns, 1) if name in usable}
    names = numbered | {key(name): name for name in usable}
    for at in (at for at, character in enumerate(spec) if character == ":"):
        first, second = key(spec[:at]), key(spec[at + 1 :])
        if first in names and second in names:
            return names[first], names[second]
    raise InputError(
        f"{source}: --interact {spec} needs A:B, with two columns of numbers or categories. "
        f"Those are {some_names(usable)}."
    )
