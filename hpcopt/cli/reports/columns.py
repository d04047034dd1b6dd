"""This module says what --prepare has made of each column of a table."""

from __future__ import annotations

import re

import numpy as np

from hpcopt.io.tables.derived.dates import ORDERS
from hpcopt.io.tables.encoding import Encoding
from hpcopt.wording import counted

_MOST_LINES, _PLAIN_SHOWN = 40, 3
_PLAIN_NUMBER = re.compile(r"a number, standardised from [^,]*")


def treatments(encoding: Encoding) -> dict[str, str]:
    """Return a phrase for each column in the table's order, and then for each interaction."""
    found = dict.fromkeys(encoding.columns, "left out")
    found |= dict.fromkeys(encoding.identifiers, "left out, as an identifier")
    found |= {encoding.label: "the label"} | (
        {encoding.weight: "the weight"} if encoding.weight else {}
    )
    sizes = _sizes(encoding)
    for place, name in enumerate(encoding.numbers):
        if encoding.derived.get(name, ["product"])[0] == "product":
            found[name] = _number(encoding, place)
    for place, name in enumerate(encoding.categories):
        kind = encoding.derived.get(name, ["pair"])[0]
        if kind in ("pair", "slope", "words"):
            noun = "free text, with tf-idf" if kind == "words" else "categories"
            found[name] = f"{noun}: {sizes.get(place, 'hashed' if encoding.hash_bits else 'none')}"
    for name, order in encoding.dates.items():
        parts = [kind for kind, *sources in encoding.derived.values() if sources == [name]]
        found[name] = f"dates, {ORDERS[order]}: {', '.join(parts)}"
    return found


def as_lines(phrases: dict[str, str]) -> str:
    """Return the table for a person. A long one is cut, and the summary has all of it."""
    plain = [name for name, phrase in phrases.items() if _PLAIN_NUMBER.fullmatch(phrase)]
    repeated = set(plain[_PLAIN_SHOWN:] if len(plain) > 2 * _PLAIN_SHOWN else [])
    phrases = {name: phrase for name, phrase in phrases.items() if name not in repeated}
    shown = [*phrases.items()][:_MOST_LINES]
    width = max(len(name[:30]) for name, _ in shown)
    lines = [f"  {name[:30]:{width}}  {phrase}" for name, phrase in shown]
    if repeated:
        lines.append(f"  and {len(repeated):,} more standardised numbers")
    if len(phrases) > len(shown):
        lines.append(f"  and {len(phrases) - len(shown):,} more columns, which --json lists")
    return "\n".join(["prepared the columns:", *lines])


def _number(encoding: Encoding, place: int) -> str:
    assert encoding.preparation
    mean, scale = encoding.preparation.means[place], encoding.preparation.scales[place]
    if (mean, scale) == (0, 1):
        return "a number, as it is"
    if scale == 0:
        return "left out, as a constant"
    blanks = ", with blanks imputed and marked" if encoding.preparation.blanks[place] else ""
    return f"a number, standardised from {mean:.4g} +- {1 / scale:.3g}{blanks}"


def _sizes(encoding: Encoding) -> dict[int, str]:
    """Return how many features each one-hot column has, by its place among the categories."""
    preparation, first = encoding.preparation, 1 + len(encoding.numbers)
    if not (preparation and encoding.is_one_hot):
        return {}
    columns = encoding.columns_of(preparation.ids[preparation.targets == preparation.ids] - first)
    sizes = encoding.comm.sum(np.bincount(columns, minlength=len(encoding.categories))).tolist()
    found = {place: counted(size, "feature") for place, size in enumerate(sizes) if size}
    pools = encoding.count_pools()
    pooled = encoding.columns_of(np.array([*pools], np.int64) - first)
    for place, size in zip(pooled.tolist(), pools.values(), strict=True):
        found[place] += f", of which one pools {size:,} rare categories"
    return found
