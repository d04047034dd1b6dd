"""What each column of a table is for: decided for the first table, found again in later ones."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from hpcopt.errors import InputError
from hpcopt.io.options import LabelRule, ReadOptions
from hpcopt.io.tables.cells import NumberStyle, detect_style, holds_numbers
from hpcopt.io.tables.encoding import Encoding, key
from hpcopt.io.tables.layout import Layout

log = logging.getLogger(__name__)

_USUAL_LABELS = {"label", "target", "class", "y"}
_CRITEO_COUNTS = [f"I{number}" for number in range(1, 14)]
_CRITEO_CATEGORIES = [f"C{number}" for number in range(1, 27)]
_CRITEO_HASH_BITS = 22


class Binding(NamedTuple):
    """The places of an encoding's columns in one file."""

    names: list[str]
    label: int | None
    weight: int | None
    numbers: list[int]
    categories: list[int]
    style: NumberStyle


def criteo_encoding(options: ReadOptions) -> Encoding:
    """Counts span six orders of magnitude, so their logarithms are the features."""
    ignored = set(map(key, options.ignore))
    columns = ["Label", *_CRITEO_COUNTS, *_CRITEO_CATEGORIES]
    counts, categories = (
        [name for name in names if not {key(name), str(columns.index(name) + 1)} & ignored]
        for names in (_CRITEO_COUNTS, _CRITEO_CATEGORIES)
    )
    bits = options.hash_bits or _CRITEO_HASH_BITS
    return Encoding(columns, True, "Label", None, counts, categories, bits, options.seed, True)


def design_encoding(source: str, layout: Layout, options: ReadOptions) -> Encoding:
    names = column_names(layout)
    for name, count in Counter(map(key, names)).items():
        if count > 1:
            raise InputError(f"{source}: {count} columns are named {name!r}. Rename all but one.")

    def find(option: str, specs: Sequence[str]) -> list[str]:
        return [
            names[place] for spec in specs for place in find_columns(source, names, option, spec)
        ]

    usual = [name for name in names if key(name) in _USUAL_LABELS]
    if options.label is None and len(usual) != 1:
        raise InputError(
            f"{source}: is a table. Name its label column with --label NAME or --label NUMBER. "
            f"{_listing(names)}"
        )
    label = find("--label", [options.label])[0] if options.label else usual[0]
    weight = find("--weight", [options.weight])[0] if options.weight else None
    if weight == label:
        raise InputError(f"{source}: the column {label!r} cannot be both label and weight.")
    unused = {label, weight, *find("--ignore", options.ignore)}
    forced = find("--categorical", options.categorical)
    missing = set(map(key, options.missing))

    numbers, categories = [], []
    for place, (name, cells) in enumerate(zip(names, layout.sample, strict=True)):
        cells = [cell for cell in cells if cell and not (missing and key(cell) in missing)]
        if name in unused:
            continue
        if layout.header and not layout.header[place] and (place == 0 or not cells):
            continue  # The row numbers that pandas and R write, or a separator that ends each line.
        if name in forced or not holds_numbers(cells):
            categories.append(name)
            if name not in forced and len(set(cells)) == len(cells) >= 20:
                log.warning(f"{source}: {name!r} differs in every row, like an id. --ignore it?")
        else:
            numbers.append(name)
    if not numbers and not categories:
        raise InputError(f"{source}: has no column left for features. Is --separator needed?")
    log.info(
        f"{source}: label {label!r}, {len(numbers)} numeric columns"
        + f", categories in {_some(categories)}" * bool(categories)
    )
    return Encoding(
        names,
        layout.header is not None,
        label,
        weight,
        numbers,
        categories,
        options.hash_bits,
        options.seed,
        missing=sorted(missing),
    )


def bind(source: str, layout: Layout, options: ReadOptions, encoding: Encoding) -> Binding:
    names = column_names(layout)
    if not (layout.header and encoding.has_header):
        names = _names_by_position(source, layout.width, encoding)
    places = {key(name): place for place, name in enumerate(names)}
    counts = Counter(map(key, names))

    def place_of(name: str) -> int:
        if counts[key(name)] != 1:
            cause = "has two columns named" if key(name) in places else "lacks the column"
            raise InputError(f"{source}: {cause} {name!r}. {_listing(names)}")
        return places[key(name)]

    label = places.get(key(encoding.label))
    if label is None and options.label:
        label = find_columns(source, names, "--label", options.label)[0]
    if label is None and options.rule is not LabelRule.OPTIONAL:
        label = place_of(encoding.label)
    weight = places.get(key(encoding.weight)) if encoding.weight else None
    numbers = [*map(place_of, encoding.numbers)]
    numeric = [place for place in (*numbers, label, weight) if place is not None]
    style = number_style(source, layout, options, numeric)
    return Binding(names, label, weight, numbers, [*map(place_of, encoding.categories)], style)


def column_names(layout: Layout) -> list[str]:
    header = layout.header or [""] * layout.width
    return [name or f"column {number}" for number, name in enumerate(header, 1)]


def _names_by_position(source: str, width: int, encoding: Encoding) -> list[str]:
    """The first table's order, with all its columns or without those that prediction can spare."""
    features = {*encoding.numbers, *encoding.categories}
    for kept in set(encoding.columns), set(encoding.columns) - {encoding.label}, features:
        if len(kept) == width:
            return [name for name in encoding.columns if name in kept]
    raise InputError(
        f"{source}: has {width} columns where {len(encoding.columns)} are expected (or one fewer, "
        "without the label). Without a header in both tables, columns are matched by position."
    )


def number_style(
    source: str, layout: Layout, options: ReadOptions, places: list[int]
) -> NumberStyle:
    if options.decimal:
        return NumberStyle(options.decimal)
    style = detect_style(
        (cell for place in places for cell in layout.sample[place]), layout.separator
    )
    if isinstance(style, str):
        raise InputError(
            f"{source}: in numbers such as {style}, the mark may be a decimal mark or separate "
            "thousands. Give the decimal mark with --decimal . or --decimal ,"
        )
    return style


def find_columns(source: str, names: list[str], option: str, spec: str) -> list[int]:
    """The columns that a name, a number, or a list of them with commas stands for."""
    keys = [key(name) for name in names]
    if spec.strip().isdecimal() and 1 <= int(spec) <= len(names):
        return [int(spec) - 1]
    if key(spec) in keys:
        return [keys.index(key(spec))]
    if "," in spec and option in ("--ignore", "--categorical"):
        return [
            place for part in spec.split(",") for place in find_columns(source, names, option, part)
        ]
    raise InputError(f"{source}: has no column {spec!r} for {option}. {_listing(names)}")


def _listing(names: list[str]) -> str:
    return f"Its {len(names)} columns are {_some(names)}."


def _some(names: list[str], most: int = 12) -> str:
    shown = [repr(name[:40]) for name in names]
    return ", ".join(shown if len(shown) <= most else [*shown[: most - 2], "...", shown[-1]])
