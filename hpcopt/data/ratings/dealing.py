"""Dealing ratings out twice, by user and by item, and the routes that factors then travel."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hpcopt.data.ratings.pairs import Ids, Pairs
from hpcopt.errors import InputError
from hpcopt.kernels import grouping
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Team

Array = np.ndarray
USERS, ITEMS = SIDES = 0, 1
Triples = tuple[Array, Array, Array]  # users, items, ratings
_ROW_COST = 20  # A row takes about as long as this many ratings.
log = logging.getLogger(__name__)


class Census(NamedTuple):
    """For each side: the ids, and where each part's run of them begins."""

    ids: list[Ids]
    cuts: list[Array]

    @staticmethod
    def of(source: str, shares: Sequence[list[Counter[str]]], parts: int) -> Census:
        """From each share's `tally`. The runs are balanced by their ratings."""
        census = Census([], [])
        for side in SIDES:
            counts: Counter[str] = Counter()
            for share in shares:
                counts.update(share[side])
            if not counts:
                raise InputError(f"{source}: has no ratings.")
            census.ids.append(ids := Ids.sorted(counts))
            census.cuts.append(
                even_cuts(np.array([counts[text] for text in ids.texts]) + _ROW_COST, parts)
            )
        return census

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
    grouping.counting_order(keys, offsets.copy(), order)
    return order, offsets


class Sheet(NamedTuple):
    """The ratings of a run of users, or of items, as CSR rows in the order of the other side."""

    first: int
    offsets: Array
    columns: Array  # places in `needed`
    ratings: Array
    needed: Array  # the other side's rows that occur here, ascending
    repeats: int

    @staticmethod
    def of(triples: Triples, side: int, census: Census, part: int, adds_up: bool) -> Sheet:
        """A repeated pair gets the mean of its ratings or, if `adds_up`, their sum."""
        first, last = census.cuts[side][part : part + 2].tolist()
        order, by_column = grouped(triples[1 - side], len(census.ids[1 - side]))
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
        return Sheet(first, offsets, places[columns], ratings, np.flatnonzero(occurs), repeats)

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + self.offsets.size - 1)

    def cut(self, parts: int) -> list[Sheet]:
        cuts = even_cuts(np.diff(self.offsets) + _ROW_COST, parts).tolist()
        return [
            self._replace(first=self.first + a, offsets=self.offsets[a : b + 1])
            for a, b in pairwise(cuts)
        ]

    def facts(self) -> Array:
        return np.array(
            [self.ratings.size, self.ratings.sum(), self.ratings @ self.ratings, self.repeats]
        )


class Route:
    """Brings a rank the rows of a sharded table that it needs, and no others."""

    def __init__(self, comm: Communicator, needed: Array, cuts: Array) -> None:
        self.comm, self.ends = comm, np.searchsorted(needed, cuts[1:])
        self.lent = [rows - cuts[comm.rank] for rows in comm.deal(np.split(needed, self.ends[:-1]))]

    def fetch(self, own: Array) -> Array:
        self.comm.counters.broadcasts += 1
        table = np.empty((self.ends[-1], own.shape[1]))
        self.comm.exchange([own[rows] for rows in self.lent], np.split(table, self.ends[:-1]))
        return table

    def add_back(self, table: Array, own: Array) -> None:
        self.comm.counters.reductions += 1
        incoming = [np.empty((rows.size, own.shape[1])) for rows in self.lent]
        self.comm.exchange(np.split(table, self.ends[:-1]), incoming)
        for rows, message in zip(self.lent, incoming, strict=True):
            own[rows] += message


class Ratings:
    """On MPI ranks. Each owns a run of the users and a run of the items, with their ratings."""

    def __init__(self, name: str, runs: list[Pairs], team: Team, adds_up: bool) -> None:
        comm = team.comm
        self.name, self.team = name, team
        self.census = census = Census.of(name, comm.gather(tally(runs)), comm.size)
        triples, self.sheets, self.routes = census.numbered(runs), [], []
        for side in SIDES:
            users, items, ratings = (
                np.concatenate(comm.deal(c)) for c in census.dealt(triples, side)
            )
            triples = users, items, ratings
            self.sheets.append(sheet := Sheet.of(triples, side, census, comm.rank, adds_up))
            self.routes.append(Route(comm, sheet.needed, census.cuts[1 - side]))
        self.rows = [sheet.rows for sheet in self.sheets]
        self.counts = [np.diff(sheet.offsets) for sheet in self.sheets]
        self._parts = [sheet.cut(team.threads.count) for sheet in self.sheets]
        self._describe(comm.sum(self.sheets[USERS].facts()), adds_up)

    def __str__(self) -> str:
        users, items = map(len, self.census.ids)
        return f"{self.size:,} ratings, {users:,} users, {items:,} items"

    def map(
        self,
        side: int,
        task: Callable[..., Any],
        own: list[Array],
        others: list[Array],
        *arguments: Any,
    ) -> list[Any]:
        """The results of `task(sheet, its rows of own, the needed rows of others, *arguments)`.

        The tables come in as this rank's rows, and the results are those of this rank's sheets.
        """
        fetched, first = [self.routes[side].fetch(table) for table in others], self.rows[side].start

        def run(sheet: Sheet) -> Any:
            rows = slice(sheet.rows.start - first, sheet.rows.stop - first)
            return task(sheet, [table[rows] for table in own], fetched, *arguments)

        return self.team.threads.map(run, self._parts[side])

    def _describe(self, facts: Array, adds_up: bool) -> None:
        self.size, self.mean = int(facts[0]), float(facts[1] / facts[0])
        self.deviation = max(0.0, facts[2] / facts[0] - self.mean**2) ** 0.5
        if facts[3]:
            rule = "sum" if adds_up else "mean"
            log.warning(
                f"{self.name}: {facts[3]:,.0f} line(s) repeat a pair, "
                f"which gets the {rule} of its ratings"
            )
