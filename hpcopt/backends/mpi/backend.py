"""The MPI back end keeps the data in the memory of the ranks, or of one process."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np

from hpcopt.backends.interface import Dataset, KnownFeatures, Launch, Resources
from hpcopt.backends.mpi import footprint
from hpcopt.backends.mpi.dataset import MpiDataset
from hpcopt.backends.mpi.ratings import MpiRatings
from hpcopt.backends.ratings import Ratings
from hpcopt.errors import InputError
from hpcopt.io.arrays import matrix_blocks
from hpcopt.io.options import ReadOptions
from hpcopt.io.ratings.pairs import Pairs
from hpcopt.io.reading import Reader, name_of
from hpcopt.parallel.mpirun import launcher_line
from hpcopt.parallel.threads import Workers
from hpcopt.wording import counted


class MpiBackend:
    """Every rank holds a share of the data and runs the same solver. See `Backend`."""

    name: ClassVar[str] = "mpi"
    worker: ClassVar[str] = "rank"
    is_resident: ClassVar[bool] = True

    def __init__(self, workers: Workers) -> None:
        self.workers = workers

    @classmethod
    def check(cls, master: str | None, partitions: int | None) -> None:
        if master or partitions:
            raise InputError("--master and --partitions need --backend spark.")

    @classmethod
    def launch(cls, count: int, master: str | None) -> Launch:
        return Launch(launcher_line(count) if count > 1 else [], [])

    @classmethod
    @contextmanager
    def start(
        cls, workers: Workers, master: str | None, partitions: int | None
    ) -> Iterator[MpiBackend]:
        yield cls(workers)

    @property
    def resources(self) -> Resources:
        ranks, threads = self.workers.comm.size, self.workers.threads.count
        return Resources(
            ranks, threads, f"{counted(ranks, 'rank')} of {counted(threads, 'thread')}"
        )

    def require_memory(
        self, sources: Sequence[str], options: ReadOptions, stated: float | None
    ) -> None:
        footprint.require_memory(sources, options, self.workers.comm, stated)

    def require_memory_for_classes(self, data: Dataset, classes: int, stated: float | None) -> None:
        comm = self.workers.comm
        footprint.require_memory_for_classes(data.name, data.shape.rows, classes, comm, stated)

    def require_memory_for_solve(self, source: str, stated: float | None, more: float) -> float:
        return footprint.require_memory_for_solve(source, more, self.workers.comm, stated)

    def load(
        self,
        source: str,
        options: ReadOptions = ReadOptions(),
        like: KnownFeatures | None = None,
    ) -> MpiDataset:
        reader = Reader(self.workers, options)
        if like:
            reader.like(like.origin, like.encoding)
        rounds = reader.shares(source)
        return MpiDataset.of(name_of([source]), rounds, self.workers, reader.encoding)

    def load_arrays(self, x: Any, y: np.ndarray, weights: np.ndarray | None = None) -> MpiDataset:
        """Make a data set of each rank's own matrix, whose first column is feature 1."""
        blocks = matrix_blocks(x, y, 1, self.workers.threads, weights)
        return MpiDataset.of("X", [blocks], self.workers)

    def load_ratings(
        self, source: str, options: ReadOptions, adds_up: bool, holdout: float | None
    ) -> tuple[Ratings, list[Pairs]]:
        from hpcopt.io.ratings.reader import read_ratings  # PyArrow is slow to import.

        kept, held = [], []
        for run in itertools.chain.from_iterable(read_ratings([source], self.workers, options)):
            if holdout:
                run, held_run = run.split(holdout, options.seed)
                held.append(held_run)
            kept.append(run)
        return MpiRatings(name_of([source]), kept, self.workers, adds_up), held
