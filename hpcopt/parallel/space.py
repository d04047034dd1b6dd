"""A space says where a solver's vectors live: whole on every rank, or sharded over the ranks."""

from __future__ import annotations

from enum import Enum
from functools import cached_property

import numpy as np

from hpcopt.parallel.threads import Workers, arithmetic

Array = np.ndarray
Vector = np.ndarray  # In a solver's state, this marks an array whose last axis is the space's.

_THREADS_FROM = 1 << 19  # elements; with fewer, waking a thread takes longer than the work


class Sharding(Enum):
    """This says which columns of a wide model a rank holds. It holds all of a narrow model."""

    WHOLE = "all"
    TOUCHED = "those in its rows"
    OWNED = "its share of those"


class Space:
    """In this space, every rank holds all of every vector. Its subclasses shard them.

    The copies stay equal by themselves if all ranks round alike. On mixed processors they would
    drift apart, so there the ranks take the root's inner products, and its vector for a pass.
    """

    is_whole = holds_all_it_touches = True
    own = slice(None)  # the entries that count here in a sum over the ranks

    def __init__(self, workers: Workers, ids: Array, n_outputs: int = 1) -> None:
        self.comm, self.threads = workers
        self.n_outputs = n_outputs  # neighbouring entries for each feature, one for each output
        self.ids = ids  # of the features in this rank's part of a vector
        self.size = self.width = ids.size  # of that part, and of a whole vector
        self._is_mixed = self.comm.size > 1 and len({*self.comm.gather(arithmetic())}) > 1

    @property
    def ranks_holding(self) -> Array | int:
        """Return, for each column, how many ranks work on it."""
        return self.comm.size

    def feature_ids(self) -> Array:
        """Return the ids of a whole vector's features, in ascending order."""
        return self.whole(self.ids)

    def zeros(self, dtype: type = np.float64) -> Array:
        return np.zeros(self.size, dtype)

    def dot(self, a: Array, b: Array) -> float:
        return self.dots((a, b))[0]

    def norm(self, a: Array) -> float:
        return self.dot(a, a) ** 0.5

    def dots(self, *pairs: tuple[Array, Array]) -> list[float]:
        """Return inner products, in one reduction. A pair's first may hold vectors as rows."""
        parts = [self._products(np.atleast_2d(a), b) for a, b in pairs]
        return self.total(np.concatenate(parts, dtype=np.float64)).tolist()

    def dots_by_output(self, a: Array, b: Array) -> Array:
        """Return the inner product of each output's entries."""
        if self.n_outputs == 1:
            return np.array(self.dots((a, b)))
        products = (a[self.own] * b[self.own]).reshape(-1, self.n_outputs)
        return self.total((np.ones(len(products), products.dtype) @ products).astype(np.float64))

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
        return self._agreed(partial)

    def spread(self, vector: Array) -> Array:
        """Return the vector's entries for the columns of this rank's matrix."""
        return self._agreed(vector)

    def collect(self, local: Array, scalars: Array) -> tuple[Array, Array]:
        """Sum over the ranks a vector on their matrices' columns, and some scalars with it."""
        if scalars.size == 0:
            return self.comm.sum(local, vectors=1), scalars
        both = self.comm.sum(np.concatenate([local, scalars]), vectors=1)
        return both[: self.size].astype(local.dtype, copy=False), both[self.size :]

    def whole(self, vector: Array) -> Array:
        """Return all of a vector, in the order of the feature ids."""
        return self._agreed(vector)

    def on_root(self, vectors: Array) -> Array:
        """Return all of a vector, or of a matrix of them, on the root alone."""
        return vectors

    def part(self, whole: Array) -> Array:
        """Return this rank's part of a vector in the order of the feature ids."""
        return whole

    def _agreed(self, array: Array) -> Array:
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

    def whole(self, vector: Array) -> Array:
        return self._agreed(vector.take(self._order, axis=-1))

    def on_root(self, vectors: Array) -> Array:
        return self.whole(vectors)

    def part(self, whole: Array) -> Array:
        return whole.take(self._places, axis=-1)

    @cached_property
    def _places(self) -> Array:
        return np.searchsorted(self.whole(self.ids), self.ids)

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.ids)


def times_each_output(vector: Array, factors: Array) -> Array:
    """Return a new vector, with each output's entries multiplied by its own factor."""
    if factors.size == 1:
        return vector * float(factors[0])
    repeats = vector.size // factors.size
    return vector * np.tile(factors.astype(vector.dtype), repeats)
