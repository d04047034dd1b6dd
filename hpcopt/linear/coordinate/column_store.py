"""A column store gathers the columns of working sets from all partitions, on every rank."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpcopt.linear.coordinate import gathering_kernels
from hpcopt.linear.coordinate.gathering import Gatherer, Lines
from hpcopt.matrices.column_index import ColumnIndex
from hpcopt.matrices.partition import Partition

Array = np.ndarray


class ColumnStore:
    """A column store transposes the columns that it is asked for, each of them once.

    It reserves room for all of them, but the system backs only the pages that are written.
    """

    def __init__(self, gatherer: Gatherer) -> None:
        self.gatherer, self.used = gatherer, 0
        self.stored = np.array([gatherer.width])  # the columns, ascending, and one beyond all
        self.spans = np.zeros((2, 1), np.uint64)  # where each of them starts and stops
        room = gatherer.entries + gatherer.rows
        has_values = gatherer.has_values or gatherer.constant not in (0, 1)
        self.indices: Any = None if gatherer.is_dense else np.zeros(room, np.uint32)
        self.values: Any = np.zeros(room, np.float32) if has_values else None
        self._index = None if gatherer.touched is None else ColumnIndex(gatherer.touched)
        if not gatherer.is_dense:
            self._counts = gatherer.threads.map(self._count_entries, gatherer.own)

    def take(self, columns: Array) -> Lines:
        """Return these columns, which must be in ascending order. New ones are collective."""
        places = np.searchsorted(self.stored, columns)
        is_new = self.stored[places] != columns
        if is_new.any():
            self.spans = np.insert(self.spans, places[is_new], self._store(columns[is_new]), axis=1)
            self.stored = np.insert(self.stored, places[is_new], columns[is_new])
            places += np.cumsum(is_new) - is_new
        starts, stops = self.spans.take(places, axis=1)
        return Lines(starts, stops, self.indices, self.values)

    def _count_entries(self, partition: Partition) -> Array:
        """Return a partition's count of entries in each of its columns, and a 0 for any other."""
        counts = np.zeros(partition.width // partition.n_outputs + 1, np.uint32)
        for _, matrix in self.gatherer.blocks(partition):
            gathering_kernels.count_columns(matrix.pattern[1], counts)
        return counts

    def _store(self, columns: Array) -> Array:
        """Append these columns, and return their spans."""
        gatherer = self.gatherer
        has_constant = columns[-1] == gatherer.constant_column
        real = columns[: columns.size - has_constant]
        own = real if self._index is None else self._index.find(real.astype(np.uint32))
        if gatherer.is_dense:
            sizes = np.full(real.size, gatherer.rows)
        else:
            counts = np.zeros((gatherer.count, real.size), np.uint32)
            counts[[p.number for p in gatherer.own]] = [table[own] for table in self._counts]
            sizes = gatherer.comm.sum(counts).sum(axis=0, dtype=np.int64)
        ends = np.cumsum(np.r_[self.used, sizes, gatherer.rows], dtype=np.uint64)[
            : columns.size + 1
        ]

        def fill(partition: Partition) -> None:
            if gatherer.is_dense:
                return self._fill_dense(partition, own, ends[: real.size])
            earlier = counts[: partition.number].sum(axis=0, dtype=np.uint64)
            self._fill_sparse(partition, own, ends[: real.size] + earlier)

        gatherer.threads.map(fill, gatherer.own)
        entries, self.used = slice(self.used, int(ends[real.size])), int(ends[-1])
        for array, constant in (
            (self.indices, np.arange(gatherer.rows)),
            (self.values, gatherer.constant),
        ):
            if array is not None:
                gatherer.comm.sum(array[entries])
                if has_constant:
                    array[entries.stop : self.used] = constant
        return np.array([ends[:-1], ends[1:]])

    def _fill_dense(self, partition: Partition, columns: Array, starts: Array) -> None:
        for rows, matrix in self.gatherer.blocks(partition):
            firsts = starts + np.uint64(rows.start)
            gathering_kernels.transpose_dense(matrix.exact, columns, firsts, self.values)

    def _fill_sparse(self, partition: Partition, columns: Array, starts: Array) -> None:
        size = self._counts[0].size
        is_wanted, cursors = np.zeros(size, bool), np.empty(size, np.uint64)
        is_wanted[columns], cursors[columns] = True, starts
        for rows, matrix in self.gatherer.blocks(partition):
            offsets, indices = matrix.pattern
            gathering_kernels.transpose_sparse(
                offsets, indices, matrix.values.stored, rows.start,
                is_wanted, cursors, self.indices, self.values,
            )  # fmt: skip
