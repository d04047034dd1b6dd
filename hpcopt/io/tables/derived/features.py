"""This module computes the derived features of one batch, from the columns that have been read."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from hpcopt.io.tables.derived.dates import LEVELS, Dates
from hpcopt.io.tables.encoding import Encoding
from hpcopt.io.words.texts import Distinct, Texts
from hpcopt.io.words.tokens import terms_of

Array = np.ndarray
_TIMES = " \u00d7 "  # joins the levels of two categories
_ODD = np.uint64(0x9E3779B97F4A7C15)


class Entries(NamedTuple):
    """These are one derived column's entries, of which a row may have any number."""

    column: int  # its place among the encoding's categories
    levels: Texts  # distinct, in order of appearance
    first_rows: Array  # of each level
    rows: Array  # of each entry, ascending
    places: Array  # of each entry's level
    values: Array | None = None  # None for ones


class Columns(NamedTuple):
    """These are the columns of a batch as they were read, by what they hold."""

    numbers: Array  # the plain ones by rows, with NaN for an empty cell
    categories: Distinct | None  # the plain ones
    dates: Mapping[str, Dates]
    texts: Mapping[str, Texts]


def all_numbers(encoding: Encoding, read: Columns) -> Array:
    """Return the plain numbers with the derived ones below them."""
    if len(read.numbers) == len(encoding.numbers):
        return read.numbers
    by_name = dict(zip(encoding.numbers, read.numbers, strict=False))
    for name in encoding.numbers[len(read.numbers) :]:
        kind, first, *second = encoding.derived[name]
        if kind == "trend":
            by_name[name] = read.dates[first].days
        elif kind == "product":
            by_name[name] = by_name[first] * by_name[second[0]]
        else:
            by_name[name] = np.isnan(by_name[first])
    return np.array([*by_name.values()], np.float64)


def derived_entries(encoding: Encoding, read: Columns, numbers: Array) -> Iterator[Entries]:
    """Yield the entries of each derived column of categories."""

    def coded(name: str) -> tuple[Texts, Array]:
        """Return a column's levels and each row's place among them, or -1 for an empty cell."""
        if name in encoding.derived:
            part, source = encoding.derived[name]
            return Texts.of(LEVELS[part]), read.dates[source].codes(part)
        assert read.categories
        levels, places = read.categories.texts, read.categories.places
        own = places[encoding.categories.index(name)]
        return levels, np.where(levels.lengths[own] > 0, own, -1).astype(np.int64)

    for column, name in enumerate(encoding.categories):
        match encoding.derived.get(name):
            case None:
                continue
            case ["words", source]:
                yield _words(column, read.texts[source], encoding.ngrams)
            case ["pair", first, second]:
                yield _pairs(column, *coded(first), *coded(second))
            case ["slope", number, category]:
                (levels, codes), values = coded(category), numbers[encoding.numbers.index(number)]
                entries = _one_in_each_row(column, levels, np.where(abs(values) > 0, codes, -1))
                yield entries._replace(values=values[entries.rows])
            case _:
                yield _one_in_each_row(column, *coded(name))


def with_all_pairs(ids: Array, first_id: int, hash_bits: int) -> Array:
    """Return hashed categories, as columns by rows, with a column for each pair of them added."""
    wide, parts = ids.astype(np.uint64), [ids]
    for column in range(len(ids) - 1):
        mixed = (wide[column] << np.uint64(32) | wide[column + 1 :]) * _ODD
        mixed = (mixed ^ mixed >> np.uint64(32)) * _ODD
        slots = first_id + (mixed >> np.uint64(64 - hash_bits)).astype(np.uint32)
        parts.append(slots * ((ids[column] > 0) & (ids[column + 1 :] > 0)))
    return np.concatenate(parts)


def _words(column: int, texts: Texts, ngrams: int) -> Entries:
    terms, counts = terms_of(texts, ngrams)
    found, rows = terms.distinct(), np.repeat(np.arange(len(texts), dtype=np.int32), counts)
    return Entries(column, found.texts, rows[found.first_rows], rows, found.places[0])


def _one_in_each_row(column: int, levels: Texts, codes: Array) -> Entries:
    rows, used, first_rows, places = _occurrences(codes)
    return Entries(column, levels.take(used), first_rows, rows, places)


def _pairs(column: int, first: Texts, first_codes: Array, second: Texts, codes: Array) -> Entries:
    has_both = (first_codes >= 0) & (codes >= 0)
    rows, used, first_rows, places = _occurrences(
        np.where(has_both, first_codes * len(second) + codes, -1)
    )
    left, right = np.divmod(used, max(1, len(second)))
    threes = np.column_stack([1 + left, np.zeros_like(left), 1 + len(first) + right])
    pieces = Texts.stack([Texts.of([_TIMES]), first, second]).take(threes.ravel())
    return Entries(column, Texts(pieces.data, pieces.offsets[::3].copy()), first_rows, rows, places)


def _occurrences(codes: Array) -> tuple[Array, Array, Array, Array]:
    """Return the rows with a code, the distinct codes, their first rows and each row's place."""
    rows = np.flatnonzero(codes >= 0)
    used, firsts, places = np.unique(codes[rows], return_index=True, return_inverse=True)
    return rows, used, rows[firsts], places
