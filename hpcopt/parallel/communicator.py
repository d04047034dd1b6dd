"""Collectives over MPI ranks, or over one process that needs no MPI."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, SupportsFloat, TypeVar

import numpy as np

from hpcopt.errors import Failure

T = TypeVar("T")

# Open MPI counts elements in 32 bits, so longer messages travel in pieces.
MESSAGE_LIMIT = 1 << 27


@dataclass
class Counters:
    """What one rank has communicated. A single process counts the rounds that ranks would need."""

    rounds: int = 0
    reductions: int = 0  # model-sized vectors summed over the ranks
    broadcasts: int = 0  # model-sized vectors handed out to the ranks
    bytes: int = 0
    seconds: float = 0.0

    @property
    def vector_rounds(self) -> int:
        """A reduction and the broadcast of its result are one round, as in an Allreduce."""
        return max(self.reductions, self.broadcasts)


class Communicator:
    """Wraps an mpi4py communicator, or None for one process. Every method is collective."""

    def __init__(self, mpi: Any = None) -> None:
        self.mpi = mpi
        self.rank: int = 0 if mpi is None else mpi.rank
        self.size: int = 1 if mpi is None else mpi.size
        self.counters = Counters()

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def sum(self, array: np.ndarray, vectors: int = 0) -> np.ndarray:
        """Sum a contiguous array in place. `vectors` is how many model-sized vectors it holds."""
        self.counters.reductions += vectors
        self.counters.broadcasts += vectors
        return self._allreduce(array, "SUM")

    def max(self, array: np.ndarray) -> np.ndarray:
        return self._allreduce(array, "MAX")

    def total(self, *values: SupportsFloat) -> list[float]:
        return self.sum(np.array(values, dtype=np.float64)).tolist()

    def any(self, flag: bool) -> bool:
        return self.total(flag)[0] > 0

    def exchange(self, outgoing: Sequence[np.ndarray], incoming: Sequence[np.ndarray]) -> None:
        """Send `outgoing[p]` to rank p and fill `incoming[p]` from it. Empty arrays are free."""
        peers = [(self.rank + shift) % self.size for shift in range(1, self.size)]
        with self._round(sum(outgoing[peer].nbytes for peer in peers)):
            requests = [self.mpi.Irecv(m, p) for p in peers for m in _messages(incoming[p])]
            requests += [self.mpi.Isend(m, p) for p in peers for m in _messages(outgoing[p])]
            incoming[self.rank][...] = outgoing[self.rank]
            if requests:
                requests[0].Waitall(requests)

    def deal(self, outgoing: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Like `exchange`, for one-dimensional arrays whose lengths the receivers do not know."""
        lengths = np.empty((self.size, 1), np.int64)
        self.exchange(list(np.array([[part.size] for part in outgoing])), list(lengths))
        incoming = [np.empty(length, outgoing[0].dtype) for length in lengths[:, 0]]
        self.exchange(outgoing, incoming)
        return incoming

    def concatenate(self, array: np.ndarray) -> np.ndarray:
        """Every rank's one-dimensional array, joined in rank order."""
        return np.concatenate(self.deal([array] * self.size))

    def cut_by_range(self, ordered: np.ndarray) -> np.ndarray:
        """Where to cut a sorted array so that each rank can be dealt one range of the values."""
        step = max(1, int(self.total(ordered.size)[0]) // (64 * self.size))
        sample = np.sort(self.concatenate(np.ascontiguousarray(ordered[self.rank % step :: step])))
        if sample.size == 0:
            return np.zeros(self.size - 1, np.intp)
        return np.searchsorted(ordered, sample[np.arange(1, self.size) * sample.size // self.size])

    def gather(self, item: T) -> list[T]:
        """Every rank's small object, on every rank."""
        with self._round(0):
            return [item] if self.size == 1 else self.mpi.allgather(item)

    def broadcast(self, item: T) -> T:
        with self._round(0):
            return item if self.size == 1 else self.mpi.bcast(item)

    def scatter(self, items: Sequence[T] | None) -> T:
        with self._round(0):
            return items[0] if items and self.size == 1 else self.mpi.scatter(items)

    def in_rank_order(self, item: T) -> Iterator[T]:
        """Yield every rank's object on the root, one at a time, and nothing elsewhere."""
        if not self.is_root:
            self.mpi.ssend(item, 0)
            return
        yield item
        for peer in range(1, self.size):
            yield self.mpi.recv(source=peer)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise the lowest rank's Failure on all ranks. The body must hold no collective."""
        failure = None
        try:
            yield
        except Failure as error:
            failure = error
        for first in filter(None, self.gather(failure)):
            raise first

    def _allreduce(self, array: np.ndarray, operation: str) -> np.ndarray:
        with self._round(array.nbytes):
            if self.size > 1:
                from mpi4py import MPI

                for message in _messages(array):
                    self.mpi.Allreduce(MPI.IN_PLACE, message, getattr(MPI, operation))
        return array

    @contextmanager
    def _round(self, payload: int) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.counters.rounds += 1
        self.counters.bytes += payload
        self.counters.seconds += time.perf_counter() - start


@contextmanager
def borrow(mpi: Any) -> Iterator[Communicator]:
    """Work on a copy of the caller's communicator, so that our messages never meet theirs."""
    if mpi is None:
        yield Communicator()
        return
    copy = mpi.Dup()
    try:
        yield Communicator(copy)
    finally:
        copy.Free()


def _messages(array: np.ndarray) -> list[np.ndarray]:
    assert array.flags.c_contiguous, "a copy would be filled in place of the array"
    flat = array.reshape(-1)
    return [flat[start : start + MESSAGE_LIMIT] for start in range(0, flat.size, MESSAGE_LIMIT)]
