"""This module reads the columns of a batch as numbers, as categories or as labels."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa

from hpcopt.io.labels import MAX_LABEL_LENGTH, is_too_long_for_a_double, spell
from hpcopt.io.libsvm.syntax import quoted
from hpcopt.io.tables import arrow, kernels
from hpcopt.io.tables.cells import BLANKS, MARKERS, POINT, NumberStyle, is_number
from hpcopt.io.tables.derived.dates import ORDERS, Dates
from hpcopt.io.tables.table import Batch
from hpcopt.io.text.number_kernels import powers_of_ten
from hpcopt.io.words.keys import key, keys_of
from hpcopt.io.words.texts import Distinct, Texts
from hpcopt.io.words.vocabulary import Vocabulary

Array = np.ndarray
_PADDED_NUMBER = re.compile(r"[+-]?0\d+", re.ASCII)


class ColumnReader:
    """This reads one batch. It notes the faults that it meets, and `finish` raises the first."""

    def __init__(
        self,
        batch: Batch,
        names: Sequence[str],
        style: NumberStyle,
        missing: Collection[str],
        is_simple: bool = False,
    ) -> None:
        """`missing` has the keys that mean an empty cell. See `Encoding` for `is_simple`."""
        self.batch, self.names, self.style = batch, names, style
        self.missing, self.is_simple = missing, is_simple
        self._faults: list[tuple[int, str]] = []

    def note(self, is_faulty: Array, cause: str) -> None:
        """Note a fault in the first of the marked rows, if there is one."""
        if is_faulty.any():
            self._faults.append((int(is_faulty.argmax()), cause))

    def finish(self) -> None:
        if self._faults:
            raise self.batch.error(*min(self._faults, key=lambda fault: fault[0]))
        if self.batch.fault:
            raise self.batch.fault

    def numbers(self, places: Sequence[int], cure: str, blanks: Collection[str] = ()) -> Array:
        """Return these columns as the rows of an array, with NaN for an empty cell or a blank."""
        table = self._plain_numbers(places)
        for k in np.flatnonzero(np.isinf(table).any(axis=1)).tolist():
            self._read_other_numbers(places[k], table[k], cure, blanks)
        return table

    def texts(self, place: int) -> Texts:
        return arrow.texts([self.batch.columns[place]])

    def dates(self, place: int, order: str) -> Dates:
        """Return a column of dates, in which a word such as NA is an empty cell."""
        texts = self.texts(place)
        dates = Dates.of(texts, order)
        for row in np.flatnonzero(np.isinf(dates.days)).tolist():
            word, name = texts[row].strip(), self.names[place]
            if word and key(word) not in {*self.missing, *BLANKS, "nat"}:
                cause = f"column {name!r} holds dates with the {ORDERS[order]}, and {quoted(word)}"
                cure = f"Correct it, or give the order with --date {name}=dmy, =mdy or =ymd."
                self._faults.append((row, f"{cause} is not one. {cure}"))
                break
            dates.days[row] = np.nan
        return dates

    def categories(self, places: Sequence[int]) -> Distinct:
        """Return the keys of these columns. The key of a missing cell is empty."""
        columns = [self.batch.columns[place] for place in places]
        found = arrow.texts(columns, self.is_simple).distinct(len(places))
        keys = keys_of(found.texts, self.is_simple)
        if self.missing:
            listed = Vocabulary.of([(0, word) for word in self.missing])
            absent = np.flatnonzero(listed.find(keys, np.zeros(len(keys), np.int32)) >= 0)
            keys = keys.replaced(absent, Texts.of([""] * absent.size))
        return found._replace(texts=keys)

    def words(self, place: int) -> tuple[list[str], Array]:
        """Return a column's distinct cells, with "" for a missing one, and each row's place."""
        found = arrow.texts([self.batch.columns[place]]).distinct()
        words = [word.strip() for word in found.texts.tolist()]
        if self.missing:
            words = ["" if key(word) in self.missing else word for word in words]
        return words, found.places[0]

    def numeric_labels(self, place: int) -> Array | None:
        """Return a column as doubles, if that loses nothing of any label."""
        kind = self.batch.columns[place].type
        (labels,) = self._plain_numbers([place], are_labels=True)
        limit = 2.0**53 if pa.types.is_integer(kind) else np.inf
        return None if pa.types.is_boolean(kind) or (abs(labels) >= limit).any() else labels

    def word_labels(self, place: int) -> tuple[list[str], Array]:
        """Return `words`, with the one spelling of each number that a double holds as written."""
        words, places = self.words(place)
        style = self._style_of(place)
        for k, word in enumerate(words):
            if len(word) > MAX_LABEL_LENGTH:
                cause = f"the label is longer than {MAX_LABEL_LENGTH:,} characters, the limit."
                self.note(places == k, cause)
            keeps_digits = _PADDED_NUMBER.fullmatch(word) or is_too_long_for_a_double(word)
            number = None if word.isalpha() or keeps_digits else style.parse(word)
            words[k] = word if number is None else spell(number)
        return words, places

    def _style_of(self, place: int) -> NumberStyle:
        return POINT if arrow.is_numeric(self.batch.columns[place].type) else self.style

    def _plain_numbers(self, places: Sequence[int], are_labels: bool = False) -> Array:
        """Return columns as numbers, with infinity for the cells that are no plain number."""
        table = np.empty((len(places), self.batch.rows))
        columns = [self.batch.columns[place] for place in places]
        by_mark: dict[str, list[int]] = {}
        is_native = {kind: arrow.is_native(kind) for kind in {column.type for column in columns}}
        for k, column in enumerate(columns):
            if is_native[column.type]:
                table[k] = arrow.numbers(column, self.is_simple)
            else:
                mark = "." if pa.types.is_decimal(column.type) else self.style.decimal
                by_mark.setdefault(mark, []).append(k)
        for mark, chosen in by_mark.items():
            cells = arrow.texts([columns[k] for k in chosen])
            is_all = len(chosen) == len(places)
            out = table if is_all else np.empty((len(chosen), self.batch.rows))
            kernels.read_numbers(
                cells.data, cells.offsets, ord(mark), powers_of_ten(), are_labels, out.reshape(-1)
            )
            if not is_all:
                table[chosen] = out
        for word in self.missing:
            if (number := self.style.parse(word)) is not None and not word.isalpha():
                table[table == number] = np.nan
        return table

    def _read_other_numbers(
        self, place: int, values: Array, cure: str, blanks: Collection[str]
    ) -> None:
        """Fill in the cells that the kernel has left, such as $1,200 or NA."""
        rows = np.flatnonzero(np.isinf(values))
        found = arrow.texts([self.batch.columns[place]]).take(rows).distinct()
        known, style = np.full(len(found.texts), np.nan), self._style_of(place)
        for k, word in enumerate(map(str.strip, found.texts.tolist())):
            if (
                not word
                or word.casefold() in blanks
                or (self.missing and key(word) in self.missing)
            ):
                continue
            if (number := style.parse(word)) is None:
                cause = (
                    f"column {self.names[place]!r} holds numbers, and {quoted(word)} is not one."
                )
                self._faults.append((rows[found.first_rows[k]], f"{cause} {_cure(word) or cure}"))
                break
            known[k] = number
        values[rows] = known[found.places[0]]


def _cure(word: str) -> str:
    if is_number(word):
        return "Check the decimal mark, which --decimal sets."
    if word.casefold() in MARKERS:
        return "If it means an empty cell, name it with --missing, or use --prepare."
    return ""
