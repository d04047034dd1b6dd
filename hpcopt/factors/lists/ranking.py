"""The best items for many users come from tiles of a matrix product and a partial selection.

No more than a tile of scores exists at a time, and it stays in the cache.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpcopt.backends.ratings import RatingsBlock, grouped
from hpcopt.factors.lists import kernels
from hpcopt.parallel.threads import Threads

Array = np.ndarray
_TILE_ROWS, _TILE_SCORES = 256, 1 << 18


class ItemSets(NamedTuple):
    """Row r has the items items[starts[r]:stops[r]], by their places and in any order."""

    starts: Array
    stops: Array
    items: Array

    @staticmethod
    def of_offsets(offsets: Array, items: Array) -> ItemSets:
        offsets = offsets.astype(np.int64, copy=False)
        return ItemSets(offsets[:-1], offsets[1:], items.astype(np.int32, copy=False))

    @staticmethod
    def of_pairs(rows: Array, items: Array, n_rows: int) -> ItemSets:
        order, offsets = grouped(rows.astype(np.int32, copy=False), n_rows)
        return ItemSets.of_offsets(offsets, items[order])

    @staticmethod
    def of_block(block: RatingsBlock) -> ItemSets:
        """Return the items that a block's users have rated."""
        columns = block.columns[block.offsets[0] : block.offsets[-1]]
        items = block.needed.astype(np.int32)[columns]
        return ItemSets.of_offsets(block.offsets - block.offsets[0], items)

    def take(self, rows: Array) -> ItemSets:
        """Return the sets of some rows. The row -1 has no items."""
        starts = self.starts[rows]
        return ItemSets(starts, np.where(rows < 0, starts, self.stops[rows]), self.items)

    def pairs(self) -> tuple[Array, Array]:
        """Return the row and the item of every entry."""
        sizes = self.stops - self.starts
        rows = np.repeat(np.arange(sizes.size), sizes)
        shifts = self.starts - (np.cumsum(sizes) - sizes)
        return rows, self.items[np.arange(rows.size) + shifts[rows]]


class Queries(NamedTuple):
    """These are the vectors that want lists, with the items that each list must leave out."""

    vectors: Array
    left_out: Sequence[ItemSets] = ()

    def take(self, rows: Array) -> Queries:
        return Queries(self.vectors[rows], [sets.take(rows) for sets in self.left_out])


class Ranker:
    """A ranker lists the `targets` that have the largest inner products with a query.

    With `allowed`, a mask, it considers only those. If it has a `start`, it is a shard, whose
    targets are the run from that place on.
    """

    def __init__(
        self, targets: Array, allowed: Array | None = None, start: int | None = None
    ) -> None:
        self.is_shard, self.start = start is not None, start or 0
        if allowed is None:
            self.targets = targets
            self.places = self.columns = np.arange(len(targets), dtype=np.int32)
        else:
            self.targets = targets[allowed]
            self.places = np.flatnonzero(allowed).astype(np.int32)
            self.columns = np.full(len(targets), -1, np.int32)
            self.columns[allowed] = np.arange(self.places.size)

    def best(
        self, queries: Queries, top: int, threads: Threads | None = None
    ) -> tuple[Array, Array]:
        """Return each query's best places and their scores. A short list ends in -1 and -inf."""
        shape = len(queries.vectors), max(0, min(top, len(self.targets)))
        columns, scores = np.full(shape, -1, np.int32), np.full(shape, -np.inf)
        if scores.size == 0:
            return columns, scores
        batches = iter(range(0, len(scores), _TILE_ROWS))  # Each thread takes the next one.

        def work(_: int) -> None:
            room = np.empty(min(_TILE_SCORES, len(scores) * len(self.targets)))
            for start in batches:
                self._select(queries, slice(start, start + _TILE_ROWS), room, scores, columns)

        if threads and len(scores) > _TILE_ROWS:
            threads.map(work, range(threads.lanes))
        else:
            work(0)
        return np.where(columns < 0, -1, self.start + self.places[columns]), scores

    def _select(
        self, queries: Queries, rows: slice, room: Array, scores: Array, columns: Array
    ) -> None:
        """Fill these rows of `scores` and `columns`, with `room` for one tile."""
        vectors = queries.vectors[rows]
        width = room.size // len(vectors)
        for first in range(0, len(self.targets), width):
            targets = self.targets[first : first + width]
            tile = room[: len(vectors) * len(targets)].reshape(len(vectors), len(targets))
            np.matmul(vectors, targets.T, out=tile)
            for sets in queries.left_out:
                spans = sets.starts[rows], sets.stops[rows]
                kernels.leave_out(tile, first, *spans, sets.items, self.start, self.columns)
            kernels.keep_best(tile, first, scores[rows], columns[rows])
        kernels.sort_heaps(scores[rows], columns[rows])


class Lists(NamedTuple):
    """Lists have one entry for each listed item, by user and best first.

    `pandas.DataFrame(lists._asdict())` makes a table of them.
    """

    user: Array
    rank: Array  # from 1
    item: Array
    score: Array

    @staticmethod
    def of(owners: Array, ids_at: Callable[[Array], Array], places: Array, scores: Array) -> Lists:
        """Name the entries that `Ranker.best` has found. `owners` has an id for each row."""
        rows, ranks = np.nonzero(places >= 0)
        return Lists(owners[rows], ranks + 1, ids_at(places[rows, ranks]), scores[rows, ranks])
