"""Ratings in the executors' hands. The driver holds the factors, and broadcasts them."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from hpcopt.backends.ratings import SIDES, Ratings, RatingsBlock, RatingsIndex, tally
from hpcopt.backends.spark.session import spark_failures
from hpcopt.backends.spark.shards import Shards
from hpcopt.errors import InputError
from hpcopt.io.options import ReadOptions
from hpcopt.io.ratings.pairs import Pairs
from hpcopt.io.ratings.reader import read_part
from hpcopt.parallel.threads import Workers

Array = np.ndarray


def read_on_executors(
    context: Any,
    source: str,
    paths: list[str],
    options: ReadOptions,
    *,
    count: int,
    holdout: float | None,
    workers: Workers,
    adds_up: bool,
) -> tuple[Ratings, list[Pairs]]:
    """Also returns the held-out pairs, which the driver keeps."""
    read = partial(_read, paths, options, count, holdout)
    with spark_failures("Spark failed"):
        parts = context.parallelize(range(count), count).map(read).cache()
        found = parts.map(_survey).collect()
        for error in filter(lambda share: isinstance(share, InputError), found):
            raise error
        index = RatingsIndex.of(source, [counts for counts, _ in found], count)
        dealt = parts.flatMap(partial(_deal, shared := context.broadcast(index)))
        shards = Shards(dealt.partitionBy(count, int), partial(_blocks, shared, adds_up))
    return SparkRatings(source, index, shards, workers, adds_up), [
        run for _, held in found for run in held
    ]


class SparkRatings(Ratings):
    def __init__(
        self, name: str, index: RatingsIndex, shards: Shards, workers: Workers, adds_up: bool
    ) -> None:
        self.name, self.index, self.shards, self.workers = name, index, shards, workers
        self.blocks = []
        self.rows = [slice(0, len(ids)) for ids in index.ids]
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
        counters = self.workers.comm.counters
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


def _deal(index: Any, part: Any) -> Iterator[tuple[int, Any]]:
    triples = index.value.numbered([*part[0]])
    for side in SIDES:
        for owner, columns in enumerate(zip(*index.value.dealt(triples, side), strict=True)):
            yield owner, (side, columns)


def _blocks(index: Any, adds_up: bool, number: int, entries: Iterable[Any]) -> list[RatingsBlock]:
    received, blocks = [entry for _, entry in entries], []
    for side in SIDES:
        users, items, ratings = map(
            np.concatenate, zip(*(c for s, c in received if s == side), strict=True)
        )
        blocks.append(RatingsBlock.of((users, items, ratings), side, index.value, number, adds_up))
    return blocks


def _facts(blocks: list[RatingsBlock]) -> tuple[list[int], list[Array], Array]:
    return [s.first for s in blocks], [np.diff(s.offsets) for s in blocks], blocks[0].facts()


def _run(
    side: int, task: Callable[..., Any], own: list[Array], others: list[Array], arguments: tuple,
    blocks: list[RatingsBlock], _: object,
) -> list[tuple[int, Any]]:  # fmt: skip
    block = blocks[side]
    tables = [table[block.rows] for table in own], [table[block.needed] for table in others]
    return [(block.first, task(block, *tables, *arguments))]
