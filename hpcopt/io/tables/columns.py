"""Reading single columns of table cells as numbers or as words."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hpcopt.io.libsvm.syntax import quoted
from hpcopt.io.tables.cells import MARKERS, NumberStyle, is_number
from hpcopt.io.tables.encoding import key
from hpcopt.io.text.chunks import Fault
from hpcopt.matrices.sparse import BadRow

Array = np.ndarray


class Batch(NamedTuple):
    """The cells of one piece of a file, up to its first fault if it has one."""

    columns: list[pa.Array]
    lines: int  # in the piece
    line_of: Callable[[int], int]  # a row's line within the piece
    fault: Fault | None = None


class Words(NamedTuple):
    distinct: list[str]
    places: Array


class ColumnReader(NamedTuple):
    style: NumberStyle
    missing: set[str]  # the words for an empty cell

    def numbers(self, column: pa.Array, name: str, faults: list[BadRow], cure: str) -> Array:
        """NaN stands for an empty cell."""
        if (values := self.plain_numbers(column)) is not None:
            return values
        words = self.words(column, str)
        known = [self.style.parse(word) if word else np.nan for word in words.distinct]
        for place in [place for place, value in enumerate(known) if value is None][:1]:
            word = words.distinct[place]
            cause = f"column {name!r} holds numbers, and {quoted(word)} is not one. "
            cause += _cure(word) or cure
            note(faults, words.places == place, cause)
        return np.array(known, np.float64)[words.places]

    def plain_numbers(self, column: pa.Array) -> Array | None:
        """The fast path, for a column whose every cell Arrow reads as we would."""
        if any(map(is_number, self.missing)):
            return None
        is_text = pa.types.is_string(column.type)
        if is_text and self.style.decimal == ",":
            if pc.any(pc.match_substring(column, ".")).as_py():
                return None
            column = pc.replace_substring(column, ",", ".")
        try:
            values = pc.cast(column, pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            return None
        return values if np.count_nonzero(~np.isfinite(values)) == column.null_count else None

    def words(self, column: pa.Array, normalise: Callable[[str], str]) -> Words:
        """The distinct cells in order of appearance; the empty word for any that is missing."""
        encoded = pc.cast(column, pa.string()).fill_null("").dictionary_encode()
        distinct = [normalise(word) for word in encoded.dictionary.to_pylist()]
        if len(self.missing) > 1:
            distinct = ["" if key(word) in self.missing else word for word in distinct]
        return Words(distinct, encoded.indices.to_numpy())


def filled_rows(columns: list[pa.Array]) -> tuple[list[pa.Array], Array]:
    """Without the empty rows that spreadsheets save as separators, and the rows that are left."""
    columns = [_trimmed(column) for column in columns]
    filled = np.logical_or.reduce([_as_mask(column.is_valid()) for column in columns])
    return columns if filled.all() else [c.filter(filled) for c in columns], np.flatnonzero(filled)


def _trimmed(column: pa.Array) -> pa.Array:
    """Null for every empty cell."""
    if pa.types.is_floating(column.type):
        return pc.if_else(pc.is_nan(column), None, column)
    if not pa.types.is_string(column.type):
        return column
    column = pc.utf8_trim_whitespace(column)
    return pc.if_else(pc.equal(column, ""), None, column)


def _as_mask(flags: pa.Array) -> Array:
    return flags.to_numpy(zero_copy_only=False)


def note(faults: list[BadRow], rows: Array, cause: str) -> None:
    if rows.any():
        faults.append(BadRow(rows.argmax(), cause))


def _cure(word: str) -> str:
    if is_number(word):
        return "Check the decimal mark, which --decimal sets."
    if word.casefold() in MARKERS:
        return "If it means an empty cell, name it with --missing."
    return ""
