"""Turning batches of table cells into rows of features."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from hpcopt.errors import InputError
from hpcopt.io.labels import MAX_CLASSES, spell
from hpcopt.io.libsvm.syntax import MAX_LABEL_LENGTH, quoted
from hpcopt.io.options import LabelRule, ReadOptions
from hpcopt.io.rows import Rows
from hpcopt.io.tables.columns import Batch, ColumnReader, Words, filled_rows, note
from hpcopt.io.tables.encoding import MAX_CATEGORIES, Encoding, key
from hpcopt.io.tables.schema import Binding
from hpcopt.io.text.chunks import Fault, LineCounter
from hpcopt.matrices.sparse import BadRow, Sparse
from hpcopt.parallel.threads import Workers

Array = np.ndarray
_CURE = "Correct it, or name the column with --categorical or --ignore."


class _Parsed(NamedTuple):
    numbers: Array
    categories: list[Words]
    labels: Array | Words
    weights: Array | None


class Vectoriser:
    """Unless `frozen`, it adds the categories that it meets to the encoding, alike on all ranks."""

    def __init__(
        self, encoding: Encoding, frozen: bool, binding: Binding, options: ReadOptions
    ) -> None:
        self.encoding, self.frozen, self.binding = encoding, frozen, binding
        self.rule = options.rule
        self.reader = ColumnReader(
            binding.style, {"", *encoding.missing, *map(key, options.missing)}
        )

    def rounds(
        self, turns: Iterator[Sequence[Callable[[], Batch]]], counter: LineCounter, workers: Workers
    ) -> Iterator[list[Rows]]:
        for turn in turns:
            pieces = workers.threads.map(lambda read: self._parse(read()), turn)
            parsed = counter.accept(pieces)
            if not self.frozen:
                self._learn(parsed, counter.name, workers)
            yield [rows for rows in workers.threads.map(self._rows, parsed) if len(rows)]

    def _parse(self, batch: Batch) -> tuple[int, _Parsed | Fault]:
        columns, filled = filled_rows(batch.columns)
        faults: list[BadRow] = []
        binding, count = self.binding, filled.size

        def numbers(place: int) -> Array:
            return self.reader.numbers(columns[place], binding.names[place], faults, _CURE)

        table = np.empty((len(binding.numbers), count))
        for row, place in zip(table, binding.numbers, strict=True):
            row[:] = numbers(place)
        labels: Array | Words = np.full(count, np.nan)
        if binding.label is not None:
            labels = self._labels(columns[binding.label], binding.names[binding.label], faults)
        weights = None
        if binding.weight is not None and self.rule is not LabelRule.OPTIONAL:
            weights = numbers(binding.weight)
            note(faults, ~(weights >= 0), "the weight is empty or negative.")
        if faults:
            first = min(faults, key=lambda bad: bad.row)
            return batch.lines, Fault(batch.line_of(filled[first.row]), str(first))
        categories = [self.reader.words(columns[place], key) for place in binding.categories]
        parsed = _Parsed(np.nan_to_num(table.T.copy(), copy=False), categories, labels, weights)
        return batch.lines, batch.fault or parsed

    def _labels(self, column: pa.Array, name: str, faults: list[BadRow]) -> Array | Words:
        labels: Array | Words | None = self.reader.plain_numbers(column)
        if self.rule is LabelRule.NUMBER:
            labels = self.reader.numbers(column, name, faults, _CURE)
        elif labels is None or pa.types.is_boolean(column.type):
            words = self.reader.words(column, str)
            labels = Words(
                [self._label(word, words, faults) for word in words.distinct], words.places
            )
        assert labels is not None
        if isinstance(labels, Words):
            empty = np.array([not word for word in labels.distinct], bool)[labels.places]
        else:
            empty = np.isnan(labels)
        if self.rule is not LabelRule.OPTIONAL:
            note(faults, empty, f"the label, in column {name!r}, is empty.")
        return labels

    def _label(self, word: str, words: Words, faults: list[BadRow]) -> str:
        is_marker = word.casefold() in ("na", "n/a", "#n/a", "nan", "null", "?")
        if len(word) > MAX_LABEL_LENGTH or (is_marker and self.rule is not LabelRule.OPTIONAL):
            cause = f"the label is {quoted(word)}. Give the row a label or remove it."
            note(faults, words.places == words.distinct.index(word), cause)
        number = None if word.isalpha() else self.binding.style.parse(word)
        return "" if is_marker else word if number is None else spell(number)

    def _learn(self, pieces: list[_Parsed], source: str, workers: Workers) -> None:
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
            if isinstance(piece.labels, Words):
                labels += [word for word in piece.labels.distinct if word]
        for theirs, their_labels in workers.comm.gather((values, labels)):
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
        if isinstance(labels, Words):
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


def _first_rows(words: Words) -> list[int]:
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
