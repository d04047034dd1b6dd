"""Packing cuts a rank's rows into one partition for each thread."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcopt.backends.columns import FEW, Columns, ids_in_use, is_dense
from hpcopt.backends.interface import Packing
from hpcopt.backends.mpi.columns import first_entries, plan_columns
from hpcopt.backends.mpi.spaces import space_for
from hpcopt.backends.partitions import Partitions
from hpcopt.io.rows import Rows
from hpcopt.io.shape import Shape
from hpcopt.parallel.shares import NARROW
from hpcopt.parallel.space import Sharding, Space
from hpcopt.parallel.threads import Workers

_MIN_THREAD_ENTRIES = 1 << 17  # Less work than this is done before another thread wakes.


@dataclass(frozen=True)
class MpiPacked:
    """A packed data set is one rank's partitions, with their columns. See `Packed`."""

    own: list[Any]
    columns: Columns
    workers: Workers

    def space(self, sharding: Sharding, n_outputs: int) -> Space:
        return space_for(self.workers, self.columns, sharding, n_outputs)

    def partitions(self, space: Space) -> Partitions:
        return Partitions(self.own, len(self.own) * self.workers.comm.size, space)


def pack(
    blocks: list[Rows], shape: Shape, workers: Workers, packing: Packing, may_shard: bool
) -> MpiPacked:
    """Pack a rank's blocks, emptying the list so that no row is held twice for long."""
    comm, threads = workers
    ids = packing.ids(ids_in_use(blocks, threads))
    may_reorder = packing.may_reorder and shape.features > FEW and not is_dense(shape, FEW)
    sample = first_entries(blocks) if may_reorder else None
    shard = may_shard and not is_dense(shape, NARROW)
    columns = plan_columns(ids, comm, shard=shard, sample=sample)
    packer = packing.packer(columns, shape)

    work = shape.nonzeros * packing.n_outputs // comm.size
    count = max(1, min(threads.count, work // _MIN_THREAD_ENTRIES))
    shares = _split_evenly(blocks, count)
    own = threads.map(lambda k: packer.partition(comm.rank * count + k, shares[k]), range(count))
    return MpiPacked(own, columns, workers)


def _split_evenly(blocks: list[Rows], parts: int) -> list[deque[Rows]]:
    """Move the blocks into `parts` runs of consecutive rows, each with about the same work."""
    waiting = deque(blocks)
    blocks.clear()
    work_per_share = sum(int(block.work()[-1]) for block in waiting) / parts
    shares: list[deque[Rows]] = [deque() for _ in range(parts - 1)]
    for share in shares:
        room = work_per_share
        while waiting and room > 0:
            block = waiting.popleft()
            cut = int(np.searchsorted(block.work(), room))
            room -= block.work()[-1]
            if cut < len(block):
                waiting.appendleft(block[cut:])
                block = block[:cut]
            share.append(block)
    return [*shares, waiting]
