"""A share is the run of a wide table that one rank takes from a file."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from hpcopt.errors import Failure
from hpcopt.parallel.communicator import Communicator

T = TypeVar("T")

# Up to this width an Allreduce of a whole vector is the cheapest round. Beyond it, sharding also
# gives many ranks back their 16-bit indices.
NARROW = 1 << 16


def is_wide(size: int) -> bool:
    """Return whether a table of so many features or ids is sharded over the ranks."""
    return size > NARROW


class Share(NamedTuple):
    """A share is one of some equal runs of a table. The default is all of it."""

    rank: int = 0
    ranks: int = 1

    @staticmethod
    def of(comm: Communicator) -> Share:
        return Share(comm.rank, comm.size)

    def if_wide(self, size: int) -> Share:
        """Return this share of a wide table, and all of a narrow one."""
        return self if is_wide(size) else Share()

    def run(self, size: int) -> slice:
        return slice(size * self.rank // self.ranks, size * (self.rank + 1) // self.ranks)


def read_shares(path: str, comm: Communicator, read: Callable[[Share], T]) -> T:
    """Return this rank's share of a file. If only the root sees it, that reads them one by one."""
    size = os.path.getsize(path) if os.path.isfile(path) else None

    def attempt(rank: int) -> T | Failure:
        try:
            return read(Share(rank, comm.size))
        except Failure as failure:
            return failure

    is_hidden = comm.any(size != comm.broadcast(size))
    own = comm.from_root(attempt) if is_hidden else attempt(comm.rank)
    with comm.together():
        if isinstance(own, Failure):
            raise own
        return own
