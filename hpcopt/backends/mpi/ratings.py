"""Ratings in the memory of the MPI ranks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hpcopt.backends.ratings import SIDES, USERS, Ratings, RatingsBlock, RatingsIndex, tally
from hpcopt.io.ratings.pairs import Pairs
from hpcopt.parallel.routes import Route
from hpcopt.parallel.threads import Workers

Array = np.ndarray


class MpiRatings(Ratings):
    """Each rank owns a run of the users and a run of the items, with their ratings."""

    def __init__(self, name: str, runs: list[Pairs], workers: Workers, adds_up: bool) -> None:
        """Send each of `runs`, which is emptied, to the owners of its user and its item."""
        comm = workers.comm
        self.name, self.workers = name, workers
        self.index = index = RatingsIndex.of(name, comm.gather(tally(runs)), comm.size)
        self.blocks, self._routes = [], []
        triples = index.numbered(runs)
        for side in SIDES:
            users, items, ratings = (
                np.concatenate(comm.deal(column)) for column in index.dealt(triples, side)
            )
            triples = users, items, ratings
            block = RatingsBlock.of(triples, side, index, comm.rank, adds_up)
            self.blocks.append(block)
            self._routes.append(Route(comm, block.needed, index.cuts[1 - side]))
        self.rows = [block.rows for block in self.blocks]
        self.counts = [np.diff(block.offsets) for block in self.blocks]
        self._parts = [block.cut(workers.threads.count) for block in self.blocks]
        self._describe(comm.sum(self.blocks[USERS].facts()), adds_up)

    def map(
        self,
        side: int,
        task: Callable[..., Any],
        own: list[Array],
        others: list[Array],
        *arguments: Any,
    ) -> list[Any]:
        fetched = [self._routes[side].fetch(table) for table in others]
        first = self.rows[side].start

        def run(block: RatingsBlock) -> Any:
            rows = slice(block.rows.start - first, block.rows.stop - first)
            return task(block, [table[rows] for table in own], fetched, *arguments)

        return self.workers.threads.map(run, self._parts[side])
