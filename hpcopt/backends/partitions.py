"""An objective sums tasks over the partitions of the data, and knows nothing else of ranks."""

from __future__ import annotations

import operator
import zlib
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from hpcopt.matrices.partition import Partition
from hpcopt.parallel.space import Space
from hpcopt.parallel.tasks import Sum

Array = np.ndarray
T = TypeVar("T")


class Partitions:
    """Partitions are the packed shares of the rows. This process holds those in `own`."""

    can_lose_caches = False  # whether a row cache may have to be rebuilt from its lineage

    def __init__(self, own: Sequence[Partition], count: int, space: Space) -> None:
        self.own, self.space = own, space
        self.count = count  # on all ranks
        self._derived: dict[Callable[[Partitions], Any], Any] = {}

    @property
    def numbers(self) -> list[int]:
        """Return the numbers of the partitions that this process holds."""
        return [partition.number for partition in self.own]

    @property
    def holders(self) -> Array | int:
        """Return, for each column, how many partitions have it."""
        return self.space.ranks_holding * len(self.own)

    def derived(self, build: Callable[[Partitions], T]) -> T:
        """Return `build(self)`, which is called only once, however many solves ask for it."""
        if build not in self._derived:
            self._derived[build] = build(self)
        return self._derived[build]

    def look_alike(self) -> bool:
        """Return whether each partition's mean label is one that a random sample might have."""
        rows, sums, squares = np.array(self.gather(_moments)).T
        mean = sums.sum() / rows.sum()
        deviation = max(0.0, squares.sum() / rows.sum() - mean * mean) ** 0.5
        # A mean may be off by five standard errors, or by a tenth of a standard deviation.
        allowed = deviation * np.maximum(5 * rows**0.5, 0.1 * rows)
        return bool(np.all(abs(sums - rows * mean) <= allowed))

    def signature(self) -> list[int]:
        """Return checksums that differ if the rows are partitioned in another way."""
        return self.gather(_checksum)

    def gather(self, task: Callable[[Partition], T]) -> list[T]:
        """Return the small result of `task` on every partition of every rank."""
        by_rank = self.space.comm.gather([task(partition) for partition in self.own])
        return [result for results in by_rank for result in results]

    def spread(self, vector: Array) -> Array:
        """Return a solver's vector on this rank's columns, as a task takes it."""
        return self.space.spread(vector)

    def sum(self, task: Callable[..., Sum], *arguments: Any) -> tuple[Array, Array]:
        """Return the sums of the tasks' vectors and scalars, always added in the same order."""
        vector, scalars = self.own_sum(task, *arguments)
        if vector is None:  # A matrix of scalars, such as a Hessian, counts as its vectors.
            vectors = len(scalars) if scalars.ndim == 2 else 0
            return np.empty(0), self.space.comm.sum(scalars, vectors)
        return self.space.collect(vector, scalars)

    def own_sum(self, task: Callable[..., Sum], *arguments: Any) -> Sum:
        """Return this rank's share of `sum`, for a caller that adds to the same round."""
        sums = self.space.threads.map(lambda part: task(part, *arguments), self.own)
        return reduce(operator.add, sums)


def _moments(partition: Partition) -> tuple[float, float, float]:
    """Return the count, sum and sum of squares of the first output's targets."""
    targets = partition.targets[:: partition.n_outputs]
    return targets.size, targets.sum(), targets @ targets


def _checksum(partition: Partition) -> int:
    return zlib.crc32(partition.targets.tobytes(), partition.width)
