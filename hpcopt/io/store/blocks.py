"""This module lets all ranks write blocks of arrays into one HDF5 file, with serial h5py.

Only the root calls HDF5. It makes each array as an empty, contiguous data set, and tells the rank
that has the array where its bytes belong in the file. So the bulk never passes through the root.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import h5py
import numpy as np
from isal.isal_zlib import crc32

from hpcopt.io import hdf5
from hpcopt.io.files.writing import SharedFile, shared_file, writing_together
from hpcopt.io.guard import Guard
from hpcopt.io.pieces import Pieces, put_pieces, receiving
from hpcopt.parallel.communicator import Communicator

Array = np.ndarray


class Block(NamedTuple):
    """These are the arrays of some consecutive rows."""

    rows: int
    entries: int
    arrays: Mapping[str, Array]


class _Stored(NamedTuple):
    """This is where an array lies in the file."""

    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]


class _Written(NamedTuple):
    """This is a block that this rank has written."""

    round: int
    number: int  # its name in the file
    rows: int
    entries: int
    places: dict[str, _Stored]
    checksums: dict[str, int]


class BlockWriter:
    """This writes one rank's blocks. `writing_blocks` makes it, and its methods are collective."""

    def __init__(
        self, name: str, shared: SharedFile, file: h5py.File | None, comm: Communicator
    ) -> None:
        self.name, self.comm, self._shared, self._file = name, comm, shared, file
        self._written: list[_Written] = []
        self._count = 0  # of all ranks' blocks

    def write(self, round_number: int, blocks: Sequence[Block]) -> None:
        """Add this rank's next blocks. In the file they are in order of round and then of rank."""
        shapes = [{name: (a.dtype, a.shape) for name, a in b.arrays.items()} for b in blocks]
        requests = list(self.comm.in_rank_order(shapes))
        placed = [[self._allocate(block) for block in theirs] for theirs in requests]
        own = self.comm.scatter(placed if self.comm.is_root else None)
        with writing_together(self.name, self.comm):
            for block, (number, places) in zip(blocks, own, strict=True):
                written = _Written(round_number, number, block.rows, block.entries, places, {})
                self._written.append(written)
                self._put(written, block.arrays)

    def rewrite(
        self, names: Sequence[str], change: Callable[..., Mapping[str, Array]] | None
    ) -> None:
        """Pass these arrays of each of this rank's blocks to `change`, and store its results."""
        with writing_together(self.name, self.comm):
            for written in self._written:
                if change:
                    self._put(written, change(*(self._get(written.places[name]) for name in names)))

    def describe(self, add: Callable[[h5py.File], None], arrays: Mapping[str, Pieces]) -> None:
        """Let the root add what describes the whole, and these arrays."""
        with receiving(self.comm, [array.arriving for array in arrays.values()]):
            if self._file:
                add(self._file)
                for name, array in arrays.items():
                    put_pieces(self._file, name, array)

    def write_index(self) -> None:
        rank = self.comm.rank
        own = [
            (w.round, rank, w.number, w.rows, w.entries, sum(w.checksums.values()))
            for w in self._written
        ]
        table = sorted(row for rows in self.comm.in_rank_order(own) for row in rows)
        if self._file:
            columns = np.array(table, np.int64).reshape(-1, 6).T[2:]
            names = "order", "block_rows", "block_entries", "block_checksums"
            for name, column in zip(names, columns, strict=True):
                hdf5.put(self._file, name, np.ascontiguousarray(column))

    def _allocate(self, shapes: Mapping[str, Any]) -> tuple[int, dict[str, _Stored]]:
        """Make room for a block, and return its number and its arrays' places."""
        assert self._file
        number, self._count = self._count, self._count + 1
        group = self._file.create_group(f"blocks/{number}")
        unfilled = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        unfilled.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        unfilled.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        unfilled.set_obj_track_times(False)
        places = {}
        for name, (dtype, shape) in shapes.items():
            kind, space = h5py.h5t.py_create(dtype), h5py.h5s.create_simple(shape)
            made = h5py.h5d.create(group.id, name.encode(), kind, space, dcpl=unfilled)
            places[name] = _Stored(made.get_offset() or 0, dtype, shape)
        return number, places

    def _put(self, written: _Written, arrays: Mapping[str, Array]) -> None:
        for name, array in arrays.items():
            place = written.places[name]
            assert (array.dtype, array.shape) == (place.dtype, place.shape)
            data = _bytes_of(array)
            written.checksums[name] = crc32(data)
            if data.size:
                self._shared.write_at(place.offset, data)

    def _get(self, place: _Stored) -> Array:
        length = place.dtype.itemsize * int(np.prod(place.shape))
        data = bytearray(self._shared.read_at(place.offset, length))
        return np.frombuffer(data, place.dtype).reshape(place.shape)


@contextmanager
def writing_blocks(name: str, kind: hdf5.Kind, comm: Communicator) -> Iterator[BlockWriter]:
    """Write a file of blocks on all ranks. It is absent, or as it was, until it is whole."""
    with shared_file(name, comm) as shared:
        guard = Guard(shared.file.fileno())
        with ExitStack() as stack:
            file = None
            if comm.is_root:
                file = stack.enter_context(h5py.File(guard, "w", libver=hdf5.LIBRARY_VERSIONS))
                kind.stamp(file)
            writer = BlockWriter(name, shared, file, comm)
            yield writer
            writer.write_index()
        with writing_together(name, comm):
            if guard.error:
                raise guard.error


class BlockIndex:
    """This lists the blocks of an open file in the order of their rows."""

    def __init__(self, file: h5py.File) -> None:
        self.file = file
        self.order = hdf5.dataset(file, "order", "iu", [None])[:]
        self.rows, self.entries = (
            hdf5.dataset(file, name, "iu", [self.order.size])[:].astype(np.int64)
            for name in ("block_rows", "block_entries")
        )
        if (self.rows < 0).any() or (self.entries < 0).any():
            raise hdf5.Damaged("a block has a negative size.")
        self.checksums = None
        if "block_checksums" in file:
            self.checksums = hdf5.dataset(file, "block_checksums", "iu", [self.order.size])[:]

    def read(self, place: int) -> Block:
        """Return the block at this place in the order, if its checksum is right."""
        group = self.file[f"blocks/{self.order[place]}"]
        arrays = {name: hdf5.dataset(group, name, "fiu", [None])[:] for name in group}
        checksum = sum(crc32(_bytes_of(array)) for array in arrays.values())
        if self.checksums is not None and checksum != self.checksums[place]:
            raise hdf5.Damaged(f"block {self.order[place]} has a bad checksum.")
        return Block(int(self.rows[place]), int(self.entries[place]), arrays)


def _bytes_of(array: Array) -> Array:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)
