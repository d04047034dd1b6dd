"""The communicator runs collectives over MPI ranks, or over one process that needs no MPI.

Every message of hpcopt goes through it, and none has more than MESSAGE_LIMIT elements.
"""

from __future__ import annotations

import math
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, SupportsFloat, TypeVar

import numpy as np

from hpcopt.errors import Failure
from hpcopt.parallel.launch import refuse_lone_copy
from hpcopt.parallel.pattern import Pattern, Runs

T = TypeVar("T")

# Open MPI counts elements in 32 bits, so longer messages travel in chunks.
MESSAGE_LIMIT = 1 << 27
_LONGEST_HEAD = 1 << 20  # bytes; mpi4py copies an object that it sends, so longer ones go apart
_POINT_TO_POINT, _OBJECT, _CHANNELS = 1, 2, 3  # tags; `exchange` has 0
_SPARSE_BELOW = 0.25  # the share of all ranks that one has anything for, on average
_SAMPLES_PER_RANK = 512  # The fullest of 4,096 ranges is then about a sixth over the mean.


@dataclass
class Counters:
    """These count what one rank has communicated. A single process counts what ranks would need."""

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
    """This wraps an mpi4py communicator, or None for one process.

    Every method is collective, except those that name a peer.
    """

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
        """Replace each entry of a contiguous array by its maximum over the ranks."""
        return self._allreduce(array, "MAX")

    def of_root(self, array: np.ndarray) -> np.ndarray:
        """Replace a contiguous array by the root's."""
        with self._round(array.nbytes):
            for chunk in _chunks(array) if self.size > 1 else ():
                self.mpi.Bcast(chunk)
        return array

    def total(self, *values: SupportsFloat) -> list[float]:
        """Return the sum of each value over the ranks."""
        return self.sum(np.array(values, dtype=np.float64)).tolist()

    def any(self, flag: bool) -> bool:
        return self.total(flag)[0] > 0

    def pattern(self, counts: np.ndarray) -> Pattern:
        """Agree on an exchange in which this rank sends its next `counts[p]` rows to rank p."""
        counts = np.asarray(counts, np.int64)
        facts = np.empty((self.size, 4), np.int64)
        facts[:] = 0, counts.sum(), counts.max(), np.count_nonzero(counts)
        facts[:, 0] = counts
        with self._round(facts.nbytes):
            if self.size > 1:
                self.mpi.Alltoall(facts.copy(), facts)
        received, totals, largest, peers = facts.T
        return Pattern(
            sent=Runs.of(counts),
            received=Runs.of(received.copy()),
            longest=int(max(totals.max(), largest.sum())),
            is_sparse=bool(peers.mean() < _SPARSE_BELOW * self.size),
        )

    def exchange(
        self, pattern: Pattern, rows: np.ndarray, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Send the rows as the pattern says, and return those sent here, in rank order."""
        if out is None:
            out = np.empty((pattern.received.size, *rows.shape[1:]), rows.dtype)
        assert out.flags.c_contiguous and out.dtype == rows.dtype
        sent, received, longest, is_sparse = pattern.widened(math.prod(rows.shape[1:]))
        outgoing, incoming = np.ascontiguousarray(rows).reshape(-1), out.reshape(-1)
        with self._round(int(sent.counts.sum() - sent.counts[self.rank]) * rows.itemsize):
            if self.size == 1 or is_sparse or longest > MESSAGE_LIMIT:
                self._with_neighbours(outgoing, sent, incoming, received)
            else:
                self.mpi.Alltoallv([outgoing, sent[:2]], [incoming, received[:2]])
        return out

    def deal(self, outgoing: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Send the vector `outgoing[p]` to rank p, and return those sent here, of any length."""
        pattern = self.pattern(np.array([part.size for part in outgoing]))
        incoming = self.exchange(pattern, np.concatenate(outgoing))
        return np.split(incoming, pattern.received.starts[1:])

    def deal_objects(self, outgoing: Sequence[T]) -> list[T]:
        """Send the object `outgoing[p]` to rank p, and return those sent here."""
        pickles = [
            np.frombuffer(pickle.dumps(item, pickle.HIGHEST_PROTOCOL), np.uint8)
            for item in outgoing
        ]
        return [pickle.loads(pickled.data) for pickled in self.deal(pickles)]

    def each(self, *values: int) -> np.ndarray:
        """Return a table of whole numbers, with a row for each value and a column for each rank."""
        table = np.zeros((len(values), self.size), np.int64)
        table[:, self.rank] = values
        return self.sum(table)

    def concatenate(self, array: np.ndarray) -> np.ndarray:
        """Return every rank's one-dimensional array, joined in rank order."""
        runs = Runs.of(self.each(array.size)[0])
        whole = np.empty(runs.size, array.dtype)
        with self._round(array.nbytes * (self.size - 1)):
            if self.size > 1 and runs.size <= MESSAGE_LIMIT:
                self.mpi.Allgatherv(np.ascontiguousarray(array), [whole, runs[:2]])
                return whole
            whole[runs.of_rank(self.rank)] = array
            for sender, run in runs.filled() if self.size > 1 else ():
                for chunk in _chunks(whole[run]):
                    self.mpi.Bcast(chunk, sender)
        return whole

    def by_range(self, ordered: np.ndarray) -> Pattern:
        """Return the pattern that gives each rank one range of the values of sorted arrays.

        The root cuts the ranges by a regular sample, so that they are about equally full.
        """
        step = max(1, int(self.total(ordered.size)[0]) // (_SAMPLES_PER_RANK * self.size))
        # The ranks start apart, or all would sample the same quantiles.
        own = ordered[step * self.rank // self.size :: step]
        to_root = self.pattern(np.where(np.arange(self.size) == 0, own.size, 0))
        sample = np.sort(self.exchange(to_root, own))
        bounds = np.zeros(self.size - 1, ordered.dtype)
        if sample.size:
            bounds = sample[np.arange(1, self.size) * sample.size // self.size]
        cuts = np.searchsorted(ordered, self.of_root(bounds))
        return self.pattern(np.diff(cuts, prepend=0, append=ordered.size))

    def gather(self, item: T) -> list[T]:
        """Return every rank's object, on every rank."""
        with self._round(0):
            if self.size == 1:
                return [item]
            own = _Parcel.of(item, self.size)
            heads = self.mpi.allgather(own.head)
            return [self._from(rank, head, own) for rank, head in enumerate(heads)]

    def broadcast(self, item: T) -> T:
        """Return the root's object, on every rank."""
        with self._round(0):
            if self.size == 1:
                return item
            own = _Parcel.of(item if self.is_root else None)
            return self._from(0, self.mpi.bcast(own.head), own)

    def scatter(self, items: Sequence[T] | None) -> T:
        """Return the root's `items[rank]`. The other ranks pass None."""
        return self.from_root((items or []).__getitem__)

    def from_root(self, make: Callable[[int], T]) -> T:
        """Return the root's `make(rank)`. The root makes and sends one at a time."""
        with self._round(0):
            if not self.is_root:
                return self._receive_object(0)
            for peer in range(1, self.size):
                self._send_object(make(peer), peer)
            return make(0)

    def in_rank_order(self, item: T) -> Iterator[T]:
        """Yield every rank's object on the root, one at a time, and nothing elsewhere."""
        if not self.is_root:
            self._send_object(item, 0)
            return
        yield item
        for peer in range(1, self.size):
            yield self._receive_object(peer)

    def send(self, array: np.ndarray, peer: int) -> None:
        """Send a contiguous array to one rank, which must `receive` it."""
        for chunk in _chunks(array):
            self.mpi.Send(chunk, peer, _POINT_TO_POINT)

    def receive(self, array: np.ndarray, peer: int) -> None:
        """Fill a contiguous array with what one rank has sent."""
        for chunk in _chunks(array):
            self.mpi.Recv(chunk, peer, _POINT_TO_POINT)

    def post(self, array: np.ndarray, peer: int, channel: int) -> list[Any]:
        """Begin to send an array, even an empty one, and return MPI's requests for that."""
        chunks = _chunks(array) or [array]
        return [self.mpi.Isend(chunk, peer, _CHANNELS + channel) for chunk in chunks]

    def has_post(self, peer: int, channel: int) -> bool:
        return self.mpi.Iprobe(peer, _CHANNELS + channel)

    def take_post(self, array: np.ndarray, peer: int, channel: int) -> None:
        """Fill a contiguous array with what one rank has posted."""
        for chunk in _chunks(array) or [array]:
            self.mpi.Recv(chunk, peer, _CHANNELS + channel)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise the lowest rank's Failure on all ranks. The body must hold no collective."""
        failure = None
        try:
            yield
        except Failure as error:
            failure = error
        if self.any(failure is not None):
            raise next(found for found in self.gather(failure) if found)

    def _with_neighbours(
        self, outgoing: np.ndarray, sent: Runs, incoming: np.ndarray, received: Runs
    ) -> None:
        """Exchange by a message to each rank that gets anything, in chunks if it is long."""
        requests = []
        for peer, run in received.without(self.rank).filled():
            requests += [self.mpi.Irecv(chunk, peer, 0) for chunk in _chunks(incoming[run])]
        for peer, run in sent.without(self.rank).filled():
            requests += [self.mpi.Isend(chunk, peer) for chunk in _chunks(outgoing[run])]
        incoming[received.of_rank(self.rank)] = outgoing[sent.of_rank(self.rank)]
        if requests:
            requests[0].Waitall(requests)

    def _from(self, sender: int, head: bytes | int, own: _Parcel) -> Any:
        """Return the object that `sender` has announced to all ranks, broadcasting its body."""
        parcel = own if sender == self.rank else _Parcel.announced(head)
        for chunk in _chunks(parcel.body):
            self.mpi.Bcast(chunk, sender)
        return parcel.opened()

    def _send_object(self, item: Any, peer: int) -> None:
        parcel = _Parcel.of(item)
        self.mpi.ssend(parcel.head, peer, _OBJECT)  # It waits, so no rank floods the root.
        self.send(parcel.body, peer)

    def _receive_object(self, peer: int) -> Any:
        parcel = _Parcel.announced(self.mpi.recv(source=peer, tag=_OBJECT))
        self.receive(parcel.body, peer)
        return parcel.opened()

    def _allreduce(self, array: np.ndarray, operation: str) -> np.ndarray:
        with self._round(array.nbytes):
            if self.size > 1:
                from mpi4py import MPI

                for chunk in _chunks(array):
                    self.mpi.Allreduce(MPI.IN_PLACE, chunk, getattr(MPI, operation))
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
    refuse_lone_copy(mpi)
    copy = mpi.Dup()
    try:
        yield Communicator(copy)
    finally:
        copy.Free()


class _Parcel(NamedTuple):
    """A parcel is a pickled object. A long one sends its length first, and then its chunks."""

    head: bytes | int  # the pickle itself, or its length
    body: np.ndarray = np.empty(0, np.uint8)

    @staticmethod
    def of(item: Any, ranks: int = 1) -> _Parcel:
        """Pack an object. The heads of `ranks` parcels together fit into one message."""
        pickled = pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
        if len(pickled) <= min(_LONGEST_HEAD, MESSAGE_LIMIT // ranks):
            return _Parcel(pickled)
        return _Parcel(len(pickled), np.frombuffer(pickled, np.uint8))

    @staticmethod
    def announced(head: bytes | int) -> _Parcel:
        """Return a parcel with room for the body that follows this head."""
        return _Parcel(head, np.empty(head, np.uint8)) if isinstance(head, int) else _Parcel(head)

    def opened(self) -> Any:
        return pickle.loads(self.body.data if isinstance(self.head, int) else self.head)


def _chunks(array: np.ndarray) -> list[np.ndarray]:
    assert array.flags.c_contiguous, "a copy would be filled in place of the array"
    flat = array.reshape(-1)
    return [flat[start : start + MESSAGE_LIMIT] for start in range(0, flat.size, MESSAGE_LIMIT)]
