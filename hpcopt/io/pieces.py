"""This module writes an HDF5 file whose large arrays lie in pieces on the ranks.

The root writes each piece as it arrives, so no rank holds a whole array. The file is the same on
any number of ranks.
"""

from __future__ import annotations

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import h5py
import numpy as np

from hpcopt.io import hdf5
from hpcopt.parallel.communicator import Communicator

_CHUNK = 1 << 16  # entries under one checksum


class Pieces(NamedTuple):
    """This is an array that arrives in pieces, each with its index in the whole.

    Going through them is collective, and yields on the root alone.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    arriving: Iterator[tuple[Any, np.ndarray]]
    axis: int = -1  # along which it is cut

    @staticmethod
    def of_whole(array: np.ndarray, axis: int = -1) -> Pieces:
        """Return an array that the root has whole."""
        return Pieces(array.shape, array.dtype, iter([(..., array)]), axis)

    @staticmethod
    def of_rows(own: np.ndarray, comm: Communicator) -> Pieces:
        """Return the array that has every rank's rows, in rank order."""
        (counts,) = comm.each(len(own))
        start = int(counts[: comm.rank].sum())
        arriving = comm.in_rank_order((slice(start, start + len(own)), own))
        return Pieces((int(counts.sum()), *own.shape[1:]), own.dtype, arriving, axis=0)


def write_pieces(
    path: str | os.PathLike[str],
    kind: hdf5.Kind,
    comm: Communicator,
    describe: Callable[[h5py.File], None],
    arrays: Mapping[str, Pieces],
) -> None:
    """Write the arrays, and what `describe` adds on the root. Every rank must call this."""
    with receiving(comm, [array.arriving for array in arrays.values()]):
        if comm.is_root:
            with hdf5.writing(path, kind) as file:
                describe(file)
                for name, array in arrays.items():
                    put_pieces(file, name, array)


@contextmanager
def receiving(comm: Communicator, streams: Iterable[Iterator[Any]]) -> Iterator[None]:
    """Let the root go through these streams, in order. If it fails, all ranks fail."""
    with comm.together():
        try:
            yield
        finally:  # A root that has failed must still take what the others send.
            for stream in streams:
                deque(stream, maxlen=0)


def put_pieces(file: h5py.File, name: str, array: Pieces) -> None:
    """Write an array with checksums, on the root and while it is `receiving`."""
    layout: dict[str, Any] = {}
    is_ragged = array.dtype == object  # HDF5's own checksum does not cover such words.
    if all(array.shape) and not is_ragged:
        chunks = list(array.shape) if array.axis == 0 else [1] * len(array.shape)
        chunks[array.axis] = 1
        chunks[array.axis] = min(array.shape[array.axis], max(1, _CHUNK // math.prod(chunks)))
        layout = {"chunks": tuple(chunks), "fletcher32": True}
    stored = file.create_dataset(name, array.shape, array.dtype, **layout)
    checksum = 0
    for index, piece in array.arriving:
        if piece.size:
            stored[index] = piece
            checksum = hdf5.words_checksum(piece, checksum, index.start) if is_ragged else 0
    if is_ragged:
        stored.attrs["crc32"] = checksum
