"""This module reads a store of format version 1, which has one long array of each kind.

It is the layout that other programs write. docs/reference/formats.md gives it.
"""

from __future__ import annotations

import bisect
from collections.abc import Iterator

import h5py
import numpy as np

from hpcopt.io import hdf5
from hpcopt.io.files.base import Contents, Part
from hpcopt.io.hdf5 import Damaged
from hpcopt.io.rows import BLOCK_ENTRIES, ROW_COST, row_blocks
from hpcopt.io.store.blocks import Block
from hpcopt.io.store.compact import word_arrays

Array = np.ndarray


class ArrayStore:
    """This is an open store of version 1. It gives its rows as the blocks of version 2."""

    def __init__(self, file: h5py.File, width: int) -> None:
        self.width = width
        labels = hdf5.dataset(file, "labels", "fiub", [None])
        self.rows = labels.size
        self.words = hdf5.words(file, "label_names") if "label_names" in file else None
        self.by_row = {"labels": labels}
        if "weights" in file:
            self.by_row["weights"] = hdf5.dataset(file, "weights", "fiu", [self.rows], filled=True)
        self.by_entry: dict[str, h5py.Dataset] = {}
        if "dense" in file:
            shape = [self.rows, width]
            self.by_row["dense"] = hdf5.dataset(file, "dense", "fiub", shape, filled=True)
            self.entries = self.rows * width
            return
        self.offsets = hdf5.dataset(file, "offsets", "iu", [self.rows + 1])
        self.by_entry["indices"] = hdf5.dataset(file, "indices", "iu", [None])
        self.entries = self.by_entry["indices"].size
        if "values" in file:
            shape = [self.entries]
            self.by_entry["values"] = hdf5.dataset(file, "values", "fiub", shape, filled=True)
        if self.offsets[0] != 0 or self.offsets[-1] != self.entries:
            raise Damaged("'offsets' does not run from 0 to the length of 'indices'.")

    def contents(self) -> Contents:
        return Contents(self.rows, self.entries, is_binary=list(self.by_entry) == ["indices"])

    def blocks(self, part: Part) -> Iterator[tuple[int, Block]]:
        """Yield the blocks of a part, each with the number of its first row."""
        first, last = (
            bisect.bisect_left(range(self.rows), work, key=self._work_before)
            for work in part.of(self._work_before(self.rows))
        )
        for start in range(first, last, BLOCK_ENTRIES):
            offsets = self._offsets(start, min(start + BLOCK_ENTRIES, last))
            for low, high in row_blocks(offsets):
                yield start + low, self._block(start + low, offsets[low : high + 1])

    def _block(self, first: int, offsets: Array) -> Block:
        rows, entries = slice(first, first + offsets.size - 1), slice(offsets[0], offsets[-1])
        arrays = {name: stored[rows].reshape(-1) for name, stored in self.by_row.items()}
        if self.by_entry:
            arrays |= {name: stored[entries] for name, stored in self.by_entry.items()}
            arrays["lengths"] = np.diff(offsets)
        if self.words is not None:
            used, places = np.unique(arrays["labels"], return_inverse=True)
            if not np.isin(used, np.arange(len(self.words))).all():
                raise Damaged("a label is no place in 'label_names'.")
            arrays |= word_arrays([self.words[int(place)] for place in used], places)
        return Block(offsets.size - 1, int(offsets[-1] - offsets[0]), arrays)

    def _work_before(self, row: int) -> int:
        entries = int(self.offsets[row]) if self.by_entry else row * self.width
        return entries + ROW_COST * row

    def _offsets(self, start: int, stop: int) -> Array:
        if not self.by_entry:
            return np.arange(start, stop + 1) * self.width
        offsets = self.offsets[start : stop + 1].astype(np.int64)
        lengths = np.diff(offsets)
        outside = offsets[0] < 0 or offsets[-1] > self.entries
        if outside or lengths.min() < 0 or lengths.max() > self.width:
            raise Damaged("'offsets' is out of order, or gives a row more entries than features.")
        return offsets
