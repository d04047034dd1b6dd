"""This module holds ratings in the memory of the MPI ranks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hpcopt.backends.ratings import (
    ROW_COST,
    SIDES,
    USERS,
    Ratings,
    RatingsBlock,
    RatingsIndex,
    Triples,
    aligned_table,
    tally,
)
from hpcopt.errors import InputError
from hpcopt.io.ratings.numbering import number_ids
from hpcopt.io.ratings.pairs import Pairs
from hpcopt.parallel.routes import Route
from hpcopt.parallel.threads import Workers

Array = np.ndarray
# A rank's block is cut into more parts than it has threads, so that none waits long for another.
_MOST_PARTS_PER_THREAD = 16
_RATINGS_PER_PART = 1 << 17


class MpiRatings(Ratings):
    """Each rank owns a run of the users and a run of the items, with their ratings."""

    def __init__(self, name: str, runs: list[Pairs], workers: Workers, adds_up: bool) -> None:
        """Send each of `runs`, which is emptied, to the owners of its user and its item."""
        comm, threads = workers
        self.name = name
        self.workers = workers
        self.blocks = self._pack(runs, adds_up)
        self.rows = [block.rows for block in self.blocks]
        self.counts = [np.diff(block.offsets) for block in self.blocks]
        self._routes = [
            Route(comm, self.blocks[side].needed, self.index.cuts[1 - side]) for side in SIDES
        ]
        self._parts = []
        for block in self.blocks:
            per_thread = 1 + block.ratings.size // (threads.count * _RATINGS_PER_PART)
            self._parts.append(block.cut(threads.count * min(per_thread, _MOST_PARTS_PER_THREAD)))
        self._describe(comm.sum(self.blocks[USERS].facts()), adds_up)

    def map(
        self,
        side: int,
        task: Callable[..., Any],
        own: list[Array],
        others: list[Array],
        *arguments: Any,
    ) -> list[Any]:
        fetched = [self._fetch(side, table) for table in others]
        first = self.rows[side].start
        parts = self._parts[side]
        results: list[Any] = [None] * len(parts)
        numbers = iter(range(len(parts)))  # The threads share it, and each takes the next part.

        def work(_: int) -> None:
            for number in numbers:
                block = parts[number]
                rows = slice(block.rows.start - first, block.rows.stop - first)
                results[number] = task(block, [table[rows] for table in own], fetched, *arguments)

        self.workers.threads.map(work, range(self.workers.threads.lanes))
        return results

    def fill(
        self,
        side: int,
        task: Callable[..., Any],
        out: Array,
        own: list[Array],
        others: list[Array],
        *arguments: Any,
    ) -> list[Any]:
        def fill_in_place(block: RatingsBlock, tables: list[Array], fetched: list[Array]) -> Any:
            return task(block, tables[0], tables[1:], fetched, *arguments)

        return self.map(side, fill_in_place, [out, *own], others)

    def _numbered(self, runs: list[Pairs]) -> Triples:
        """Set the index, and return this rank's ratings with places for their ids."""
        comm = self.workers.comm
        if comm.size == 1:
            self.index = RatingsIndex.of(self.name, [tally(runs)], 1)
            return self.index.numbered(runs)
        numberings = [number_ids(counts, comm, ROW_COST) for counts in tally(runs)]
        ids, cuts, places = zip(*numberings, strict=True)
        self.index = RatingsIndex(list(ids), list(cuts))
        if not all(self.index.sizes):
            raise InputError(f"{self.name}: has no ratings.")
        return self.index.numbered(runs, places)

    def _pack(self, runs: list[Pairs], adds_up: bool) -> list[RatingsBlock]:
        """Return this rank's block of users and its block of items."""
        comm, threads = self.workers
        triples = self._numbered(runs)
        index = self.index
        if comm.size == 1:
            return threads.map(
                lambda side: RatingsBlock.of(triples, side, index, 0, adds_up), SIDES
            )
        blocks = []
        for side in SIDES:
            users, items, ratings = (
                np.concatenate(comm.deal(column)) for column in index.dealt(triples, side)
            )
            triples = users, items, ratings
            blocks.append(RatingsBlock.of(triples, side, index, comm.rank, adds_up))
        return blocks

    def _fetch(self, side: int, table: Array) -> Array:
        """Return the other side's rows that this rank's block needs, given those that it owns."""
        comm = self.workers.comm
        if comm.size == 1:  # It needs them all, and counts the round that ranks would take.
            comm.counters.broadcasts += 1
            comm.counters.rounds += 1
            return table
        out = aligned_table(self.blocks[side].needed.size, table.shape[1], table.dtype)
        return self._routes[side].fetch(table, out)
