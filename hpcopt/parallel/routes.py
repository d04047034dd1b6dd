"""A route carries the rows of a sharded table between the ranks that own and need them."""

from __future__ import annotations

import numpy as np

from hpcopt.parallel.communicator import Communicator

Array = np.ndarray


class Route:
    """Brings a rank the rows of a sharded table that it needs, and no others."""

    def __init__(self, comm: Communicator, needed: Array, cuts: Array) -> None:
        self.comm, self.ends = comm, np.searchsorted(needed, cuts[1:])
        self.lent = [rows - cuts[comm.rank] for rows in comm.deal(np.split(needed, self.ends[:-1]))]

    def fetch(self, own: Array, out: Array | None = None) -> Array:
        self.comm.counters.broadcasts += 1
        table = np.empty((self.ends[-1], own.shape[1]), own.dtype) if out is None else out
        self.comm.exchange([own[rows] for rows in self.lent], np.split(table, self.ends[:-1]))
        return table

    def add_back(self, table: Array, own: Array) -> None:
        self.comm.counters.reductions += 1
        incoming = [np.empty((rows.size, own.shape[1])) for rows in self.lent]
        self.comm.exchange(np.split(table, self.ends[:-1]), incoming)
        for rows, message in zip(self.lent, incoming, strict=True):
            own[rows] += message
