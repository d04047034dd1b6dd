"""A space says where a solver's vectors live: whole on every rank, or sharded over the ranks."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np

from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.ranges import Ranges
from hpcopt.parallel.server import Servers
from hpcopt.parallel.threads import Workers, arithmetic

Array = np.ndarray
Vector = np.ndarray  # In a solver's state, this marks an array whose last axis is the space's.

_THREADS_FROM = 1 << 19  # elements; with fewer, waking a thread takes longer than the work
_APART_FROM = 1 << 12  # entries; sending more as doubles costs more than a second round


class Sharding(Enum):
    """This says which columns of a wide model a rank holds. It holds all of a narrow model."""

    WHOLE = "all"
    TOUCHED = "those in its rows"
    OWNED = "its share of those"


class Space:
    """In this space, every rank holds all of every vector. Its subclasses shard them.

    The copies stay equal by themselves if all ranks round alike. On mixed processors they would
    drift apart, so there the ranks take the root's inner products, and its vector for a pass.

    Files and models have a vector *in order*, which is that of the feature ids. A rank holds the
    `runs` of that order.
    """

    is_whole = holds_all_it_touches = has_ids = True
    own = slice(None)  # the entries that count here in a sum over the ranks

    def __init__(self, workers: Workers, ids: Array, n_outputs: int = 1) -> None:
        self.comm, self.threads = workers
        self.n_outputs = n_outputs  # neighbouring entries for each feature, one for each output
        self.ids = ids  # of the features in this rank's part of a vector
        self.size = self.width = ids.size  # of that part, and of a whole vector
        self._is_mixed = self.comm.size > 1 and _round_differently(self.comm)

    @property
    def ranks_holding(self) -> Array | int:
        """Return, for each column, how many ranks work on it."""
        return self.comm.size

    @property
    def ranges(self) -> Ranges | None:
        """Return the features that each rank holds in order, or None if each holds them all."""
        return None

    @property
    def runs(self) -> list[slice]:
        return [slice(0, self.width)]

    @property
    def servers(self) -> Servers:
        """Return which rank serves each entry, if the ranks are to act as a parameter server."""
        return Servers.of_root(self.comm)

    def zeros(self, dtype: type = np.float64) -> Array:
        return np.zeros(self.size, dtype)

    def dot(self, a: Array, b: Array) -> float:
        return self.dots((a, b))[0]

    def norm(self, a: Array) -> float:
        return self.dot(a, a) ** 0.5

    def dots(self, *pairs: tuple[Array, Array]) -> list[float]:
        """Return inner products, in one reduction. A pair's first may hold vectors as rows."""
        return self.total(self.partial_dots(*pairs)).tolist()

    def partial_dots(self, *pairs: tuple[Array, Array]) -> Array:
        """Return this rank's share of inner products, which `total` completes."""
        parts = [self._products(np.atleast_2d(a), b) for a, b in pairs]
        return np.concatenate(parts, dtype=np.float64)

    def overlaps(self, a: Array, b: Array) -> Array:
        """Return the inner product of each row of `a` with each row of `b`, reading both once."""
        a, b = a[:, self.own], b[:, self.own]
        parts = self._parts(b.shape[1], b)
        products = self.threads.map(lambda part: a[:, part] @ b[:, part].T, parts)
        return self.total(np.array(products, np.float64).sum(axis=0))

    def dots_by_output(self, a: Array, b: Array) -> Array:
        """Return the inner product of each output's entries."""
        return self.total(self.partial_dots_by_output(a, b))

    def partial_dots_by_output(self, a: Array, b: Array) -> Array:
        if self.n_outputs == 1:
            return self.partial_dots((a, b))
        products = (a[self.own] * b[self.own]).reshape(-1, self.n_outputs)
        return (np.ones(len(products), products.dtype) @ products).astype(np.float64)

    def sum(self, vector: Array) -> float:
        return float(self.total(np.array([vector[self.own].sum()], np.float64))[0])

    def largest(self, vector: Array) -> float:
        return float(self.comm.max(np.array([vector.max(initial=-np.inf)]))[0])

    def combine(self, factors: Array, vectors: Array) -> Array:
        """Return the linear combination `factors @ vectors`."""
        factors = factors.astype(vectors.dtype)
        out = np.empty(self.size, vectors.dtype)
        self.threads.map(
            lambda part: np.matmul(factors, vectors[:, part], out=out[part]),
            self._parts(self.size, vectors),
        )
        return out

    def total(self, partial: Array) -> Array:
        """Complete sums that were taken over this rank's part of some vectors."""
        return self.agreed(partial) if self.is_whole else self.comm.sum(partial)

    def totals(self, *partials: Array) -> list[Array]:
        """Return the `total` of several arrays, in one round."""
        ends = np.cumsum([partial.size for partial in partials])
        return np.split(self.total(np.concatenate(partials)), ends[:-1])

    def total_with(self, partial: Array, scalars: Array) -> tuple[Array, Array]:
        """Return `total(partial)`, and in the same round the sum over the ranks of `scalars`."""
        both = self.comm.sum(np.concatenate([self.share(partial), scalars]))
        return both[: partial.size], both[partial.size :]

    def share(self, partial: Array) -> Array:
        """Return what this rank adds to a sum over the ranks that is to give `total(partial)`."""
        return np.zeros_like(partial) if self.is_whole and not self.comm.is_root else partial

    def spread(self, vector: Array) -> Array:
        """Return the vector's entries for the columns of this rank's matrix."""
        return self.agreed(vector)

    def collect(self, local: Array, scalars: Array) -> tuple[Array, Array]:
        """Sum over the ranks a vector on their matrices' columns, and some scalars with it."""
        if scalars.size == 0:
            return self.comm.sum(local, vectors=1), scalars
        if local.dtype != scalars.dtype and self.size >= _APART_FROM:
            return self.comm.sum(local, vectors=1), self.comm.sum(scalars)
        if self.comm.size == 1:  # It only counts the round, and spares the copy.
            self.comm.counters.bytes += scalars.nbytes
            return self.comm.sum(local, vectors=1), scalars
        both = self.comm.sum(np.concatenate([local, scalars]), vectors=1)
        return both[: self.size].astype(local.dtype, copy=False), both[self.size :]

    def in_order(self, vector: Array) -> Array:
        """Return this rank's runs of a vector, joined."""
        return self.agreed(vector) if self.is_whole else vector

    def from_order(self, runs: Array) -> Array:
        """Undo `in_order`, for a vector or a matrix of them."""
        return runs

    def runs_of(self, whole: Any) -> Array:
        """Return this rank's runs of an array in order, which may be in a file. It is local."""
        runs = [whole[..., run] for run in self.runs]
        return runs[0] if len(runs) == 1 else np.concatenate(runs, axis=-1)

    def on_root(self, vector: Array) -> Iterator[tuple[slice, Array]]:
        """Yield a vector in order, one run and its place at a time, on the root alone."""
        lengths = [run.stop - run.start for run in self.runs]
        parts = np.split(self.in_order(vector), np.cumsum(lengths)[:-1])
        own = list(zip(self.runs, parts, strict=True))
        if not self.is_whole:
            for theirs in self.comm.in_rank_order(own):
                yield from theirs
        elif self.comm.is_root:
            yield from own

    def whole(self, vector: Array) -> Array:
        """Return all of a vector in order, on every rank."""
        runs = self.in_order(vector)
        return runs if self.is_whole else self.comm.concatenate(runs)

    def part(self, whole: Array) -> Array:
        """Undo `whole`."""
        return self.from_order(self.runs_of(whole))

    def agreed(self, array: Array) -> Array:
        """Return the root's copy of what every rank has computed, if the copies may differ."""
        if not self._is_mixed:
            return array
        return self.comm.of_root(np.require(array, requirements=["C", "W"]))

    def _products(self, vectors: Array, v: Array) -> Array:
        parts = self._parts(len(vectors), vectors)
        return np.concatenate(self.threads.map(lambda rows: np.dot(vectors[rows], v), parts))

    def _parts(self, length: int, work: Array) -> list[slice]:
        """Cut a range into one slice for each thread, if the work is worth waking them."""
        count = max(1, min(self.threads.count, length)) if work.size >= _THREADS_FROM else 1
        return [slice(length * k // count, length * (k + 1) // count) for k in range(count)]


class ReorderedSpace(Space):
    """In this space, the columns lie in another order than that of their ids."""

    def in_order(self, vector: Array) -> Array:
        return self.agreed(vector.take(self._order))

    def from_order(self, runs: Array) -> Array:
        vectors = np.empty_like(runs)
        vectors[..., self._order] = runs
        return vectors

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.ids)


def times_each_output(vector: Array, factors: Array) -> Array:
    """Return a new vector, with each output's entries multiplied by its own factor."""
    if factors.size == 1:
        return vector * float(factors[0])
    repeats = vector.size // factors.size
    return vector * np.tile(factors.astype(vector.dtype), repeats)


def _round_differently(comm: Communicator) -> bool:
    """Return whether the ranks' processors or libraries differ in their arithmetic."""
    own = zlib.crc32(arithmetic().encode())
    highest, lowest = comm.max(np.array([own, -own]))
    return bool(highest != -lowest)
