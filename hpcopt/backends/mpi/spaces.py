"""These spaces spread the vectors of a wide model over the ranks."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hpcopt.backends.columns import Columns
from hpcopt.matrices import packing_kernels
from hpcopt.parallel.space import ReorderedSpace, Sharding, Space
from hpcopt.parallel.threads import Workers

Array = np.ndarray


class ShardedSpace(ReorderedSpace):
    """A sharded space keeps each column at one rank, and sends it only to those that touch it."""

    is_whole = holds_all_it_touches = False

    def __init__(self, workers: Workers, columns: Columns, n_outputs: int) -> None:
        assert columns.routes
        self.segments, self.lent = columns.routes.segments, columns.routes.lent
        super().__init__(workers, columns.ids[self.segments[workers.comm.rank]], n_outputs)
        self.local_size = columns.ids.size  # the columns of this rank's matrix
        self.width = columns.width

    def total(self, partial: Array) -> Array:
        return self.comm.sum(partial)

    def spread(self, vector: Array) -> Array:
        """Fetch from their owners the entries for the columns of this rank's matrix."""
        local = np.empty(self.local_size, vector.dtype)
        outgoing = [np.empty(places.size, vector.dtype) for places in self.lent]
        for places, message in zip(self.lent, outgoing, strict=True):
            packing_kernels.look_up(vector, places, message)
        outgoing[self.comm.rank] = vector
        self.comm.exchange(outgoing, [local[segment] for segment in self.segments])
        self.comm.counters.broadcasts += 1
        return local

    def collect(self, local: Array, scalars: Array) -> tuple[Array, Array]:
        """Add up each column's partial sums at its owner, and sum the scalars over the ranks."""
        incoming = [np.empty(places.size, local.dtype) for places in self.lent]
        vector = incoming[self.comm.rank] = np.empty(self.size, local.dtype)
        self.comm.exchange([local[segment] for segment in self.segments], incoming)
        self.comm.counters.reductions += 1
        for places, message in zip(self.lent, incoming, strict=True):
            packing_kernels.add_at(message, places, vector)
        return vector, self.comm.sum(scalars) if scalars.size else scalars

    def whole(self, vector: Array) -> Array:
        return self.comm.concatenate(vector)[self._order]

    def on_root(self, vectors: Array) -> Array:
        """Gather whole vectors at the root, one at a time. The other ranks get empty ones."""
        rows = []
        for vector in np.atleast_2d(vectors):
            nothing = vector[:0]
            shards = self.comm.deal([vector] + [nothing] * (self.comm.size - 1))
            order = self._order  # Its first use is collective, so every rank must ask.
            rows.append(np.concatenate(shards)[order] if self.comm.is_root else nothing)
        width = self.width if self.comm.is_root else 0
        return np.reshape(rows, (*vectors.shape[:-1], width)).astype(vectors.dtype, copy=False)

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.comm.concatenate(self.ids), kind="stable")


class OverlappingSpace(ReorderedSpace):
    """In an overlapping space, a rank holds every column that it touches.

    Only sums communicate, and only in the shared columns. That is more arithmetic than sharding,
    but lets a method try many points between two rounds.
    """

    is_whole = False

    def __init__(self, workers: Workers, columns: Columns, n_outputs: int) -> None:
        super().__init__(workers, columns.ids, n_outputs)
        self.shards = ShardedSpace(workers, columns, n_outputs)
        self.width = columns.width
        self.own = self.shards.segments[workers.comm.rank]

    @cached_property
    def ranks_holding(self) -> Array:
        """Return, for each column, how many ranks touch it."""
        shards = self.shards
        counts = np.ones(shards.size, np.min_scalar_type(self.comm.size))
        for places in shards.lent:
            counts[places] += 1
        self.comm.counters.broadcasts -= 1  # A byte or two for each column is no vector round.
        return shards.spread(counts).astype(np.int64)

    def total(self, partial: Array) -> Array:
        return self.comm.sum(partial)

    def dots(self, *pairs: tuple[Array, Array]) -> list[float]:
        parts = [np.atleast_1d(a[..., self.own] @ b[self.own]) for a, b in pairs]
        return self.total(np.concatenate(parts, dtype=np.float64)).tolist()

    def combine(self, factors: Array, vectors: Array) -> Array:
        # BLAS rounds by position, and the copies of a column must stay equal to the last bit.
        out = np.zeros(self.size, vectors.dtype)
        for factor, vector in zip(factors.tolist(), vectors, strict=True):
            out += factor * vector
        return out

    def collect(self, local: Array, scalars: Array) -> tuple[Array, Array]:
        vector, scalars = self.shards.collect(local, scalars)
        return self.shards.spread(vector), scalars

    def whole(self, vector: Array) -> Array:
        return self.shards.whole(vector[self.own])

    def on_root(self, vectors: Array) -> Array:
        return self.shards.on_root(vectors[..., self.own])


def space_for(workers: Workers, columns: Columns, sharding: Sharding, n_outputs: int = 1) -> Space:
    """Return the space with an entry for each column and output, sharded if the columns are."""
    columns = columns.repeated(n_outputs)
    if columns.routes:
        if sharding is Sharding.OWNED:
            return ShardedSpace(workers, columns, n_outputs)
        return OverlappingSpace(workers, columns, n_outputs)
    is_in_order = (columns.ids[:-1] < columns.ids[1:]).all()
    if is_in_order:
        return Space(workers, columns.ids, n_outputs)
    return ReorderedSpace(workers, columns.ids, n_outputs)
