"""This module is the one encoder: it turns batches of Arrow columns into rows of features."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from threading import Lock
from typing import Any, NamedTuple

import numpy as np

from hpcopt.io.files.tally import Tally
from hpcopt.io.labels import spell
from hpcopt.io.libsvm.syntax import quoted
from hpcopt.io.options import LabelRule
from hpcopt.io.rows import Rows
from hpcopt.io.tables import arrow, kernels
from hpcopt.io.tables.binding import Binding, bind
from hpcopt.io.tables.cells import BLANKS, LABEL_MARKERS, is_number
from hpcopt.io.tables.columns import ColumnReader
from hpcopt.io.tables.derived.features import (
    Columns,
    Entries,
    all_numbers,
    derived_entries,
    with_all_pairs,
)
from hpcopt.io.tables.encoding import Encoding
from hpcopt.io.tables.sharded import Waiting
from hpcopt.io.tables.table import Batch, TableFile
from hpcopt.io.words.keys import key
from hpcopt.io.words.texts import Distinct, Texts
from hpcopt.matrices.sparse import Sparse
from hpcopt.parallel.threads import Threads

Array = np.ndarray
_NO_IDS = np.empty(0, np.uint32)
_CURE = "Correct it, or name the column with --categorical or --ignore."


def table_decoder(
    table: TableFile, encoding: Encoding, is_learning: bool, threads: Threads
) -> Callable[[list[Any]], list[Any]]:
    """Return what turns consecutive chunks of a table into rows, which may be `Waiting`."""
    binding = bind(table, encoding, is_learning)
    table.use(binding.places)
    vectoriser = Vectoriser(binding, encoding, is_learning, table)
    is_guessed = table.separator and "na" not in map(key, table.options.not_missing)

    def decode(chunks: list[Any]) -> list[Any]:
        parsed = threads.map(lambda chunk: vectoriser.parse(table.batch(chunk)), chunks)
        if encoding.is_sharded and encoding.is_one_hot:
            return [
                Waiting(batch.levels()[:2], partial(vectoriser.with_ids, batch)) for batch in parsed
            ]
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
    entries: list[Entries]  # of the derived categories
    kept: Any  # an Arrow table of the columns that travel beside the rows, or None

    def levels(self) -> tuple[Texts, Array, Array]:
        """Return the plain and then the derived categories, their columns and their first rows."""
        parts = [self.categories[:3]] if self.categories else []
        parts += [
            (e.levels, np.full(len(e.levels), e.column, np.int32), e.first_rows)
            for e in self.entries
        ]
        if len(parts) == 1:
            return parts[0]
        texts, columns, first_rows = zip(*parts, strict=True)
        return Texts.stack(texts), np.concatenate(columns), np.concatenate(first_rows)


class Vectoriser:
    """This encodes the batches of one table. If it `is_learning`, the encoding grows meanwhile."""

    def __init__(
        self, binding: Binding, encoding: Encoding, is_learning: bool, table: TableFile
    ) -> None:
        self.binding, self.encoding, self.is_learning = binding, encoding, is_learning
        self.table = table  # It takes the warnings.
        self._tallying = Lock()

    def parse(self, batch: Batch) -> Parsed:
        """Read a batch's cells, or raise its first fault. Threads may do this at the same time."""
        binding, encoding = self.binding, self.encoding
        reader = ColumnReader(
            batch, binding.names, binding.style, binding.missing, encoding.is_simple
        )
        numbers = reader.numbers(binding.numbers, _CURE, BLANKS if encoding.is_prepared else ())
        dates = {name: reader.dates(k, encoding.dates[name]) for name, k in binding.dates.items()}
        labels = self._labels(reader)
        weights = None
        if binding.weight is not None:
            (weights,) = reader.numbers([binding.weight], _CURE)
            reader.note(~(weights >= 0), "the weight is empty or negative.")
        reader.finish()
        categories = reader.categories(binding.categories) if binding.categories else None
        if encoding.log_counts:
            kernels.take_logs(numbers.reshape(-1))
        texts = {name: reader.texts(place) for name, place in binding.texts.items()}
        read = Columns(numbers, categories, dates, texts)
        numbers = all_numbers(encoding, read)
        entries = list(derived_entries(encoding, read, numbers))
        return Parsed(numbers, categories, labels, weights, entries, self._kept(batch))

    def rows(self, batches: Sequence[Parsed], threads: Threads) -> list[Rows]:
        """Return the rows of consecutive batches."""
        learned = [self._learn(parsed) if self.is_learning else None for parsed in batches]
        made = threads.map(lambda k: self._rows(batches[k], learned[k]), range(len(batches)))
        for _, tally in made:
            self.table.tally += tally
        return [block for block, _ in made if len(block)]

    def with_ids(self, parsed: Parsed, ids: Array) -> Rows:
        """Return a batch's rows, given the features of its `levels`."""
        block, tally = self._rows(parsed, ids)
        with self._tallying:
            self.table.tally += tally
        return block

    def _kept(self, batch: Batch) -> Any:
        columns = {self.binding.names[k]: batch.columns[k] for k in self.binding.kept}
        return arrow.table_of(columns, trims=bool(self.table.separator)) if columns else None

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
        source = self.binding.source
        if isinstance(parsed.labels, _WordLabels):
            words = parsed.labels.words
            self.encoding.learn_labels(
                (w for w in words if w.isalpha() or not is_number(w)), source
            )
        if not self.encoding.is_one_hot:
            return None
        # They are added row by row, so that their numbers do not depend on how the file was cut.
        texts, columns, first_rows = parsed.levels()
        order = np.argsort(first_rows, kind="stable")
        order = order[texts.lengths[order] > 0]
        ids = np.zeros(len(texts), np.uint32)
        ids[order] = self.encoding.learn_categories(texts.take(order), columns[order], source)
        return ids

    def _rows(self, parsed: Parsed, ids: Array | None) -> tuple[Rows, Tally]:
        """Return a batch's rows, and the count of their cells that may mislead."""
        encoding, numbers, labels = self.encoding, parsed.numbers, parsed.labels
        if isinstance(labels, _WordLabels):
            labels = _label_array([*map(self._spelling, labels.words)])[labels.places]
        if ids is None:
            ids = encoding.category_ids(*parsed.levels()[:2]) if encoding.categories else _NO_IDS
        features: Sparse | Array
        if encoding.categories or encoding.is_prepared:
            features = self._sparse(parsed, ids)
        else:
            features = numbers.T.copy()
            features[np.isnan(features)] = 0.0
        block = Rows.of(features, encoding.ids, labels, parsed.weights)
        return replace(block, kept=parsed.kept), self._tally(parsed, ids)

    def _sparse(self, parsed: Parsed, ids: Array) -> Sparse:
        encoding, found = self.encoding, parsed.categories
        rows = parsed.numbers.shape[1]
        by_column = ids.take(found.places) if found else np.empty((0, rows), np.uint32)
        if encoding.has_all_pairs and encoding.hash_bits:
            by_column = with_all_pairs(by_column, 1 + len(encoding.numbers), encoding.hash_bits)
        by_row = by_column.T.copy()
        by_row.sort(axis=1)
        features = _joined(parsed.numbers, by_row)
        if parsed.entries:
            derived_ids = ids[len(found.texts) if found else 0 :]
            features = _with_entries(features, parsed.entries, derived_ids, encoding.ids.stop)
        return features

    def _spelling(self, label: str) -> str:
        if self.is_learning:
            return self.encoding.spelling(label)
        known = self.encoding.known_spelling(label)
        if known != label:
            self.table.notes.add(f"the label {quoted(label)} is taken for {quoted(known)}.")
        return known

    def _tally(self, parsed: Parsed, ids: Array) -> Tally:
        encoding, found, tally = self.encoding, parsed.categories, Tally(len(parsed.numbers.T))
        if self.is_learning and not (encoding.is_prepared or encoding.log_counts):
            blanks = np.count_nonzero(np.isnan(parsed.numbers), axis=1).tolist()
            tally.blanks.update(dict(zip(encoding.plain(encoding.numbers), blanks, strict=False)))
        if not self.is_learning and encoding.is_one_hot and found:
            is_unseen = (ids[: len(found.texts)] == 0) & (found.texts.lengths > 0)
            unseen = np.count_nonzero(is_unseen[found.places], axis=1).tolist()
            tally.unseen.update(dict(zip(encoding.categories, unseen, strict=False)))
        return tally


def _with_entries(rows: Sparse, entries: Sequence[Entries], ids: Array, width: int) -> Sparse:
    """Return the rows with the derived entries, whose levels have these ids. Repeats add up."""
    import scipy.sparse as sp  # It is slow to import.

    shape = len(rows), width
    by_column = np.split(ids, np.cumsum([len(own.levels) for own in entries]))
    features = np.concatenate(
        [known[e.places] for e, known in zip(entries, by_column, strict=False)]
    )
    values = [np.ones(own.rows.size) if own.values is None else own.values for own in entries]
    places = np.concatenate([own.rows for own in entries]), features
    total = sp.coo_matrix((np.concatenate(values) * (features > 0), places), shape).tocsr()
    total += sp.csr_matrix((rows.all_values(), rows.indices, rows.offsets), shape)
    return Sparse.checked(total.indptr, total.indices.astype(np.uint32), total.data)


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
