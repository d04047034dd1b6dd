"""Writing the HDF5 data store, one block of rows at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import closing
from typing import IO, Any

import h5py
import numpy as np

from hpcopt.errors import InputError
from hpcopt.io import hdf5
from hpcopt.io.labels import MAX_CLASSES, as_words
from hpcopt.io.rows import Rows
from hpcopt.io.shape import Shape
from hpcopt.io.store.reader import STORE
from hpcopt.io.tables.encoding import Encoding
from hpcopt.matrices.sparse import Sparse

_CHUNK = 1 << 14


def write_store(
    output: IO[bytes],
    blocks: Iterable[Rows],
    source: str,
    encoding: Callable[[], Encoding | None] = lambda: None,
) -> Shape:
    """The store is dense if the first block is; all blocks must then be, with equal columns.

    `encoding` is asked after the last block, when all categories have been met.
    """
    guard = _Guard(output)
    with closing(guard), h5py.File(guard, "w", libver=hdf5.LIBRARY_VERSIONS) as file:
        STORE.stamp(file)
        writer = _Writer(file, source)
        for block in blocks:
            if len(block):
                writer.append(block)
                guard.check()
        if found := encoding():
            found.save(file)
        return writer.finish()


class _Guard:
    """Keeps a failed write from HDF5, which would go on failing, loudly, until the process ends."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            try:
                return 0 if self.error else getattr(self.file, name)(*arguments)
            except OSError as error:
                self.error = error
                return 0

        return call

    def check(self) -> None:
        if self.error:
            raise self.error

    close = check


class _Writer:
    def __init__(self, file: h5py.File, source: str) -> None:
        self.file, self.source = file, source
        self.shape = Shape()
        self.arrays: dict[str, h5py.Dataset] = {}
        self.codes: dict[str, int] = {}

    def append(self, block: Rows) -> None:
        rows = self.shape.rows
        if "dense" in self.arrays or (rows == 0 and not isinstance(block.features, Sparse)):
            if isinstance(block.features, Sparse) or (rows and block.ids != self.shape.ids):
                raise InputError(f"{self.source}: dense stores join only others of the same width.")
            self._put("dense", rows, block.features)
        else:
            self._append_sparse(block.sparse())
        self._append_labels(block.labels)
        if block.weights is not None:
            self._put("weights", rows, block.weights, fillvalue=1.0)
        self.shape += Shape.of(block)

    def finish(self) -> Shape:
        self.shape.require_rows(self.source)
        for name, length in ("values", self.shape.nonzeros), ("weights", self.shape.rows):
            if name in self.arrays:
                self.arrays[name].resize(length, axis=0)
        if self.codes:
            hdf5.put_words(self.file, "label_names", list(self.codes))
        self.file.attrs["index_base"] = self.shape.index_base
        self.file.attrs["features"] = self.shape.features
        return self.shape

    def _append_sparse(self, features: Sparse) -> None:
        entries = self.shape.nonzeros
        self._put("offsets", self.shape.rows, features.offsets.astype(np.int64) + entries)
        self._put("indices", entries, features.indices.astype(np.uint32))
        if features.values is not None:  # Chunks that are never written read as 1 and take no room.
            self._put("values", entries, features.values, fillvalue=1.0)

    def _append_labels(self, labels: np.ndarray) -> None:
        if labels.dtype == object and not self.codes:  # The first word: recode what is written.
            for start in range(0, self.shape.rows, _CHUNK):
                numbers = self.arrays["labels"][start : start + _CHUNK]
                self._put("labels", start, self._encode(numbers))
        coded = self.codes or labels.dtype == object
        self._put("labels", self.shape.rows, self._encode(labels) if coded else labels)

    def _encode(self, labels: np.ndarray) -> np.ndarray:
        codes = [self.codes.setdefault(word, len(self.codes)) for word in as_words(labels)]
        if len(self.codes) > MAX_CLASSES:
            raise InputError(
                f"{self.source}: some labels are words, and there are more than {MAX_CLASSES:,} "
                "different ones, the limit for classes."
            )
        return np.array(codes, np.float64)

    def _put(self, name: str, start: int, array: np.ndarray, **options: Any) -> None:
        if name not in self.arrays:
            row = array.shape[1:]
            chunks = (max(1, _CHUNK // row[0]), *row) if row else (_CHUNK,)
            self.arrays[name] = self.file.create_dataset(
                name,
                (0, *row),
                array.dtype,
                maxshape=(None, *row),
                chunks=chunks,
                fletcher32=True,
                **options,
            )
        stored, stop = self.arrays[name], start + len(array)
        stored.resize(max(stop, len(stored)), axis=0)
        stored[start:stop] = array
