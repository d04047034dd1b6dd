"""This module reads files that every executor can open under the driver's paths."""

from __future__ import annotations

import math
import operator
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from functools import partial
from typing import Any

from hpcopt.backends.interface import KnownFeatures
from hpcopt.backends.spark.dataset import SparkDataset
from hpcopt.backends.spark.execution.checksums import with_checksums
from hpcopt.backends.spark.execution.shards import Shards
from hpcopt.errors import InputError
from hpcopt.io import parts
from hpcopt.io.options import ReadOptions
from hpcopt.io.ratings.pairs import Pairs
from hpcopt.io.reading import find_files
from hpcopt.io.rows import Rows
from hpcopt.io.text.streams import STANDARD_INPUT
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Workers

PIECE_BYTES = 128 << 20  # of a file, as Spark itself cuts them


class SharedFiles:
    """These are a source's files on a shared file system. Each executor reads its own part."""

    def __init__(self, context: Any, source: str, options: ReadOptions) -> None:
        self.context, self.name, self.options = context, source, options
        self.paths = [os.path.abspath(path) for path in find_files([source], Communicator())]
        if source == STANDARD_INPUT or not all(map(os.path.isfile, self.paths)):
            raise InputError(f"{source}: Spark's executors cannot read a pipe. Give a file.")
        self.pieces = math.ceil(sum(map(os.path.getsize, self.paths)) / PIECE_BYTES)

    def rows(self, count: int, like: KnownFeatures | None, workers: Workers) -> SparkDataset:
        known = (like.origin, like.encoding) if like else ()
        plan = parts.plan_reading(self.paths, self.options, *known)
        if plan.needs_survey:
            plan = plan.merged(self._surveys(plan, count), self.name)
        records = self._read(_read_rows, plan, count)
        with records.closed_on_failure():
            return SparkDataset.of(self.name, records, workers, plan.encoding)

    def ratings(self, count: int) -> tuple[Any, Any]:
        """Return an RDD, and the function that reads the ratings of one of its partitions."""
        return self._numbers(count), partial(_read_pairs, self.paths, self.options, count)

    def _surveys(self, plan: parts.Plan, count: int) -> list[parts.Survey]:
        with closing(self._read(_survey, plan, count)) as records:
            return records.gather(operator.itemgetter(0))

    def _read(self, read: Callable[..., Any], plan: parts.Plan, count: int) -> Shards:
        shared = self.context.broadcast((plan, self.paths, count))
        return Shards.of_rdd(self.name, self._numbers(count), partial(read, shared))

    def _numbers(self, count: int) -> Any:
        return self.context.parallelize(range(count), count)


def _survey(shared: Any, number: int, _: object) -> Iterator[tuple[parts.Survey, int]]:
    plan, paths, count = shared.value
    yield parts.survey(plan, paths, number, count), 0


def _read_rows(shared: Any, number: int, _: object) -> Iterator[tuple[Rows, int]]:
    plan, paths, count = shared.value
    return with_checksums(parts.read_part(plan, paths, number, count), in_order=True)


def _read_pairs(
    paths: list[str], options: ReadOptions, count: int, number: int, _: Iterable[Any]
) -> list[Pairs]:
    from hpcopt.io.ratings.reader import read_part  # PyArrow is slow to import.

    return read_part(paths, options, number, count)
