"""On Spark, a sum over the partitions is a broadcast, one task for each, and an aggregation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from hpcopt.backends.partitions import Partitions
from hpcopt.backends.spark.execution.shards import Shards
from hpcopt.parallel.space import Space
from hpcopt.parallel.tasks import Sum


class SparkPartitions(Partitions):
    """These are packed partitions on the executors. The driver holds none of its own."""

    can_lose_caches = True

    def __init__(self, shards: Shards, space: Space) -> None:
        super().__init__([], shards.count, space)
        self.shards = shards

    @property
    def holders(self) -> int:
        return self.count

    def gather(self, task: Callable[..., Any]) -> list[Any]:
        return self.shards.gather(task)

    def own_sum(self, task: Callable[..., Sum], *arguments: Any) -> Sum:
        return self.shards.sum(task, *arguments, counters=self.space.comm.counters)
