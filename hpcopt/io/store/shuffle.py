"""Shuffling rows in bounded memory, through a temporary store.

Each run of rows is shuffled and stored. Output run k is then the k-th slice of every stored run,
shuffled again, so any stretch of the output is a fair sample of the whole.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from itertools import pairwise

import h5py
import numpy as np

from hpcopt.io.options import LabelRule
from hpcopt.io.rows import Rows, row_blocks
from hpcopt.io.store.reader import Store
from hpcopt.io.store.writer import write_store

RUN_ENTRIES = 1 << 23


def shuffled(blocks: Iterable[Rows], source: str, folder: str, seed: int) -> Iterator[Rows]:
    rng, ends = np.random.default_rng(seed), [0]

    def mixed(parts: list[Rows]) -> Iterator[Rows]:
        run = Rows.stack(parts)
        parts.clear()
        order = rng.permutation(len(run))
        for start, stop in row_blocks(run.work()):
            yield run.take(order[start:stop])

    def runs() -> Iterator[Rows]:
        waiting, entries = [], 0
        for block in blocks:
            waiting.append(block)
            entries += int(block.work()[-1])
            if entries >= RUN_ENTRIES:
                ends.append(ends[-1] + sum(map(len, waiting)))
                yield from mixed(waiting)
                entries = 0
        if waiting:
            ends.append(ends[-1] + sum(map(len, waiting)))
            yield from mixed(waiting)

    with tempfile.TemporaryFile(dir=folder) as scratch:
        write_store(scratch, runs(), source)
        with h5py.File(scratch, "r") as file:
            store, count = Store(source, file, LabelRule.OPTIONAL), len(ends) - 1
            for k in range(count):
                cuts = [
                    (a + (b - a) * k // count, a + (b - a) * (k + 1) // count)
                    for a, b in pairwise(ends)
                ]
                if parts := [block for cut in cuts for block in store.between(*cut)]:
                    yield from mixed(parts)
