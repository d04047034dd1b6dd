"""Turning batches of table cells into rows of features."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from hpcopt.data.labels import MAX_CLASSES, spell
from hpcopt.data.libsvm_syntax import MAX_LABEL_LENGTH, quoted
from hpcopt.data.options import LabelRule, ReadOptions
from hpcopt.data.pieces import Fault, LineCounter
from hpcopt.data.rows import BadRow, Rows, Sparse
from hpcopt.data.tables.cells import MARKERS, is_number
from hpcopt.data.tables.encoding import MAX_CATEGORIES, Encoding, key
from hpcopt.data.tables.schema import Binding
from hpcopt.errors import InputError
from hpcopt.parallel.threads import Team

Array = np.ndarray


class Batch(NamedTuple):
    """The cells of one piece of a file, up to its first fault if it has one."""

    columns: list[pa.Array]
    lines: int  # in the piece
    line_of: Callable[[int], int]  # a row's line within the piece
    fault: Fault | None = None


class _Words(NamedTuple):
    distinct: list[str]
    places: Array


class _Parsed(NamedTuple):
    numbers: Array
    categories: list[_Words]
    labels: Array | _Words
    weights: Array | None


class Vectoriser:
    """Unless `frozen`, it adds the categories that it meets to the encoding, alike on all ranks."""

    def __init__(
        self, encoding: Encoding, frozen: bool, binding: Binding, options: ReadOptions
    ) -> None:
        self.encoding, self.frozen, self.binding = encoding, frozen, binding
        self.rule = options.rule
        self.missing = {"", *encoding.missing, *map(key, options.missing)}

    def rounds(
        self, turns: Iterator[Sequence[Callable[[], Batch]]], counter: LineCounter, team: Team
    ) -> Iterator[list[Rows]]:
        for turn in turns:
            pieces = team.threads.map(lambda read: self._parse(read()), turn)
            parsed = counter.accept(pieces)
            if not self.frozen:
                self._learn(parsed, counter.name, team)
            yield [rows for rows in team.threads.map(self._rows, parsed) if len(rows)]

    def _parse(self, batch: Batch) -> tuple[int, _Parsed | Fault]:
        columns = [_trimmed(column) for column in batch.columns]
        filled = np.logical_or.reduce([_as_mask(column.is_valid()) for column in columns])
        if not filled.all():  # Spreadsheets save their empty rows as separators.
            columns = [column.filter(filled) for column in columns]
        faults: list[BadRow] = []
        binding, count = self.binding, int(filled.sum())

        def numbers(place: int) -> Array:
            return self._numbers(columns[place], binding.names[place], faults)

        table = np.empty((len(binding.numbers), count))
        for row, place in zip(table, binding.numbers, strict=True):
            row[:] = numbers(place)
        labels: Array | _Words = np.full(count, np.nan)
        if binding.label is not None:
            labels = self._labels(columns[binding.label], binding.names[binding.label], faults)
        weights = None
        if binding.weight is not None and self.rule is not LabelRule.OPTIONAL:
            weights = numbers(binding.weight)
            _note(faults, ~(weights >= 0), "the weight is empty or negative.")
        if faults:
            first = min(faults, key=lambda bad: bad.row)
            return batch.lines, Fault(batch.line_of(np.flatnonzero(filled)[first.row]), str(first))
        categories = [self._words(columns[place], key) for place in binding.categories]
        parsed = _Parsed(np.nan_to_num(table.T.copy(), copy=False), categories, labels, weights)
        return batch.lines, batch.fault or parsed

    def _numbers(self, column: pa.Array, name: str, faults: list[BadRow]) -> Array:
        """NaN stands for an empty cell."""
        if (values := self._plain_numbers(column)) is not None:
            return values
        words = self._words(column, str)
        known = [self.binding.style.parse(word) if word else np.nan for word in words.distinct]
        for place in [place for place, value in enumerate(known) if value is None][:1]:
            word = words.distinct[place]
            cause = f"column {name!r} holds numbers, and {quoted(word)} is not one. {_cure(word)}"
            _note(faults, words.places == place, cause)
        return np.array(known, np.float64)[words.places]

    def _plain_numbers(self, column: pa.Array) -> Array | None:
        """The fast path, for a column whose every cell Arrow reads as we would."""
        if any(map(is_number, self.missing)):
            return None
        is_text = pa.types.is_string(column.type)
        if is_text and self.binding.style.decimal == ",":
            if pc.any(pc.match_substring(column, ".")).as_py():
                return None
            column = pc.replace_substring(column, ",", ".")
        try:
            values = pc.cast(column, pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            return None
        return values if np.count_nonzero(~np.isfinite(values)) == column.null_count else None

    def _labels(self, column: pa.Array, name: str, faults: list[BadRow]) -> Array | _Words:
        labels: Array | _Words | None = self._plain_numbers(column)
        if self.rule is LabelRule.NUMBER:
            labels = self._numbers(column, name, faults)
        elif labels is None or pa.types.is_boolean(column.type):
            words = self._words(column, str)
            labels = _Words(
                [self._label(word, words, faults) for word in words.distinct], words.places
            )
        assert labels is not None
        if isinstance(labels, _Words):
            empty = np.array([not word for word in labels.distinct], bool)[labels.places]
        else:
            empty = np.isnan(labels)
        if self.rule is not LabelRule.OPTIONAL:
            _note(faults, empty, f"the label, in column {name!r}, is empty.")
        return labels

    def _label(self, word: str, words: _Words, faults: list[BadRow]) -> str:
        is_marker = word.casefold() in ("na", "n/a", "#n/a", "nan", "null", "?")
        if len(word) > MAX_LABEL_LENGTH or (is_marker and self.rule is not LabelRule.OPTIONAL):
            cause = f"the label is {quoted(word)}. Give the row a label or remove it."
            _note(faults, words.places == words.distinct.index(word), cause)
        number = None if word.isalpha() else self.binding.style.parse(word)
        return "" if is_marker else word if number is None else spell(number)

    def _words(self, column: pa.Array, normalise: Callable[[str], str]) -> _Words:
        """The distinct cells in order of appearance; the empty word for any that is missing."""
        encoded = pc.cast(column, pa.string()).fill_null("").dictionary_encode()
        distinct = [normalise(word) for word in encoded.dictionary.to_pylist()]
        if len(self.missing) > 1:
            distinct = ["" if key(word) in self.missing else word for word in distinct]
        return _Words(distinct, encoded.indices.to_numpy())

    def _learn(self, pieces: list[_Parsed], source: str, team: Team) -> None:
        encoding = self.encoding
        values, labels = [], []
        for piece in pieces:
            # In order of first appearance, so that the ids do not depend on how the file was cut.
            values += sorted(
                (row, column, word)
                for column, words in enumerate(piece.categories * (not encoding.hash_bits))
                for word, row in zip(words.distinct, _first_rows(words), strict=True)
                if encoding.is_new(column, word)
            )
            if isinstance(piece.labels, _Words):
                labels += [word for word in piece.labels.distinct if word]
        for theirs, their_labels in team.comm.gather((values, labels)):
            encoding.learn((value[1:] for value in theirs), their_labels)
        if len(encoding.values) > MAX_CATEGORIES:
            raise InputError(
                f"{source}: has more than {MAX_CATEGORIES:,} different categories, the limit for "
                "one-hot encoding. Hash them with --hash-bits 24, or --ignore columns of ids."
            )
        if len(encoding.labels) > MAX_CLASSES:
            raise InputError(
                f"{source}: has more than {MAX_CLASSES:,} different labels, the limit."
            )

    def _rows(self, piece: _Parsed) -> Rows:
        encoding, numbers, labels = self.encoding, piece.numbers, piece.labels
        if encoding.log_counts:
            numbers = np.sign(numbers) * np.log1p(np.abs(numbers))
        if isinstance(labels, _Words):
            labels = _label_array([encoding.spelling(word) for word in labels.distinct])[
                labels.places
            ]
        if not piece.categories:
            return Rows.of(numbers, encoding.ids, labels, piece.weights)

        count, width = numbers.shape
        ids = np.empty((count, width + len(piece.categories)), np.int64)
        ids[:, :width] = np.arange(1, width + 1)
        for column, words in enumerate(piece.categories):
            ids[:, width + column] = np.array(encoding.category_ids(column, words.distinct))[
                words.places
            ]
        values = np.hstack([numbers, ids[:, width:] > 0])
        offsets = np.arange(count + 1) * ids.shape[1]
        matrix = sp.csr_matrix((values.ravel(), ids.ravel(), offsets), (count, encoding.ids.stop))
        matrix.sum_duplicates()  # Two hashed categories of a row may collide.
        features = Sparse.checked(matrix.indptr, matrix.indices.astype(np.uint32), matrix.data)
        return Rows.of(features, encoding.ids, labels, piece.weights)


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


def _note(faults: list[BadRow], rows: Array, cause: str) -> None:
    if rows.any():
        faults.append(BadRow(rows.argmax(), cause))


def _cure(word: str) -> str:
    if is_number(word):
        return "Check the decimal mark, which --decimal sets."
    if word.casefold() in MARKERS:
        return "If it means an empty cell, name it with --missing."
    return "Correct it, or name the column with --categorical or --ignore."


def _first_rows(words: _Words) -> list[int]:
    highest = np.maximum.accumulate(words.places)
    return np.flatnonzero(np.diff(highest, prepend=-1)).tolist()


def _label_array(words: list[str]) -> Array:
    """Numbers if they all are."""
    try:
        numbers = [float(word or "nan") for word in words]
    except ValueError:
        return np.array(words, object)
    exact = all(
        spell(n) == word for n, word in itertools.compress(zip(numbers, words, strict=True), words)
    )
    return np.array(numbers) if exact and not np.isinf(numbers).any() else np.array(words, object)
