"""Sums over all partitions of the data, which is all that an objective knows of ranks."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from functools import cached_property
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


class Memo(Generic[T]):
    """Per-row values of each partition, such as margins, with the recipe to make them again.

    They live as long as the point or line that holds the memo.
    """

    def __init__(self, build: Callable[..., T], *arguments: Any) -> None:
        self._build, self._arguments = build, arguments
        self._kept: dict[int, T] = {}

    def on(self, partition: Partition) -> T:
        if partition.number not in self._kept:
            self.keep(partition, self._build(partition, *self._arguments))
        return self._kept[partition.number]

    def is_kept(self, partition: Partition) -> bool:
        return partition.number in self._kept

    def keep(self, partition: Partition, values: T) -> None:
        """Store what a task has found on its way."""
        self._kept[partition.number] = values


class PerPartition(dict[int, Array]):
    """A solver's own array for each of this rank's partitions, by its number."""


class Partitions:
    def __init__(self, own: Sequence[Partition], count: int, space: Space) -> None:
        self.own, self.space = own, space
        self.count = count  # on all ranks

    @cached_property
    def holders(self) -> Array | int:
        """How many partitions have each column."""
        return self.space.ranks_holding * len(self.own)

    def look_alike(self) -> bool:
        """Whether each partition's mean label is one that a random sample might have."""
        mine = [(p.targets.size, p.targets.sum(), p.targets @ p.targets) for p in self.own]
        rows, sums, squares = np.concatenate(self.space.comm.gather(mine)).T
        mean = sums.sum() / rows.sum()
        deviation = max(0.0, squares.sum() / rows.sum() - mean * mean) ** 0.5
        return bool(
            np.all(abs(sums - rows * mean) <= deviation * np.maximum(5 * rows**0.5, 0.1 * rows))
        )

    def signature(self) -> list[int]:
        """Differs if the rows are dealt to the partitions in another way."""
        mine = [zlib.crc32(part.targets.tobytes(), part.width) for part in self.own]
        return [number for theirs in self.space.comm.gather(mine) for number in theirs]

    def spread(self, vector: Array) -> Array:
        """Make a solver's vector fit to be a task's argument."""
        return self.space.spread(vector)

    def sum(self, task: Callable[..., Sum], *arguments: Any) -> tuple[Array, Array]:
        """The sums of the tasks' vectors and scalars, always added in the same order."""
        first, *others = self.space.threads.map(lambda part: task(part, *arguments), self.own)
        vector, scalars = first
        for other in others:
            scalars = scalars + other.scalars
            if vector is not None:
                vector += other.vector
        if vector is None:  # A matrix of scalars, such as a Hessian, counts as its vectors.
            vectors = len(scalars) if scalars.ndim == 2 else 0
            return _NOTHING, self.space.comm.sum(scalars, vectors)
        return self.space.collect(vector, scalars)
