"""This module shuffles rows in bounded memory, through a temporary file.

Each run of rows is shuffled and put aside. Output run k is then the k-th slice of every such run,
shuffled again, so any stretch of the output is a fair sample of the whole.
"""

from __future__ import annotations

import math
import pickle
import tempfile
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from hpcopt.io.rows import Rows, row_blocks

RUN_ENTRIES = 1 << 23


def shuffled(blocks: Iterable[Rows], work: int, folder: str, seed: int) -> Iterator[Rows]:
    """Yield the rows in random order. `work` is about the sum of the blocks' own.

    The order depends on the rows and the seed, and not on how the rows were cut into blocks.
    """
    rng, count = np.random.default_rng(seed), max(1, math.ceil(work / RUN_ENTRIES))
    slices: list[list[int]] = [[] for _ in range(count)]  # where each output run's are in the file
    with tempfile.TemporaryFile(dir=folder) as scratch:
        for run in _runs(blocks):
            order = rng.permutation(len(run))
            cuts = pairwise(len(run) * k // count for k in range(count + 1))
            for offsets, (start, stop) in zip(slices, cuts, strict=True):
                if start < stop:
                    offsets.append(scratch.tell())
                    pickle.dump(run.take(order[start:stop]), scratch)
        for offsets in filter(None, slices):
            parts = []
            for offset in offsets:
                scratch.seek(offset)
                parts.append(pickle.load(scratch))
            run = Rows.stack(parts)
            parts.clear()
            order = rng.permutation(len(run))
            for start, stop in row_blocks(run.work()):
                yield run.take(order[start:stop])


def _runs(blocks: Iterable[Rows]) -> Iterator[Rows]:
    """Regroup blocks into runs, each of which ends with the row that brings it to RUN_ENTRIES."""
    waiting: list[Rows] = []
    room = RUN_ENTRIES
    for block in blocks:
        while (work := block.work())[-1] >= room:
            cut = int(np.searchsorted(work, room))
            run, waiting, room = Rows.stack([*waiting, block[:cut]]), [], RUN_ENTRIES
            yield run
            block = block[cut:]
        if len(block):
            waiting.append(block)
            room -= int(work[-1])
    if waiting:
        yield Rows.stack(waiting)
