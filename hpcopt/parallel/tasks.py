"""A task is a function of one partition. These are the values that tasks return and keep."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

Array = np.ndarray
T = TypeVar("T")


class Sum(NamedTuple):
    """A task's result for one partition, which adds up over the partitions."""

    vector: Array | None = None  # one entry for each column of the partition
    scalars: Array = np.empty(0)

    def __add__(self, other: Any) -> Sum:
        """Add another result, reusing this one's vector."""
        vector = None if self.vector is None else np.add(self.vector, other.vector, out=self.vector)
        return Sum(vector, self.scalars + other.scalars)


class RowCache(Generic[T]):
    """A row cache keeps per-row values of each partition, such as margins, between tasks.

    The values are `build(partition, *arguments)`. That lineage lets a back end compute them again
    where it has lost them. They live as long as the point or line that holds the cache.
    """

    def __init__(self, build: Callable[..., T], *arguments: Any) -> None:
        self.lineage = build, arguments
        self._kept: dict[int, T] = {}

    def on(self, partition: Any) -> T:
        """Return the partition's values, building them on first use."""
        if partition.number not in self._kept:
            build, arguments = self.lineage
            self.keep(partition, build(partition, *arguments))
        return self._kept[partition.number]

    def keep(self, partition: Any, values: T) -> None:
        """Store values that a task has computed on its way to something else."""
        self._kept[partition.number] = values


class RowCaches(list[RowCache[T]]):
    """This is a list of row caches. Like a single one, it is left out of a checkpoint."""


class PerPartition(dict[int, Array]):
    """This holds a solver's own array for each of this rank's partitions, by their numbers."""
