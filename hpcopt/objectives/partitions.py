"""Sums over all partitions of the data, which is all that an objective knows of ranks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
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

    def keep(self, partition: Partition, values: T) -> None:
        """Store what a task has found on its way."""
        self._kept[partition.number] = values


class Partitions:
    def __init__(self, own: Sequence[Partition], count: int, space: Space) -> None:
        self.own, self.space = own, space
        self.count = count  # on all ranks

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
