"""Ratings are partitioned twice, by user and by item, in the same way on every back end."""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hpcopt.backends import ratings_kernels
from hpcopt.errors import InputError
from hpcopt.io.ratings.pairs import Ids, Pairs, places_in
from hpcopt.matrices import grouping_kernels
from hpcopt.matrices.column_index import distinct
from hpcopt.parallel.threads import Workers

Array = np.ndarray
USERS, ITEMS = SIDES = 0, 1
Triples = tuple[Array, Array, Array]  # users, items, ratings
ROW_COST = 20  # A row takes about as long as this many ratings.
_CACHE_LINE = 64
log = logging.getLogger(__name__)


class RatingsIndex(NamedTuple):
    """The index holds, for each side, the ids and where each partition's run of them begins."""

    ids: list[Ids]  # those of this rank's `Ratings.rows`
    cuts: list[Array]

    @property
    def sizes(self) -> list[int]:
        """Return how many users and how many items there are on all ranks."""
        return [int(cuts[-1]) for cuts in self.cuts]

    @staticmethod
    def of(source: str, shares: Sequence[list[Counter[str]]], parts: int) -> RatingsIndex:
        """Build the index from each share's `tally`. The runs are balanced by their ratings."""
        index = RatingsIndex([], [])
        for side in SIDES:
            counts: Counter[str] = Counter()
            for share in shares:
                counts.update(share[side])
            if not counts:
                raise InputError(f"{source}: has no ratings.")
            ids = Ids.sorted(counts)
            work = np.array([counts[text] for text in ids.texts]) + ROW_COST
            index.ids.append(ids)
            index.cuts.append(even_cuts(work, parts))
        return index

    def numbered(self, runs: list[Pairs], places: Sequence[dict[str, int]] = ()) -> Triples:
        """Return the runs with places for their ids, and empty `runs` to free its memory.

        An index that has only some of the ids needs their `places`. No rating counts as 1.
        """
        size = sum(run.ratings.size for run in runs)
        triples = np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size)
        start = 0
        while runs:
            run = runs.pop(0)
            rows = slice(start, start + run.ratings.size)
            for side in SIDES:
                coded = run.side(side)
                found = (
                    places_in(places[side], coded.texts)
                    if places
                    else self.ids[side].find(coded.texts)
                )
                ratings_kernels.look_up(found, coded.codes, triples[side][rows])
            triples[2][rows] = run.ratings
            start = rows.stop
        triples[2][np.isnan(triples[2])] = 1.0
        return triples

    def dealt(self, triples: Triples, side: int) -> Iterable[list[Array]]:
        """Yield each of the three columns, cut up for the partitions that own that side's ids."""
        cuts = self.cuts[side]
        owners = np.searchsorted(cuts[1:], triples[side], "right").astype(np.int32)
        order, offsets = grouped(owners, cuts.size - 1)
        return (np.split(column[order], offsets[1:-1]) for column in triples)


def tally(runs: Sequence[Pairs]) -> list[Counter[str]]:
    """Count the ratings of each user and of each item."""
    counts: list[Counter[str]] = [Counter(), Counter()]
    for run in runs:
        counts[USERS].update(run.users.counts())
        counts[ITEMS].update(run.items.counts())
    return counts


def even_cuts(work: Array, parts: int) -> Array:
    """Return where to cut a sequence so that its parts have about equal sums of `work`."""
    sums = np.concatenate([[0], np.cumsum(work)])
    cuts = np.searchsorted(sums, sums[-1] * np.arange(parts + 1) / parts)
    return np.append(cuts[:-1], work.size)


def grouped(keys: Array, count: int) -> tuple[Array, Array]:
    """Return the stable order of keys below `count`, and where each key's run begins."""
    offsets = np.concatenate([[0], np.cumsum(np.bincount(keys, minlength=count))])
    order = np.empty(keys.size, np.int32 if keys.size < 1 << 31 else np.int64)
    grouping_kernels.counting_order(keys, offsets.copy(), order)
    return order, offsets


def aligned_table(rows: int, width: int, dtype: np.dtype) -> Array:
    """Return an empty table that begins on a cache line, so that a row spans as few as it can."""
    size = rows * width * dtype.itemsize
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(rows, width)


class RatingsBlock(NamedTuple):
    """A block holds the ratings of a run of users, or of items, as CSR rows with sorted columns."""

    first: int
    offsets: Array
    columns: Array  # places in `needed`
    ratings: Array
    needed: Array  # the other side's rows that occur here, ascending
    repeats: int  # lines that repeated a pair

    @staticmethod
    def of(
        triples: Triples, side: int, index: RatingsIndex, part: int, adds_up: bool
    ) -> RatingsBlock:
        """Pack a partition's ratings. A repeated pair gets its mean, or its sum if `adds_up`."""
        first, last = index.cuts[side][part : part + 2].tolist()
        return RatingsBlock.packed(
            rows=triples[side],
            columns=triples[1 - side],
            ratings=triples[2],
            own=range(first, last),
            n_columns=index.sizes[1 - side],
            adds_up=adds_up,
        )

    @staticmethod
    def packed(
        *, rows: Array, columns: Array, ratings: Array, own: range, n_columns: int, adds_up: bool
    ) -> RatingsBlock:
        """Pack ratings whose rows all lie in `own`, and whose columns are below `n_columns`."""
        occurring = None
        if n_columns > columns.size:  # Tables with a place for each column would dwarf the block.
            occurring = distinct(columns).astype(np.int64)
            columns = np.searchsorted(occurring, columns).astype(np.int32)
            n_columns = occurring.size
        offsets, column_counts = np.zeros(len(own) + 1, np.int64), np.zeros(n_columns, np.int64)
        is_ordered = ratings_kernels.count(rows, own.start, columns, offsets[1:], column_counts)
        np.cumsum(offsets, out=offsets)
        if not is_ordered:
            order, _ = grouped(columns, n_columns)
            rows, columns, ratings = rows[order], columns[order], ratings[order]
        places = (np.cumsum(column_counts > 0) - 1).astype(np.uint32)
        packed_columns, packed_ratings = np.empty(rows.size, np.uint32), np.empty(rows.size)
        ratings_kernels.scatter(
            rows,
            own.start,
            columns,
            ratings,
            places,
            offsets.copy(),
            packed_columns,
            packed_ratings,
        )
        size = rows.size
        if not is_ordered:
            size = ratings_kernels.merge_repeats(offsets, packed_columns, packed_ratings, adds_up)
        return RatingsBlock(
            first=own.start,
            offsets=offsets,
            columns=packed_columns[:size],
            ratings=packed_ratings[:size],
            needed=np.flatnonzero(column_counts) if occurring is None else occurring,
            repeats=rows.size - size,
        )

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + self.offsets.size - 1)

    @property
    def csr(self) -> tuple[Array, Array, Array]:
        return self.offsets, self.columns, self.ratings

    def cut(self, parts: int) -> list[RatingsBlock]:
        """Return blocks of about equal work, which share this one's arrays."""
        cuts = even_cuts(np.diff(self.offsets) + ROW_COST, parts).tolist()
        return [
            self._replace(first=self.first + start, offsets=self.offsets[start : stop + 1])
            for start, stop in pairwise(cuts)
        ]

    def facts(self) -> Array:
        """Return the ratings' count, sum and sum of squares, and the count of repeats."""
        return np.array(
            [self.ratings.size, self.ratings.sum(), self.ratings @ self.ratings, self.repeats]
        )


class Ratings(ABC):
    """Ratings are held twice by a back end, in blocks by user and in blocks by item.

    Each list has the users' entry and then the items'.
    """

    name: str
    workers: Workers
    index: RatingsIndex
    rows: list[slice]  # the users and items whose vectors this rank owns
    counts: list[Array]  # how many ratings each of those has
    blocks: list[RatingsBlock]  # this rank's, if the back end is resident

    def __str__(self) -> str:
        users, items = self.index.sizes
        return f"{self.size:,} ratings, {users:,} users, {items:,} items"

    @abstractmethod
    def map(
        self,
        side: int,
        task: Callable[..., Any],
        own: list[Array],
        others: list[Array],
        *arguments: Any,
    ) -> list[Any]:
        """Return `task(block, its rows of own, the needed rows of others, *arguments)` by block.

        The tables come in as this rank's rows, and the results are those of this rank's blocks.
        """

    def fill(
        self,
        side: int,
        task: Callable[..., Any],
        out: Array,
        own: list[Array],
        others: list[Array],
        *arguments: Any,
    ) -> list[Any]:
        """Like `map`, for a `task(block, out, own, others, *arguments)` that fills its rows of out.

        `out` has the shape and type of `own[0]`. A resident back end fills it in place.
        """
        found = self.map(side, partial(_fill_new_rows, task), own, others, *arguments)
        np.concatenate([rows for rows, _ in found], out=out)
        return [result for _, result in found]

    def _describe(self, facts: Array, adds_up: bool) -> None:
        """Set the size, mean and deviation from the sum of all blocks' `facts`."""
        count, total, squares, repeats = facts
        self.size = int(count)
        self.mean = float(total / count)
        self.deviation = max(0.0, squares / count - self.mean**2) ** 0.5
        if repeats:
            rule = "sum" if adds_up else "mean"
            log.warning(
                f"{self.name}: {repeats:,.0f} line(s) repeat a pair, "
                f"which gets the {rule} of its ratings"
            )


def _fill_new_rows(
    task: Callable[..., Any],
    block: RatingsBlock,
    own: list[Array],
    others: list[Array],
    *arguments: Any,
) -> tuple[Array, Any]:
    out = np.empty_like(own[0])
    return out, task(block, out, own, others, *arguments)
