"""This module is the one encoder: it turns batches of Arrow columns into rows of features."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcopt.io.labels import spell
from hpcopt.io.libsvm.syntax import quoted
from hpcopt.io.options import LabelRule
from hpcopt.io.rows import Rows
from hpcopt.io.tables import kernels
from hpcopt.io.tables.binding import Binding, bind
from hpcopt.io.tables.cells import LABEL_MARKERS, is_number
from hpcopt.io.tables.columns import ColumnReader
from hpcopt.io.tables.encoding import Encoding
from hpcopt.io.tables.table import Batch, TableFile
from hpcopt.io.words.keys import key
from hpcopt.io.words.texts import Distinct
from hpcopt.matrices.sparse import Sparse
from hpcopt.parallel.threads import Threads

Array = np.ndarray
_CURE = "Correct it, or name the column with --categorical or --ignore."


def table_decoder(
    table: TableFile, encoding: Encoding, is_learning: bool, threads: Threads
) -> Callable[[list[Any]], list[Rows]]:
    """Return what turns consecutive chunks of a table into rows."""
    binding = bind(table, encoding, is_learning)
    table.use(binding.places)
    vectoriser = Vectoriser(binding, encoding, is_learning)
    is_guessed = table.separator and "na" not in map(key, table.options.not_missing)

    def decode(chunks: list[Any]) -> list[Rows]:
        parsed = threads.map(lambda chunk: vectoriser.parse(table.batch(chunk)), chunks)
        blocks = vectoriser.rows(parsed, threads)
        if is_learning and is_guessed and encoding.knows_label("NA"):
            table.notes.add(
                "the label NA is taken for a class. If it means that a row has no label, remove "
                "those rows. --not-missing NA confirms the class."
            )
        return blocks

    return decode


class _WordLabels(NamedTuple):
    words: list[str]  # with "" for no label
    places: Array


class Parsed(NamedTuple):
    """This is a batch whose cells are read, but whose categories have no features yet."""

    numbers: Array  # columns by rows, with NaN for an empty cell
    categories: Distinct | None
    labels: Array | _WordLabels
    weights: Array | None


class Vectoriser:
    """This encodes the batches of one table. If it `is_learning`, the encoding grows meanwhile."""

    def __init__(self, binding: Binding, encoding: Encoding, is_learning: bool) -> None:
        self.binding, self.encoding, self.is_learning = binding, encoding, is_learning

    def parse(self, batch: Batch) -> Parsed:
        """Read a batch's cells, or raise its first fault. Threads may do this at the same time."""
        binding = self.binding
        reader = ColumnReader(
            batch, binding.names, binding.style, binding.missing, self.encoding.is_simple
        )
        numbers = reader.numbers(binding.numbers, _CURE)
        labels = self._labels(reader)
        weights = None
        if binding.weight is not None:
            (weights,) = reader.numbers([binding.weight], _CURE)
            reader.note(~(weights >= 0), "the weight is empty or negative.")
        reader.finish()
        categories = reader.categories(binding.categories) if binding.categories else None
        return Parsed(numbers, categories, labels, weights)

    def rows(self, batches: Sequence[Parsed], threads: Threads) -> list[Rows]:
        """Return the rows of consecutive batches."""
        learned = [self._learn(parsed) if self.is_learning else None for parsed in batches]
        blocks = threads.map(lambda k: self._rows(batches[k], learned[k]), range(len(batches)))
        return [block for block in blocks if len(block)]

    def _labels(self, reader: ColumnReader) -> Array | _WordLabels:
        place, rule = self.binding.label, self.binding.rule
        if place is None:
            return np.full(reader.batch.rows, np.nan)
        if rule is LabelRule.NUMBER:
            numbers = reader.numbers([place], _CURE)[0]
        else:
            numbers = reader.numeric_labels(place)
        labels = self._word_labels(reader, place) if numbers is None else numbers
        if rule is not LabelRule.OPTIONAL:
            if isinstance(labels, _WordLabels):
                is_empty = np.array([not word for word in labels.words], bool)[labels.places]
            else:
                is_empty = np.isnan(labels)
            reader.note(is_empty, f"the label, in column {self.binding.names[place]!r}, is empty.")
        return labels

    def _word_labels(self, reader: ColumnReader, place: int) -> _WordLabels:
        """Read labels as words. One such as `null` is no label, unless it is a known class."""
        words, places = reader.word_labels(place)
        for k, word in enumerate(words):
            if word.casefold() not in LABEL_MARKERS - self.binding.marker_classes:
                continue
            if not self.is_learning and self.encoding.knows_label(word):
                continue
            words[k] = ""
            if self.binding.rule is not LabelRule.OPTIONAL:
                reader.note(
                    places == k,
                    f"the label is {quoted(word)}. Give the row a label or remove it. If that is "
                    f"the name of a class, say so with --not-missing {quoted(word)}.",
                )
        return _WordLabels(words, places)

    def _learn(self, parsed: Parsed) -> Array | None:
        """Add a batch's labels and one-hot categories, and return the features of the latter."""
        source, found = self.binding.source, parsed.categories
        if isinstance(parsed.labels, _WordLabels):
            words = parsed.labels.words
            self.encoding.learn_labels(
                (w for w in words if w.isalpha() or not is_number(w)), source
            )
        if found is None or not self.encoding.is_one_hot:
            return None
        # They are added row by row, so that their numbers do not depend on how the file was cut.
        order = np.argsort(found.first_rows, kind="stable")
        order = order[found.texts.lengths[order] > 0]
        ids = np.zeros(len(found.texts), np.uint32)
        keys = found.texts.take(order)
        ids[order] = self.encoding.learn_categories(keys, found.columns[order], source)
        return ids

    def _rows(self, parsed: Parsed, ids: Array | None) -> Rows:
        encoding, numbers, labels = self.encoding, parsed.numbers, parsed.labels
        if encoding.log_counts:
            kernels.take_logs(numbers.reshape(-1))
        if isinstance(labels, _WordLabels):
            labels = _label_array([encoding.spelling(word) for word in labels.words])[labels.places]
        found = parsed.categories
        if found is None:
            dense = numbers.T.copy()
            dense[np.isnan(dense)] = 0.0
            return Rows.of(dense, encoding.ids, labels, parsed.weights)
        if ids is None:
            ids = encoding.category_ids(found.texts, found.columns)
        by_row = ids.take(found.places).T.copy()
        by_row.sort(axis=1)
        return Rows.of(_joined(numbers, by_row), encoding.ids, labels, parsed.weights)


def _joined(numbers: Array, ids: Array) -> Sparse:
    """Return the sparse rows that have these numbers and then these categories."""
    most = np.count_nonzero(abs(numbers) > 0) + np.count_nonzero(ids) + 1
    offsets = np.empty(len(ids) + 1, np.uint32)
    indices, values = np.empty(most, np.uint32), np.empty(most)
    is_binary = kernels.join_rows(numbers, ids, offsets, indices, values)
    return Sparse(offsets, indices[: offsets[-1]], None if is_binary else values[: offsets[-1]])


def _label_array(words: list[str]) -> Array:
    """Return labels as numbers if those keep every spelling, and else as words."""
    try:
        numbers = np.array([float(word or "nan") for word in words])
    except ValueError:
        return np.array(words, object)
    pairs = zip(numbers.tolist(), words, strict=True)
    is_exact = all(np.isfinite(number) and spell(number) == word for number, word in pairs if word)
    return numbers if is_exact else np.array(words, object)
