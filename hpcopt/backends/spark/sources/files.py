"""This module reads files on the executors, each of which parses its own share of them."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import partial
from typing import Any

from hpcopt.backends.interface import KnownFeatures
from hpcopt.backends.spark.dataset import SparkDataset
from hpcopt.backends.spark.execution.checksums import with_checksums
from hpcopt.backends.spark.execution.shards import Shards
from hpcopt.backends.spark.sources.locations import locate
from hpcopt.io import parts
from hpcopt.io.files.schedule import Notes
from hpcopt.io.options import ReadOptions
from hpcopt.io.ratings.pairs import Pairs
from hpcopt.io.rows import Rows
from hpcopt.parallel.threads import Workers

PIECE_BYTES = 128 << 20  # of a file, as Spark itself cuts them


class Files:
    """These are the files of one source, in a shared folder or behind a URL."""

    def __init__(self, context: Any, source: str, options: ReadOptions) -> None:
        self.context, self.name, self.options = context, source, options
        self.location = locate(context, source)
        self.pieces = math.ceil(self.location.size / PIECE_BYTES)

    def rows(self, count: int, like: KnownFeatures | None, workers: Workers) -> SparkDataset:
        """Read the rows into `count` partitions, after a survey of their categories if need be."""
        if like:
            plan = parts.Plan(self.options, like.origin, like.encoding)
        else:
            with self.location.on_driver(self.context) as paths:
                plan = parts.plan_reading(paths, self.options)
        source = self.location.partitions(self.context, count)

        def read(records: Callable[..., Any], plan: parts.Plan) -> Shards:
            shared = self.context.broadcast((plan, self.location, count))
            return Shards.of_rdd(self.name, source, partial(records, shared))

        if plan.needs_survey:
            with closing(read(_survey, plan)) as surveys:
                plan = plan.merged(surveys.gather(operator.itemgetter(0)), self.name)
        records = read(_read_rows, plan)
        with records.closed_on_failure():
            if like:  # Otherwise the plan or the survey has given the warnings.
                Notes.give(records.gather(operator.itemgetter(-1)))
            return SparkDataset.of(self.name, records.view(_blocks), workers, plan.encoding)

    def ratings(self, count: int) -> tuple[Any, Any]:
        """Return an RDD, and the function that reads the ratings of one of its partitions."""
        shared = self.context.broadcast((self.options, self.location, count))
        return self.location.partitions(self.context, count), partial(_read_pairs, shared)


def _survey(shared: Any, number: int, entries: Iterable[Any]) -> list[tuple[parts.Survey, int]]:
    plan, location, count = shared.value
    with location.on_executor(entries) as paths:
        return [(parts.survey(plan, paths, number, count), 0)]


def _read_rows(shared: Any, number: int, entries: Iterable[Any]) -> list[tuple[Rows | Notes, int]]:
    """Return a partition's blocks, and last of all their warnings."""
    (plan, location, count), notes = shared.value, Notes()
    with location.on_executor(entries) as paths:
        blocks = parts.read_part(plan, paths, number, count, notes)
    return [*with_checksums(blocks, in_order=True), (notes, 0)]


def _blocks(number: int, records: list[Any]) -> list[Rows]:
    return records[:-1]


def _read_pairs(shared: Any, number: int, entries: Iterable[Any]) -> list[Pairs]:
    from hpcopt.io.ratings.reader import read_part  # PyArrow is slow to import.

    options, location, count = shared.value
    with location.on_executor(entries) as paths:
        return read_part(paths, options, number, count)
