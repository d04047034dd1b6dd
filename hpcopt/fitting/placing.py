"""Packing a data set where it lies, on MPI ranks or on Spark's executors."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from hpcopt.data.columns import Columns
from hpcopt.data.partition import pack
from hpcopt.objectives.partitions import Partitions
from hpcopt.objectives.space import Space
from hpcopt.parallel.threads import Team
from hpcopt.spark.dataset import AnyDataset, SparkDataset
from hpcopt.spark.partitions import SparkPartitions


def place(
    data: AnyDataset, team: Team, recipe: Any, may_shard: bool
) -> tuple[Columns, Callable[[Space], Partitions]]:
    """The columns, and what gives the partitions once the space of their vectors is chosen."""
    if isinstance(data, SparkDataset):
        columns, shards = data.pack(recipe)
        return columns, partial(SparkPartitions, shards)
    packed = pack(data, team, recipe, may_shard)
    return packed.columns, partial(Partitions, packed.partitions, packed.count)
