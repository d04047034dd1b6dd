"""On Spark, the executors hold the ratings. The driver holds the factors, and broadcasts them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpcopt.backends.ratings import SIDES, USERS, Ratings, RatingsBlock, RatingsIndex, tally
from hpcopt.backends.spark.execution.checksums import checksum_of_pairs
from hpcopt.backends.spark.execution.rounds import added_by_tree
from hpcopt.backends.spark.execution.shards import Shards
from hpcopt.backends.spark.execution.tasks import Answer, other_rows
from hpcopt.backends.spark.session import spark_failures
from hpcopt.errors import Failure
from hpcopt.io.ratings.pairs import Pairs
from hpcopt.parallel.threads import Workers

Array = np.ndarray
ReadPairs = Callable[[int, Iterable[Any]], list[Pairs]]  # of a partition's number and entries


class SparkRatings(Ratings):
    """Each partition owns a run of the users and a run of the items, with their ratings."""

    def __init__(
        self, name: str, index: RatingsIndex, shards: Shards, workers: Workers, adds_up: bool
    ) -> None:
        self.name, self.index, self.shards, self.workers = name, index, shards, workers
        self.blocks = []
        self.rows = [slice(0, len(ids)) for ids in index.ids]
        counts, facts = zip(*shards.gather(_counts_and_facts), strict=True)
        self.counts = [np.concatenate([each[side] for each in counts]) for side in SIDES]
        self._describe(np.sum(facts, axis=0), adds_up)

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
        return self.shards.gather(_run, side, task, own, others, *arguments, counters=counters)


class _Share(NamedTuple):
    """A share is the ratings that one partition of the source has read."""

    number: int
    runs: list[Pairs]
    checksum: int
    failure: Failure | None = None


def deal_ratings(
    name: str,
    source: Any,
    read: ReadPairs,
    *,
    count: int,
    adds_up: bool,
    workers: Workers,
    stack: ExitStack,
) -> SparkRatings:
    """Send the ratings of an RDD to the `count` partitions that own their users and their items.

    Closing `stack` frees what the executors hold.
    """
    from pyspark import StorageLevel

    with spark_failures("Spark failed"):
        shares = source.mapPartitionsWithIndex(partial(_share, read))
        shares.persist(StorageLevel.DISK_ONLY)
        try:
            survey = added_by_tree(shares.map(_survey), _add_tallies)
            if survey.failure:
                raise survey.failure
            index = RatingsIndex.of(name, [survey.value], count)
            plan = source.context.broadcast((index, survey.done))
            stack.callback(plan.destroy)
            dealt = shares.flatMap(partial(_deal, name, plan)).partitionBy(count, int)
            shards = Shards.of_rdd(name, dealt, partial(_blocks, plan, adds_up))
            stack.callback(shards.close)
            return SparkRatings(name, index, shards, workers, adds_up)
        finally:
            shares.unpersist()


def _share(read: ReadPairs, number: int, entries: Iterable[Any]) -> list[_Share]:
    try:
        runs = read(number, entries)
    except Failure as failure:
        return [_Share(number, [], 0, failure)]
    return [_Share(number, runs, checksum_of_pairs(runs))]


def _survey(share: _Share) -> Answer:
    done = {share.number: share.checksum}
    return Answer(share.number, done, tally(share.runs), failure=share.failure)


def _add_tallies(first: list[Counter[str]], second: list[Counter[str]]) -> list[Counter[str]]:
    for side in SIDES:
        first[side].update(second[side])
    return first


def _deal(name: str, plan: Any, share: _Share) -> Iterator[tuple[int, Any]]:
    """Yield, for each owner and side, its part of a share. A fault goes to every owner."""
    index, checksums = plan.value
    if share.failure or share.checksum != checksums[share.number]:
        failure = share.failure or other_rows(name, share.number)
        yield from ((owner, failure) for owner in range(index.cuts[USERS].size - 1))
        return
    triples = index.numbered(list(share.runs))
    for side in SIDES:
        for owner, columns in enumerate(zip(*index.dealt(triples, side), strict=True)):
            yield owner, ((side, share.number), columns)


def _blocks(
    plan: Any, adds_up: bool, number: int, entries: Iterable[Any]
) -> Iterator[tuple[RatingsBlock, int]]:
    """Yield a partition's block of users and its block of items. `_deal` has checked the rows."""
    received = [entry for _, entry in entries]
    for entry in received:
        if isinstance(entry, Failure):
            raise entry
    pieces, (index, checksums) = dict(received), plan.value
    for side in SIDES:
        in_order = [pieces.pop((side, sender)) for sender in sorted(checksums)]
        users, items, ratings = map(np.concatenate, zip(*in_order, strict=True))
        yield RatingsBlock.of((users, items, ratings), side, index, number, adds_up), 0


def _counts_and_facts(blocks: list[RatingsBlock]) -> tuple[list[Array], Array]:
    return [np.diff(block.offsets) for block in blocks], blocks[USERS].facts()


def _run(
    blocks: list[RatingsBlock],
    side: int,
    task: Callable[..., Any],
    own: list[Array],
    others: list[Array],
    *arguments: Any,
) -> Any:
    block = blocks[side]
    own_rows = [table[block.rows] for table in own]
    return task(block, own_rows, [table[block.needed] for table in others], *arguments)
