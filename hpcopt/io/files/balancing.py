"""This module evens out the rows among the ranks, after they have read whole files."""

from __future__ import annotations

import pickle

import numpy as np

from hpcopt.io.rows import Rows
from hpcopt.parallel.communicator import Communicator

_TOLERATED = 1.1  # the largest share, over the mean
_WORTH_MOVING = 1 << 12  # entries


def balanced(blocks: list[Rows], comm: Communicator) -> list[Rows]:
    """Return an even share of one round's rows, keeping their order. `blocks` may be emptied."""
    works = np.array(comm.gather(sum(int(block.work()[-1]) for block in blocks)))
    if works.max() <= _TOLERATED * works.mean() + _WORTH_MOVING:
        return blocks
    bounds = np.arange(comm.size + 1) * works.sum() // comm.size
    before = works[: comm.rank].sum()
    received: list[list[Rows]] = [[] for _ in range(comm.size)]
    for _ in range(max(comm.gather(len(blocks)))):  # One block at a time bounds the memory.
        outgoing = [np.empty(0, np.uint8)] * comm.size
        if blocks:
            block = blocks.pop(0)
            work = before + block.work()
            cuts = np.searchsorted(work[:-1], bounds)
            before = work[-1]
            for rank in np.flatnonzero(np.diff(cuts)).tolist():
                rows = block.take(np.arange(cuts[rank], cuts[rank + 1]))
                outgoing[rank] = np.frombuffer(pickle.dumps(rows), np.uint8)
        for rank, message in enumerate(comm.deal(outgoing)):
            if message.size:
                received[rank].append(pickle.loads(message.data))
    return [block for theirs in received for block in theirs]
