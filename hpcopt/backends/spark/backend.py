"""The Spark back end keeps the data on executors, and runs the solver on the driver."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, ClassVar

from hpcopt.backends.interface import Dataset, KnownFeatures, Launch, Resources
from hpcopt.backends.ratings import Ratings
from hpcopt.backends.spark.dataset import SparkDataset
from hpcopt.backends.spark.ratings import ReadPairs, deal_ratings
from hpcopt.backends.spark.session import default_partitions, spark_context, spark_failures
from hpcopt.backends.spark.sources.files import Files
from hpcopt.errors import InputError
from hpcopt.io.options import ReadOptions
from hpcopt.io.ratings.pairs import Pairs
from hpcopt.parallel.memory import resident_bytes
from hpcopt.parallel.threads import Workers
from hpcopt.wording import counted


class SparkBackend:
    """Each executor reads and holds its own parts of the data. See `Backend`."""

    name: ClassVar[str] = "spark"
    worker: ClassVar[str] = "Spark partition"
    is_resident: ClassVar[bool] = False

    def __init__(self, context: Any, workers: Workers, partitions: int | None = None) -> None:
        self.context, self.workers = context, workers
        self.count = partitions  # If the user has left it open, the first source settles it.

    @classmethod
    def check(cls, master: str | None, partitions: int | None) -> None:
        """Both options are Spark's own, and only Spark can judge a master's URL."""

    @classmethod
    def launch(cls, count: int, master: str | None) -> Launch:
        url = master or f"local[{count}]"
        return Launch([], [f"--backend={cls.name}", f"--master={url}", f"--partitions={count}"])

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
        count = self.count or self.context.defaultParallelism
        return Resources(count, 1, counted(count, self.worker))

    def require_memory(
        self, sources: Sequence[str], options: ReadOptions, stated: float | None
    ) -> None:
        """Executors map their rows from files on disk, so memory sets no hard limit."""

    def require_memory_for_classes(self, data: Dataset, classes: int, stated: float | None) -> None:
        """The executors' memory is Spark's to manage."""

    def require_memory_for_solve(self, source: str, stated: float | None, more: float) -> float:
        return resident_bytes() + more

    def load(
        self,
        source: str,
        options: ReadOptions = ReadOptions(),
        like: KnownFeatures | None = None,
    ) -> SparkDataset:
        files = Files(self.context, source, options)
        return files.rows(self._count_for(files.pieces), like, self.workers)

    def load_ratings(
        self, source: str, options: ReadOptions, adds_up: bool, holdout: float | None
    ) -> tuple[Ratings, list[Pairs]]:
        files = Files(self.context, source, options)
        count = self._count_for(files.pieces)
        parts, read = files.ratings(count)
        kept = partial(_half, 0, read, holdout, options.seed) if holdout else read
        ratings = deal_ratings(
            source,
            parts,
            kept,
            count=count,
            adds_up=adds_up,
            workers=self.workers,
            stack=ExitStack(),  # The ratings last as long as Spark does.
        )
        if not holdout:
            return ratings, []
        with spark_failures("Spark failed"):
            held = parts.mapPartitionsWithIndex(partial(_half, 1, read, holdout, options.seed))
            return ratings, held.collect()

    def _count_for(self, pieces: int) -> int:
        self.count = self.count or default_partitions(self.context, pieces)
        return self.count


def _half(
    which: int, read: ReadPairs, share: float, seed: int, number: int, entries: Iterable[Any]
) -> list[Pairs]:
    return [run.split(share, seed)[which] for run in read(number, entries)]
