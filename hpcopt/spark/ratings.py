"""Ratings in the executors' hands. The driver holds the factors, and broadcasts them."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from hpcopt.data.options import ReadOptions
from hpcopt.data.ratings.dealing import SIDES, Census, Ratings, Sheet, tally
from hpcopt.data.ratings.pairs import Pairs
from hpcopt.data.ratings.reading import read_part
from hpcopt.errors import InputError
from hpcopt.parallel.threads import Team
from hpcopt.spark.dataset import visible_files
from hpcopt.spark.session import spark_failures
from hpcopt.spark.shards import Shards

Array = np.ndarray


def read_on_executors(
    context: Any,
    source: str,
    options: ReadOptions,
    count: int,
    holdout: float | None,
    team: Team,
    adds_up: bool,
) -> tuple[Ratings, list[Pairs]]:
    """Also returns the held-out pairs, which the driver keeps."""
    read = partial(_read, visible_files(source), options, count, holdout)
    with spark_failures("Spark failed"):
        parts = context.parallelize(range(count), count).map(read).cache()
        found = parts.map(_survey).collect()
        for error in filter(lambda share: isinstance(share, InputError), found):
            raise error
        census = Census.of(source, [counts for counts, _ in found], count)
        dealt = parts.flatMap(partial(_deal, shared := context.broadcast(census)))
        shards = Shards(dealt.partitionBy(count, int), partial(_sheets, shared, adds_up))
    return SparkRatings(source, census, shards, team, adds_up), [
        run for _, held in found for run in held
    ]


class SparkRatings(Ratings):
    def __init__(
        self, name: str, census: Census, shards: Shards, team: Team, adds_up: bool
    ) -> None:
        self.name, self.census, self.shards, self.team = name, census, shards, team
        self.rows = [slice(0, len(ids)) for ids in census.ids]
        found = sorted(shards.gather(_facts), key=operator.itemgetter(0))
        self.counts = [np.concatenate([counts[side] for _, counts, _ in found]) for side in SIDES]
        self._describe(np.sum([facts for _, _, facts in found], axis=0), adds_up)

    def map(
        self,
        side: int,
        task: Callable[..., Any],
        own: list[Array],
        others: list[Array],
        *arguments: Any,
    ) -> list[Any]:
        counters = self.team.comm.counters
        counters.broadcasts += len(others)
        found = self.shards.sum(partial(_run, side, task, own, others, arguments), counters)
        return [result for _, result in sorted(found, key=operator.itemgetter(0))]


def _read(
    paths: list[str], options: ReadOptions, count: int, holdout: float | None, number: int
) -> Any:
    try:
        runs = read_part(paths, options, number, count)
    except InputError as error:
        return error
    halves = [run.split(holdout, options.seed) for run in runs] if holdout else []
    return [kept for kept, _ in halves] or runs, [held for _, held in halves]


def _survey(part: Any) -> Any:
    return part if isinstance(part, InputError) else (tally(part[0]), part[1])


def _deal(census: Any, part: Any) -> Iterator[tuple[int, Any]]:
    triples = census.value.numbered([*part[0]])
    for side in SIDES:
        for owner, columns in enumerate(zip(*census.value.dealt(triples, side), strict=True)):
            yield owner, (side, columns)


def _sheets(census: Any, adds_up: bool, number: int, entries: Iterable[Any]) -> list[Sheet]:
    received, sheets = [entry for _, entry in entries], []
    for side in SIDES:
        users, items, ratings = map(
            np.concatenate, zip(*(c for s, c in received if s == side), strict=True)
        )
        sheets.append(Sheet.of((users, items, ratings), side, census.value, number, adds_up))
    return sheets


def _facts(sheets: list[Sheet]) -> tuple[list[int], list[Array], Array]:
    return [s.first for s in sheets], [np.diff(s.offsets) for s in sheets], sheets[0].facts()


def _run(
    side: int, task: Callable[..., Any], own: list[Array], others: list[Array], arguments: tuple,
    sheets: list[Sheet], _: object,
) -> list[tuple[int, Any]]:  # fmt: skip
    sheet = sheets[side]
    tables = [table[sheet.rows] for table in own], [table[sheet.needed] for table in others]
    return [(sheet.first, task(sheet, *tables, *arguments))]
