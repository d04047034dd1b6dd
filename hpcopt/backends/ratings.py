"""Ratings are partitioned twice, by user and by item, in the same way on every back end."""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.io.ratings.pairs import Ids, Pairs
from hpcopt.matrices import grouping_kernels
from hpcopt.parallel.threads import Workers

Array = np.ndarray
USERS, ITEMS = SIDES = 0, 1
Triples = tuple[Array, Array, Array]  # users, items, ratings
_ROW_COST = 20  # A row takes about as long as this many ratings.
log = logging.getLogger(__name__)


class RatingsIndex(NamedTuple):
    """For each side: the ids, and where each part's run of them begins."""

    ids: list[Ids]
    cuts: list[Array]

    @staticmethod
    def of(source: str, shares: Sequence[list[Counter[str]]], parts: int) -> RatingsIndex:
        """From each share's `tally`. The runs are balanced by their ratings."""
        index = RatingsIndex([], [])
        for side in SIDES:
            counts: Counter[str] = Counter()
            for share in shares:
                counts.update(share[side])
            if not counts:
                raise InputError(f"{source}: has no ratings.")
            index.ids.append(ids := Ids.sorted(counts))
            index.cuts.append(
                even_cuts(np.array([counts[text] for text in ids.texts]) + _ROW_COST, parts)
            )
        return index

    def numbered(self, runs: list[Pairs]) -> Triples:
        """Empties `runs`. A pair without a rating counts as 1."""
        columns: list[list[Array]] = [[np.empty(0, kind)] for kind in (np.int32, np.int32, float)]
        while runs:
            run = runs.pop(0)
            for side in SIDES:
                columns[side].append(run.side(side).places_in(self.ids[side]))
            columns[2].append(np.nan_to_num(run.ratings, nan=1.0))
        users, items, ratings = (np.concatenate(columns.pop(0)) for _ in range(3))
        return users, items, ratings

    def dealt(self, triples: Triples, side: int) -> Iterable[list[Array]]:
        """Each of the three columns, cut up for the parts that own that side's ids."""
        cuts = self.cuts[side]
        owners = np.repeat(np.arange(cuts.size - 1, dtype=np.int32), np.diff(cuts))[triples[side]]
        order, offsets = grouped(owners, cuts.size - 1)
        return (np.split(column[order], offsets[1:-1]) for column in triples)


def tally(runs: Sequence[Pairs]) -> list[Counter[str]]:
    counts: list[Counter[str]] = [Counter(), Counter()]
    for run in runs:
        counts[USERS].update(run.users.counts())
        counts[ITEMS].update(run.items.counts())
    return counts


def even_cuts(work: Array, parts: int) -> Array:
    sums = np.concatenate([[0], np.cumsum(work)])
    cuts = np.searchsorted(sums, sums[-1] * np.arange(parts + 1) / parts)
    return np.append(cuts[:-1], work.size)


def grouped(keys: Array, count: int) -> tuple[Array, Array]:
    """The stable order of keys below `count`, and where each key's run begins."""
    offsets = np.concatenate([[0], np.cumsum(np.bincount(keys, minlength=count))])
    order = np.empty(keys.size, np.int32 if keys.size < 1 << 31 else np.int64)
    grouping_kernels.counting_order(keys, offsets.copy(), order)
    return order, offsets


class RatingsBlock(NamedTuple):
    """The ratings of a run of users, or of items, as CSR rows in the order of the other side."""

    first: int
    offsets: Array
    columns: Array  # places in `needed`
    ratings: Array
    needed: Array  # the other side's rows that occur here, ascending
    repeats: int

    @staticmethod
    def of(
        triples: Triples, side: int, index: RatingsIndex, part: int, adds_up: bool
    ) -> RatingsBlock:
        """A repeated pair gets the mean of its ratings or, if `adds_up`, their sum."""
        first, last = index.cuts[side][part : part + 2].tolist()
        order, by_column = grouped(triples[1 - side], len(index.ids[1 - side]))
        again, offsets = grouped(triples[side][order] - np.int32(first), last - first)
        order = order[again]
        columns, ratings = triples[1 - side][order], triples[2][order]
        is_new = np.ones(order.size + 1, bool)
        is_new[1:-1] = columns[1:] != columns[:-1]
        is_new[offsets] = True
        if repeats := int(is_new.size - np.count_nonzero(is_new)):
            starts = np.flatnonzero(is_new)
            ratings = np.add.reduceat(ratings, starts[:-1]) / (1 if adds_up else np.diff(starts))
            columns, offsets = columns[starts[:-1]], np.searchsorted(starts, offsets)
        occurs = np.diff(by_column) > 0
        places = (np.cumsum(occurs) - 1).astype(np.uint32)
        return RatingsBlock(
            first, offsets, places[columns], ratings, np.flatnonzero(occurs), repeats
        )

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + self.offsets.size - 1)

    def cut(self, parts: int) -> list[RatingsBlock]:
        cuts = even_cuts(np.diff(self.offsets) + _ROW_COST, parts).tolist()
        return [
            self._replace(first=self.first + a, offsets=self.offsets[a : b + 1])
            for a, b in pairwise(cuts)
        ]

    def facts(self) -> Array:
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
        users, items = map(len, self.index.ids)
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

    def _describe(self, facts: Array, adds_up: bool) -> None:
        """Set the size, mean and deviation from the sum of all blocks' `facts`."""
        count, total, squares, repeats = facts
        self.size, self.mean = int(count), float(total / count)
        self.deviation = max(0.0, squares / count - self.mean**2) ** 0.5
        if repeats:
            rule = "sum" if adds_up else "mean"
            log.warning(
                f"{self.name}: {repeats:,.0f} line(s) repeat a pair, "
                f"which gets the {rule} of its ratings"
            )
