"""This module reads the HDF5 data store, and checks all of it.

docs/reference/formats.md gives its layout.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import h5py
import numpy as np

from hpcopt.errors import InputError
from hpcopt.io import hdf5
from hpcopt.io.files.base import Contents, Part, RowsFile
from hpcopt.io.hdf5 import Damaged
from hpcopt.io.labels import is_missing
from hpcopt.io.options import LabelRule, ReadOptions
from hpcopt.io.rows import MAX_FEATURE_ID, ROW_COST, Rows, check_dense, row_blocks
from hpcopt.io.store import compact
from hpcopt.io.store.arrays import ArrayStore
from hpcopt.io.store.blocks import Block, BlockIndex
from hpcopt.io.tables.encoding import Encoding
from hpcopt.io.tables.saving import load_encoding
from hpcopt.io.text.streams import TextStream
from hpcopt.io.words.keys import key
from hpcopt.matrices.sparse import BadRow, Sparse, index_type
from hpcopt.parallel.shares import Share

Array = np.ndarray
STORE = hdf5.Kind("data store", 2)


def read_encoding(path: str, share: Share = Share()) -> Encoding | None:
    with hdf5.reading(path, STORE) as file:
        return load_encoding(file, share)


class _Chunk(NamedTuple):
    first_row: int
    block: Block
    work: tuple[int, int] | None = None  # Only rows that start within this much work are wanted.


class StoreFile(RowsFile):
    """This is a store. Its parts are even in entries, so that the ranks have equal work."""

    def __init__(self, stream: TextStream, options: ReadOptions) -> None:
        super().__init__(stream, options)
        with hdf5.reading(self.path, STORE) as file:
            base, width = int(file.attrs["index_base"]), int(file.attrs["features"])
            if base not in (0, 1) or not 0 <= width <= MAX_FEATURE_ID + 1 - base:
                raise Damaged(f"index_base is {base} and features is {width}.")
            self.ids = range(base, base + width)
            self._has_blocks = int(file.attrs["format_version"]) > 1
            self._spellings = _label_spellings(file) if self._has_blocks else {}

    def encoding(self, share: Share = Share()) -> Encoding | None:
        return read_encoding(self.path, share)

    def contents(self) -> Contents:
        with hdf5.reading(self.path, STORE) as file:
            if not self._has_blocks:
                return ArrayStore(file, len(self.ids)).contents()
            index = BlockIndex(file)
            return Contents(index.rows.sum(), index.entries.sum(), bool(file.attrs.get("binary")))

    def chunks(self, part: Part) -> Iterator[_Chunk]:
        with hdf5.reading(self.path, STORE) as file:
            if not self._has_blocks:
                for first_row, block in ArrayStore(file, len(self.ids)).blocks(part):
                    yield _Chunk(first_row, block)
                return
            index = BlockIndex(file)
            first_rows = np.append(0, np.cumsum(index.rows))
            works = np.append(0, np.cumsum(index.entries + ROW_COST * index.rows))
            start, stop = part.of(int(works[-1]))
            for place in np.flatnonzero((works[1:] > start) & (works[:-1] < stop)).tolist():
                wanted = start - works[place], stop - works[place]
                yield _Chunk(first_rows[place], index.read(place), wanted)

    def rows(self, chunk: _Chunk) -> list[Rows]:
        block = chunk.block
        try:
            with hdf5.decoding(self.path, STORE):
                features, labels = self._features(block), self._labels(block)
                rows = Rows.of(features, self.ids, labels, _weights(block))
        except BadRow as bad:
            raise InputError(f"{self.name}, row {chunk.first_row + bad.row + 1}: {bad}") from None
        if chunk.work is None:
            return [rows]
        work = rows.work().astype(np.int64)
        first, last = np.searchsorted(work[:-1], chunk.work)
        if first == last:
            return []
        spans = row_blocks(work[first : last + 1] - ROW_COST * np.arange(first, last + 1))
        cut = [rows[first + start : first + stop] for start, stop in spans]
        # A view of a few rows would keep the whole block in memory.
        return cut if last - first == len(rows) else [b.take(np.arange(len(b))) for b in cut]

    def _features(self, block: Block) -> Sparse | Array:
        arrays, ids = block.arrays, self.ids
        if "dense" in arrays:
            dense = compact.numbers_of(arrays, "dense", block.entries).reshape(block.rows, -1)
            if dense.shape[1] != len(ids):
                raise Damaged("'dense' does not have a column for each feature.")
            return check_dense(dense, ids.start)
        lengths = compact.sized(arrays, "lengths", block.rows)
        offsets = np.append(0, np.cumsum(lengths, dtype=np.int64))
        if offsets[-1] != block.entries or (np.diff(offsets) < 0).any() or offsets[-1] >> 32:
            raise Damaged("a block's 'lengths' do not add up to its entries.")
        indices = compact.sized(arrays, "indices", block.entries)
        for index in (indices.min(), indices.max()) if indices.size else ():
            if int(index) not in ids:
                raise Damaged(f"index {index} lies outside {ids.start} to {ids.stop - 1}.")
        indices = np.asarray(indices, index_type(ids.stop))
        return Sparse.checked(offsets, indices, compact.sparse_values(block))

    def _labels(self, block: Block) -> Array:
        words, rule = compact.label_words(block), self.options.rule
        if words is None:
            labels = compact.numbers_of(block.arrays, "labels", block.rows)
        else:
            places = compact.sized(block.arrays, "labels", block.rows)
            places = compact.places_of(places, "labels", len(words))
            spelled = np.array([self._spellings.get(key(word), word) for word in words], object)
            labels = (_as_numbers(words) if rule is LabelRule.NUMBER else spelled)[places]
        if labels.dtype != object and np.isinf(labels).any():
            raise BadRow(np.isinf(labels).argmax(), "the label is infinite.")
        if rule is not LabelRule.OPTIONAL and is_missing(labels).any():
            raise BadRow(is_missing(labels).argmax(), "the row has no label.")
        return labels


def _label_spellings(file: h5py.File) -> dict[str, str]:
    """Return each label's first spelling in the table. A block has the first that its rank met."""
    if "encoding" not in file:
        return {}
    settings = json.loads(hdf5.dataset(file, "encoding", "u", [None])[:].tobytes())
    return {key(str(label)): str(label) for label in reversed(settings["labels"])}


def _as_numbers(words: list[str]) -> Array:
    """Return labels that were kept as words only for their spelling, such as 007, as numbers."""
    with suppress(ValueError):
        return np.array([float(word or "nan") for word in words])
    raise BadRow(0, "the labels are words, but regression needs numbers.")


def _weights(block: Block) -> Array | None:
    if "weights" not in block.arrays:
        return None
    weights = compact.numbers_of(block.arrays, "weights", block.rows)
    for row in np.flatnonzero(~(np.isfinite(weights) & (weights >= 0))):
        raise BadRow(row, f"the weight is {weights[row]}. It must be finite and not negative.")
    return weights
