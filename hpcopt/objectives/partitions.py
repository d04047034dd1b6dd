"""Sums over all partitions of the data, which is all that an objective knows of ranks."""

from __future__ import annotations

import operator
import zlib
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from hpcopt.data.partition import Partition
from hpcopt.objectives.space import Space

Array = np.ndarray
T = TypeVar("T")

_NOTHING = np.empty(0)


class Sum(NamedTuple):
    """What a task returns for one partition, and what all partitions' returns add up to."""

    vector: Array | None = None  # one entry for each column of the partition
    scalars: Array = _NOTHING

    def __add__(self, other: Any) -> Sum:
        """Reuses this one's vector."""
        vector = None if self.vector is None else np.add(self.vector, other.vector, out=self.vector)
        return Sum(vector, self.scalars + other.scalars)


class Memo(Generic[T]):
    """Per-row values of each partition, such as margins, with the recipe to make them again.

    They live as long as the point or line that holds the memo.
    """

    def __init__(self, build: Callable[..., T], *arguments: Any) -> None:
        self.recipe = build, arguments
        self._kept: dict[int, T] = {}

    def on(self, partition: Partition) -> T:
        if partition.number not in self._kept:
            build, arguments = self.recipe
            self.keep(partition, build(partition, *arguments))
        return self._kept[partition.number]

    def keep(self, partition: Partition, values: T) -> None:
        """Store what a task has found on its way."""
        self._kept[partition.number] = values


class PerPartition(dict[int, Array]):
    """A solver's own array for each of this rank's partitions, by its number."""


class Memos(list[Memo[T]]):
    """Like a memo, these are left out of a checkpoint."""


class Partitions:
    can_lose_memos = False

    def __init__(self, own: Sequence[Partition], count: int, space: Space) -> None:
        self.own, self.space = own, space
        self.count = count  # on all ranks

    @property
    def holders(self) -> Array | int:
        """How many partitions have each column."""
        return self.space.ranks_holding * len(self.own)

    def look_alike(self) -> bool:
        """Whether each partition's mean label is one that a random sample might have."""
        rows, sums, squares = np.array(self.gather(_moments)).T
        mean = sums.sum() / rows.sum()
        deviation = max(0.0, squares.sum() / rows.sum() - mean * mean) ** 0.5
        return bool(
            np.all(abs(sums - rows * mean) <= deviation * np.maximum(5 * rows**0.5, 0.1 * rows))
        )

    def signature(self) -> list[int]:
        """Differs if the rows are dealt to the partitions in another way."""
        return self.gather(_checksum)

    def gather(self, task: Callable[[Partition], T]) -> list[T]:
        """A small result for each of all partitions."""
        return [
            item for theirs in self.space.comm.gather([*map(task, self.own)]) for item in theirs
        ]

    def spread(self, vector: Array) -> Array:
        """Make a solver's vector fit to be a task's argument."""
        return self.space.spread(vector)

    def sum(self, task: Callable[..., Sum], *arguments: Any) -> tuple[Array, Array]:
        """The sums of the tasks' vectors and scalars, always added in the same order."""
        vector, scalars = self._own_sum(task, arguments)
        if vector is None:  # A matrix of scalars, such as a Hessian, counts as its vectors.
            vectors = len(scalars) if scalars.ndim == 2 else 0
            return _NOTHING, self.space.comm.sum(scalars, vectors)
        return self.space.collect(vector, scalars)

    def _own_sum(self, task: Callable[..., Sum], arguments: tuple[Any, ...]) -> Sum:
        sums = self.space.threads.map(lambda part: task(part, *arguments), self.own)
        return reduce(operator.add, sums)


def _moments(partition: Partition) -> tuple[float, float, float]:
    targets = partition.targets[:: partition.depth]
    return targets.size, targets.sum(), targets @ targets


def _checksum(partition: Partition) -> int:
    return zlib.crc32(partition.targets.tobytes(), partition.width)
