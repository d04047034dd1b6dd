"""A route carries the rows of a sharded table between the ranks that own and need them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpcopt.parallel.communicator import Communicator

Array = np.ndarray


class Route:
    """A route brings a rank the rows of a sharded table that it needs, and no others.

    `needed` are their places, ascending. Rank p owns the rows from `cuts[p]` up to `cuts[p + 1]`.
    """

    def __init__(self, comm: Communicator, needed: Array, cuts: Array) -> None:
        self.comm = comm
        self.to_owners = comm.pattern(np.diff(np.searchsorted(needed, cuts)))
        self.lent = comm.exchange(self.to_owners, needed) - cuts[comm.rank]

    def fetch(self, own: Array, out: Array | None = None) -> Array:
        """Return the needed rows, given the rows that this rank owns."""
        self.comm.counters.broadcasts += 1
        return self.comm.exchange(self.to_owners.reversed(), own.take(self.lent, axis=0), out)

    def fetch_objects(self, own: Array) -> Array:
        """Return the needed entries of an array of objects, given those that this rank owns."""
        lent = np.split(own[self.lent], self.to_owners.received.starts[1:])
        return np.concatenate(self.comm.deal_objects(lent))

    def fetch_runs(
        self, starts: Array, stops: Array, columns: Sequence[Array]
    ) -> tuple[Array, list[Array]]:
        """Return the offsets and the entries of the needed rows of a ragged table.

        This rank's row r has the entries from `starts[r]` to `stops[r]` of each of the `columns`.
        """
        sizes = (stops - starts)[self.lent]
        offsets = np.append(0, np.cumsum(sizes))
        entries = np.arange(offsets[-1]) + np.repeat(starts[self.lent] - offsets[:-1], sizes)
        askers = self.to_owners.received
        pattern = self.comm.pattern(offsets[askers.starts + askers.counts] - offsets[askers.starts])
        needed_sizes = self.comm.exchange(self.to_owners.reversed(), sizes)
        arrived = [self.comm.exchange(pattern, column[entries]) for column in columns]
        return np.append(0, np.cumsum(needed_sizes)), arrived

    def add_back(self, table: Array, own: Array) -> None:
        """Add a table of the needed rows to their owners' rows."""
        self.comm.counters.reductions += 1
        incoming = self.comm.exchange(self.to_owners, table)
        for _, run in self.to_owners.received.filled():
            own[self.lent[run]] += incoming[run]
