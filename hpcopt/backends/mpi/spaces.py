"""These spaces spread the vectors of a wide model over the ranks."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hpcopt.backends.columns import Columns
from hpcopt.matrices import packing_kernels
from hpcopt.parallel.ranges import Lookup, Ranges
from hpcopt.parallel.server import Servers
from hpcopt.parallel.space import ReorderedSpace, Sharding, Space
from hpcopt.parallel.threads import Workers

Array = np.ndarray


class ShardedSpace(Space):
    """A sharded space keeps each column at one rank, and sends it only to those that touch it."""

    is_whole = holds_all_it_touches = False

    def __init__(self, workers: Workers, columns: Columns, n_outputs: int) -> None:
        assert columns.routes
        self.routes = columns.routes
        super().__init__(workers, self._held(columns), n_outputs)
        self.width = columns.width

    @property
    def ranges(self) -> Ranges:
        return self._lookup.ranges

    @property
    def runs(self) -> list[slice]:
        start, size = self.ranges.start, self.ranges.ids.size
        return [slice(start * self.n_outputs, (start + size) * self.n_outputs)]

    def spread(self, vector: Array) -> Array:
        """Fetch from their owners the entries for the columns of this rank's matrix."""
        routes = self.routes
        outgoing = np.empty(routes.lent.size, vector.dtype)
        packing_kernels.look_up(vector, routes.lent, outgoing)
        local = self.comm.exchange(routes.to_owners.reversed(), outgoing)
        local[routes.own] = vector
        self.comm.counters.broadcasts += 1
        return local

    def collect(self, local: Array, scalars: Array) -> tuple[Array, Array]:
        """Add up each column's partial sums at its owner, and sum the scalars over the ranks."""
        routes = self.routes
        vector = local[routes.own].copy()
        packing_kernels.add_at(self.comm.exchange(routes.to_owners, local), routes.lent, vector)
        self.comm.counters.reductions += 1
        return vector, self.comm.sum(scalars) if scalars.size else scalars

    def in_order(self, vector: Array) -> Array:
        return self._lookup.put(vector[self.own].reshape(-1, self.n_outputs)).ravel()

    def from_order(self, runs: Array) -> Array:
        vectors = np.empty((*runs.shape[:-1], self.size), runs.dtype)
        for row in np.ndindex(runs.shape[:-1]):
            owned = self._lookup.fetch(runs[row].reshape(-1, self.n_outputs))
            vectors[row] = self._from_owners(owned.ravel())
        return vectors

    def _held(self, columns: Columns) -> Array:
        """Return the ids of the entries that a vector has on this rank."""
        return columns.ids[self.routes.own]

    def _from_owners(self, owned: Array) -> Array:
        """Return a vector, given the entries that this rank owns."""
        return owned

    @cached_property
    def _lookup(self) -> Lookup:
        """Its first use is collective, like everything else that is in order."""
        features = (self.ids[self.own][:: self.n_outputs] // self.n_outputs).astype(np.uint32)
        return Lookup(Ranges.of(self.comm, features), features)


class OverlappingSpace(ShardedSpace):
    """In an overlapping space, a rank holds every column that it touches.

    Only sums communicate, and only in the shared columns. That is more arithmetic than sharding,
    but lets a method try many points between two rounds.
    """

    holds_all_it_touches = True

    def __init__(self, workers: Workers, columns: Columns, n_outputs: int) -> None:
        super().__init__(workers, columns, n_outputs)
        self.own = self.routes.own

    @cached_property
    def ranks_holding(self) -> Array:
        """Return, for each column, how many ranks touch it."""
        lent = self.routes.lent.astype(np.intp)
        counts = 1 + np.bincount(lent, minlength=self.own.stop - self.own.start)
        self.comm.counters.broadcasts -= 1  # A byte or two for each column is no vector round.
        return self._from_owners(counts.astype(np.min_scalar_type(self.comm.size))).astype(np.int64)

    @property
    def servers(self) -> Servers:
        sent, received = self.routes.to_owners[:2]
        ranks, own = range(self.comm.size), self.comm.rank
        parts = {rank: sent.of_rank(rank) for rank in ranks} | {own: self.own}
        lent = {rank: self.routes.lent[received.of_rank(rank)] for rank in ranks}
        return Servers(parts, {**lent, own: slice(None)})

    def partial_dots(self, *pairs: tuple[Array, Array]) -> Array:
        parts = [np.atleast_1d(a[..., self.own] @ b[self.own]) for a, b in pairs]
        return np.concatenate(parts, dtype=np.float64)

    def combine(self, factors: Array, vectors: Array) -> Array:
        # BLAS rounds by position, and the copies of a column must stay equal to the last bit.
        out = np.zeros(self.size, vectors.dtype)
        for factor, vector in zip(factors.tolist(), vectors, strict=True):
            out += factor * vector
        return out

    def spread(self, vector: Array) -> Array:
        return vector

    def collect(self, local: Array, scalars: Array) -> tuple[Array, Array]:
        owned, scalars = super().collect(local, scalars)
        return self._from_owners(owned), scalars

    def _held(self, columns: Columns) -> Array:
        return columns.ids

    def _from_owners(self, owned: Array) -> Array:
        return super().spread(owned)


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
