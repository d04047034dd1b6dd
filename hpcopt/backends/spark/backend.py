"""The Spark back end keeps the data on executors, and runs the solver on the driver."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar

from hpcopt.backends.interface import KnownFeatures, Resources
from hpcopt.backends.ratings import Ratings
from hpcopt.backends.spark.dataset import Share, SparkDataset
from hpcopt.backends.spark.session import spark_context
from hpcopt.backends.spark.shards import Shards
from hpcopt.errors import InputError
from hpcopt.io.options import ReadOptions
from hpcopt.io.ratings.pairs import Pairs
from hpcopt.io.reading import Reader, find_files
from hpcopt.io.text.streams import STANDARD_INPUT
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Threads, Workers
from hpcopt.wording import counted


class SparkBackend:
    """Each executor reads its part of files that all of them can see. See `Backend`."""

    name: ClassVar[str] = "spark"
    is_resident: ClassVar[bool] = False

    def __init__(self, context: Any, workers: Workers, partitions: int | None = None) -> None:
        self.context, self.workers = context, workers
        self.count: int = partitions or context.defaultParallelism

    @classmethod
    def check(cls, master: str | None, partitions: int | None) -> None:
        """Both options are Spark's own, and only Spark can judge a master's URL."""

    @classmethod
    @contextmanager
    def start(
        cls, workers: Workers, master: str | None, partitions: int | None
    ) -> Iterator[SparkBackend]:
        if workers.comm.size > 1:
            raise InputError("--backend spark starts its own executors. Run it as one process.")
        with spark_context(master) as context:
            yield cls(context, workers, partitions)

    @property
    def resources(self) -> Resources:
        return Resources(self.count, 1, counted(self.count, "Spark partition"))

    def require_memory(
        self, sources: Sequence[str], options: ReadOptions, stated: float | None
    ) -> None:
        """Executors map their rows from files on disk, so memory sets no hard limit."""

    def load(
        self,
        source: str,
        options: ReadOptions = ReadOptions(),
        like: KnownFeatures | None = None,
    ) -> SparkDataset:
        plan = self.context.broadcast((_visible_files(source), options, like, self.count))
        numbers = self.context.parallelize(range(self.count), self.count)
        return SparkDataset.of(source, Shards(numbers, partial(_read, plan)), self.workers)

    def load_ratings(
        self, source: str, options: ReadOptions, adds_up: bool, holdout: float | None
    ) -> tuple[Ratings, list[Pairs]]:
        from hpcopt.backends.spark.ratings import read_on_executors  # PyArrow is slow to import.

        return read_on_executors(
            self.context,
            source,
            _visible_files(source),
            options,
            count=self.count,
            holdout=holdout,
            workers=self.workers,
            adds_up=adds_up,
        )


def _visible_files(source: str) -> list[str]:
    """Return the absolute paths of a source's files, by which the executors open them."""
    paths = [os.path.abspath(path) for path in find_files([source], Communicator())]
    if source == STANDARD_INPUT or not all(map(os.path.isfile, paths)):
        raise InputError(f"{source}: Spark's executors cannot read a pipe. Give a file.")
    return paths


def _read(plan: Any, number: int, _: object) -> Share:
    """Read one share, on its executor."""
    paths, options, like, count = plan.value
    reader = Reader(Workers(Communicator(), Threads()), options)
    if like:
        reader.like(like.origin, like.encoding)
    blocks = reader.part(paths, number, count)
    return Share(blocks, reader.encoding if number == 0 else None)
