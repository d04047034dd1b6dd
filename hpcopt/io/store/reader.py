"""Reading the HDF5 data store. docs/formats.md gives its layout."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator

import h5py
import numpy as np

from hpcopt.errors import InputError
from hpcopt.io import hdf5
from hpcopt.io.hdf5 import Damaged
from hpcopt.io.labels import is_missing
from hpcopt.io.options import LabelRule
from hpcopt.io.rows import BLOCK_ENTRIES, MAX_FEATURE_ID, ROW_COST, Rows, check_dense, row_blocks
from hpcopt.io.tables.encoding import Encoding
from hpcopt.matrices.sparse import BadRow, Sparse, index_type
from hpcopt.parallel.communicator import Communicator

STORE = hdf5.Kind("data store", 1)


def read_encoding(path: str, comm: Communicator) -> Encoding | None:
    with comm.together(), hdf5.reading(path, STORE) as file:
        encoding = Encoding.load(file)
    return encoding


def size_of(path: str) -> tuple[int, int, bool]:
    """The rows, the stored entries, and whether those are all 1."""
    with hdf5.reading(path, STORE) as file:
        store = Store(path, file, LabelRule.OPTIONAL)
        is_binary = store.dense is None and store.values is None
        return store.rows, store.work - ROW_COST * store.rows, is_binary


def read_share(path: str, comm: Communicator, rule: LabelRule) -> list[Rows]:
    """This rank's contiguous rows, balanced by non-zeros."""
    with comm.together():
        blocks = read_part(path, rule, comm.rank, comm.size)
    return blocks


def read_part(path: str, rule: LabelRule, number: int, count: int) -> list[Rows]:
    with hdf5.reading(path, STORE) as file:
        return list(Store(path, file, rule).part(number, count))


def read_rounds(path: str, comm: Communicator, rule: LabelRule) -> Iterator[list[Rows]]:
    """The store in bounded memory: each round gives the ranks, in order, the next rows."""
    with comm.together(), hdf5.reading(path, STORE) as file:
        rounds = math.ceil(Store(path, file, rule).work / (4 * BLOCK_ENTRIES * comm.size))
    for turn in range(rounds):
        with comm.together(), hdf5.reading(path, STORE) as file:
            store = Store(path, file, rule)
            blocks = list(store.part(turn * comm.size + comm.rank, rounds * comm.size))
        yield blocks


class Store:
    def __init__(self, path: str, file: h5py.File, rule: LabelRule) -> None:
        self.path, self.rule = path, rule
        self.labels = hdf5.dataset(file, "labels", "fiub", [None])
        self.rows = self.labels.size
        self.names = hdf5.words(file, "label_names") if "label_names" in file else None
        self.weights = None
        if "weights" in file:
            self.weights = hdf5.dataset(file, "weights", "fiu", [self.rows], filled=True)
        base, width = int(file.attrs["index_base"]), int(file.attrs["features"])
        if base not in (0, 1) or not 0 <= width <= MAX_FEATURE_ID + 1 - base:
            raise Damaged(f"index_base is {base} and features is {width}.")
        self.ids = range(base, base + width)

        self.dense = self.values = None
        if "dense" in file:
            self.dense = hdf5.dataset(file, "dense", "fiub", [self.rows, width], filled=True)
        else:
            self.offsets = hdf5.dataset(file, "offsets", "iu", [self.rows + 1])
            self.indices = hdf5.dataset(file, "indices", "iu", [None])
            if "values" in file:
                self.values = hdf5.dataset(file, "values", "fiub", [self.indices.size], filled=True)
            if self.offsets[0] != 0 or self.offsets[-1] != self.indices.size:
                raise Damaged("'offsets' does not run from 0 to the length of 'indices'.")
        self.work = self._work_before(self.rows)

    def part(self, number: int, parts: int) -> Iterator[Rows]:
        first, last = (
            bisect.bisect_left(range(self.rows), self.work * k // parts, key=self._work_before)
            for k in (number, number + 1)
        )
        return self.between(first, last)

    def between(self, first: int, last: int) -> Iterator[Rows]:
        for start in range(first, last, BLOCK_ENTRIES):
            offsets = self._offsets(start, min(start + BLOCK_ENTRIES, last))
            for low, high in row_blocks(offsets):
                rows = slice(start + low, start + high)
                try:
                    features = self._features(rows, offsets[low : high + 1])
                    yield Rows.of(features, self.ids, self._labels(rows), self._weights(rows))
                except BadRow as bad:
                    raise InputError(
                        f"{self.path}, row {rows.start + bad.row + 1}: {bad}"
                    ) from None

    def _work_before(self, row: int) -> int:
        entries = row * len(self.ids) if self.dense is not None else int(self.offsets[row])
        return entries + ROW_COST * row

    def _offsets(self, start: int, stop: int) -> np.ndarray:
        if self.dense is not None:
            return np.arange(start, stop + 1) * len(self.ids)
        offsets = self.offsets[start : stop + 1].astype(np.int64)
        lengths = np.diff(offsets)
        outside = offsets[0] < 0 or offsets[-1] > self.indices.size
        if outside or lengths.min() < 0 or lengths.max() > len(self.ids):
            raise Damaged("'offsets' is out of order, or gives a row more entries than features.")
        return offsets

    def _features(self, rows: slice, offsets: np.ndarray) -> Sparse | np.ndarray:
        if self.dense is not None:
            return check_dense(self.dense[rows], self.ids.start)
        entries = slice(offsets[0], offsets[-1])
        indices = self.indices[entries]
        for index in (indices.min(), indices.max()) if indices.size else ():
            if int(index) not in self.ids:
                raise Damaged(
                    f"index {index} lies outside {self.ids.start} to {self.ids.stop - 1}."
                )
        values = None if self.values is None else np.asarray(self.values[entries], np.float64)
        return Sparse.checked(
            offsets - offsets[0], np.asarray(indices, index_type(self.ids.stop)), values
        )

    def _labels(self, rows: slice) -> np.ndarray:
        labels = np.asarray(self.labels[rows], np.float64)
        if self.names is not None:
            if self.rule is LabelRule.NUMBER:
                raise BadRow(0, "the labels are words, but regression needs numbers.")
            for row in np.flatnonzero(~np.isin(labels, np.arange(len(self.names)))):
                raise BadRow(row, f"label {labels[row]} is no place in 'label_names'.")
            labels = np.array(self.names, object)[labels.astype(np.intp)]
        elif np.isinf(labels).any():
            raise BadRow(int(np.isinf(labels).argmax()), "the label is infinite.")
        if self.rule is not LabelRule.OPTIONAL and is_missing(labels).any():
            raise BadRow(int(is_missing(labels).argmax()), "the row has no label.")
        return labels

    def _weights(self, rows: slice) -> np.ndarray | None:
        if self.weights is None:
            return None
        weights = np.asarray(self.weights[rows], np.float64)
        for row in np.flatnonzero(~(np.isfinite(weights) & (weights >= 0))):
            raise BadRow(row, f"the weight is {weights[row]}. It must be finite and not negative.")
        return weights
