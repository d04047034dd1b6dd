"""The coefficient table gives a linear model as R's `summary(glm)` does.

A category's levels add up to the intercept's column, so their own weights are arbitrary. The table
gives each level relative to a reference level, the first in sorted order. Any other column that
the ones before it determine is aliased, and has no estimate either.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.io.tables.encoding import Encoding

Array = np.ndarray
INTERCEPT, REFERENCE, ALIASED = "intercept", "reference level", "aliased"


class Estimates(NamedTuple):
    """Estimates and their errors have a row for each output, and a column for each term's place.

    They are NaN for a reference level and for an aliased column.
    """

    values: Array
    errors: Array


class Term(NamedTuple):
    """A term is a line of the table: a feature or the intercept."""

    place: int  # among the model's features; the intercept comes after them
    name: str
    category: int | None = None  # the column whose level it is
    is_first_level: bool = False


def terms_of(ids: Array, encoding: Encoding | None, has_intercept: bool) -> list[Term]:
    """Return the terms in the table's order: the intercept, and then the columns as in the file."""
    terms = [Term(ids.size, INTERCEPT)] if has_intercept else []
    if encoding is None:
        return terms + [
            Term(place, f"feature {number}") for place, number in enumerate(ids.tolist())
        ]
    positions = {name: position for position, name in enumerate(encoding.columns)}
    ordered = []
    for place, feature in enumerate(ids.tolist()):
        name, level = encoding.name_of(feature), feature - 1 - len(encoding.numbers)
        if level < 0 or encoding.hash_bits:
            ordered.append((positions.get(name, len(positions)), (0.0, ""), Term(place, name)))
        else:
            category, value = encoding.category(level)
            column = encoding.categories[category]
            position = positions.get(column, len(positions) + 1 + category)
            has_levels = encoding.derived.get(column, [""])[0] != "words"
            term = Term(place, name, category if has_levels else None)
            ordered.append((position, _level_order(value), term))
    for *_, term in sorted(ordered):
        is_first = term.category is not None and not (terms and terms[-1].category == term.category)
        terms.append(term._replace(is_first_level=is_first))
    return terms


def by_priority(terms: Sequence[Term]) -> list[int]:
    """Return the terms' places in the order in which they claim an estimate.

    A category's first level comes behind its others, so it is the one that they determine.
    """
    places = []
    for category, run in itertools.groupby(terms, key=lambda term: term.category):
        levels = [term.place for term in run]
        places += levels if category is None else [*levels[1:], levels[0]]
    return places


def _level_order(value: str) -> tuple[float, str]:
    """Sort numbers by size, and before words."""
    is_number = re.fullmatch(r"-?\d+(\.\d+)?", value, re.ASCII)
    return (float(value), "") if is_number else (math.inf, value)


class CoefficientTable(dict[str, Any]):
    """The table is a dictionary of columns, which prints well and which pandas takes."""

    @staticmethod
    def of(
        terms: Sequence[Term], estimates: Estimates, outputs: Sequence[str], level: float
    ) -> CoefficientTable:
        """Build the table, with two-sided normal tests and intervals at that confidence level."""
        if not 0 < level < 1:
            raise InputError(f"the confidence level must be between 0 and 1, not {level!r}.")
        places = [term.place for term in terms]
        values, errors = (array[:, places].ravel() for array in estimates)
        lines = list(terms) * len(outputs)
        with np.errstate(all="ignore"):
            z = values / errors
        reach = NormalDist().inv_cdf((1 + level) / 2) * errors
        table = CoefficientTable()
        if len(outputs) > 1:
            table["class"] = [output for output in outputs for _ in terms]
        table.update(
            term=[term.name for term in lines],
            estimate=values,
            standard_error=errors,
            z=z,
            p=np.array([math.erfc(abs(score) / math.sqrt(2)) for score in z]),
            lower=values - reach,
            upper=values + reach,
            note=[_note(term, value) for term, value in zip(lines, values, strict=True)],
        )
        return table

    def records(self) -> list[dict[str, Any]]:
        """Return the lines for JSON, which has None for any number that is not finite."""
        return [
            {name: _plain(cell) for name, cell in zip(self, line, strict=True)}
            for line in zip(*self.values(), strict=True)
        ]

    def __str__(self) -> str:
        columns = []
        for name, cells in self.items():
            texts = [name, *map(_text, cells)]
            pad, width = str.ljust if isinstance(cells, list) else str.rjust, max(map(len, texts))
            columns.append([pad(text, width) for text in texts])
        return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))

    __repr__ = __str__


def _note(term: Term, value: float) -> str:
    if not math.isnan(value):
        return ""
    return REFERENCE if term.is_first_level else ALIASED


def _plain(cell: str | float) -> str | float | None:
    if isinstance(cell, str):
        return cell
    return float(cell) if math.isfinite(cell) else None


def _text(cell: str | float) -> str:
    if isinstance(cell, str):
        return cell
    return "" if math.isnan(cell) else f"{cell:.5g}"
