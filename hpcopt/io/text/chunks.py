"""Dealing the lines of a text file to the ranks, in rounds of bounded size.

In each round every rank gets the next run of whole lines, in rank order.
"""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

from hpcopt.errors import InputError
from hpcopt.io.text.streams import TextStream
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Workers

MAX_LINE_BYTES = 128 << 20
_PIECE_BYTES = 8 << 20  # for one thread in one round
_MAX_SLAB_BYTES = 64 << 20  # for all ranks, when one rank must unpack the text for them


T = TypeVar("T")


class Fault(NamedTuple):
    line: int  # within its piece, from 0
    cause: str


class LineCounter:
    """Follows the rounds, so that a fault on any rank gets its line number in the file."""

    def __init__(self, name: str, comm: Communicator, first: int = 1, unit: str = "line") -> None:
        self.name, self.comm, self.line, self.unit = name, comm, first, unit

    def accept(self, pieces: Sequence[tuple[int, T | Fault]]) -> list[T]:
        """Takes each piece's number of lines and result. The first fault stops all ranks."""
        mine = [(lines, result if isinstance(result, Fault) else None) for lines, result in pieces]
        for lines, fault in itertools.chain(*self.comm.gather(mine)):
            if fault:
                raise InputError(
                    f"{self.name}, {self.unit} {self.line + fault.line}: {fault.cause}"
                )
            self.line += lines
        return [result for _, result in pieces if not isinstance(result, Fault)]


def deal_lines(path: str, stream: TextStream | None, workers: Workers) -> Iterator[list[bytes]]:
    """Yield one piece of text for each thread. Only the root passes the open `stream`.

    A piece is empty or ends with a newline, unless its last line is too long and was cut.
    """
    if workers.comm.broadcast(stream and stream.is_plain):
        return _seek_lines(path, workers)
    return _scatter_lines(stream, workers)


def _seek_lines(path: str, workers: Workers) -> Iterator[list[bytes]]:
    comm, threads = workers
    size = comm.broadcast(os.path.getsize(path) if comm.is_root else 0)
    per_round = comm.size * threads.count
    pieces = per_round * math.ceil(size / (per_round * _PIECE_BYTES))

    def read(piece: int) -> bytes:
        return _lines_that_start_in(path, size * piece // pieces, size * (piece + 1) // pieces)

    for first in range(comm.rank * threads.count, pieces, per_round):
        with comm.together():
            texts = threads.map(read, range(first, first + threads.count))
        yield texts


def lines_of_part(path: str, number: int, count: int) -> Iterator[tuple[int, bytes]]:
    """The pieces of one part of a plain file, each with the byte at which it was cut."""
    size = os.path.getsize(path)
    each = math.ceil(size / (count * _PIECE_BYTES))
    cuts = [size * k // (each * count) for k in range(number * each, (number + 1) * each + 1)]
    for start, stop in itertools.pairwise(cuts):
        yield start, _lines_that_start_in(path, start, stop)


def line_at(path: str, cut: int) -> int:
    """The number of the first line that starts at that byte or later."""
    starts = range(0, cut, _PIECE_BYTES)
    pieces = (_lines_that_start_in(path, start, min(start + _PIECE_BYTES, cut)) for start in starts)
    return 1 + sum(piece.count(b"\n") for piece in pieces)


def _lines_that_start_in(path: str, start: int, stop: int) -> bytes:
    try:
        with open(path, "rb") as file:
            if start > 0:
                file.seek(start - 1)
                file.readline(stop - start + 1)
            first = file.tell()
            if first >= stop:
                return b""
            file.seek(stop - 1)
            overhang = len(file.readline(MAX_LINE_BYTES))
            file.seek(first)
            text = file.read(stop - 1 + overhang - first)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Every rank must see the file.") from None
    return text if overhang == MAX_LINE_BYTES else _terminated(text)


def _scatter_lines(stream: TextStream | None, workers: Workers) -> Iterator[list[bytes]]:
    comm, threads = workers
    size = min(comm.size * threads.count * _PIECE_BYTES, _MAX_SLAB_BYTES)
    texts = slabs(stream.chunks if stream else iter(()), size)
    while True:
        with comm.together():
            slab = next(texts, b"")
        if not comm.broadcast(bool(slab)):
            return
        mine = comm.scatter(_split(slab, comm.size) if comm.is_root else None)
        yield _split(mine, threads.count)


def slabs(chunks: Iterator[bytes], size: int) -> Iterator[bytes]:
    """Regroup a stream into runs of whole lines, of at least `size` bytes but for the last."""
    waiting, whole_lines = bytearray(), 0
    for chunk in chunks:
        if b"\n" in chunk:
            whole_lines = len(waiting) + chunk.rindex(b"\n") + 1
        waiting += chunk
        if len(waiting) - whole_lines > MAX_LINE_BYTES:
            yield bytes(waiting)
            return
        if whole_lines >= size:
            yield bytes(memoryview(waiting)[:whole_lines])
            del waiting[:whole_lines]
            whole_lines = 0
    yield _terminated(bytes(waiting))


def _split(text: bytes, parts: int) -> list[bytes]:
    cuts = [text.find(b"\n", len(text) * k // parts) + 1 or len(text) for k in range(1, parts)]
    return [text[start:stop] for start, stop in itertools.pairwise([0, *cuts, len(text)])]


def _terminated(text: bytes) -> bytes:
    return text + b"\n" if text and not text.endswith(b"\n") else text
