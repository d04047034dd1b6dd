"""A data set on Spark's executors. Its rows never pass through the driver."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hpcopt.backends.columns import Columns, ids_in_use
from hpcopt.backends.interface import Packing
from hpcopt.backends.spark.executor_cache import ExecutorCache
from hpcopt.backends.spark.partitions import SparkPartitions
from hpcopt.backends.spark.shards import Shards
from hpcopt.io.rows import Rows
from hpcopt.io.sampling import split_at_random
from hpcopt.io.shape import Shape
from hpcopt.io.tables.encoding import Encoding
from hpcopt.matrices.column_index import distinct
from hpcopt.parallel.space import Sharding, Space
from hpcopt.parallel.threads import Threads, Workers

Array = np.ndarray
T = TypeVar("T")


class Share(NamedTuple):
    """A share is the rows of one Spark partition."""

    blocks: list[Rows]
    encoding: Encoding | None = None  # in the first share only


@dataclass
class SparkDataset:
    """This is the driver's handle on rows that the executors hold. See `Dataset`."""

    name: str
    shards: Shards
    shape: Shape
    starts: list[int]  # the number of each share's first row
    workers: Workers
    encoding: Encoding | None

    @staticmethod
    def of(name: str, shards: Shards, workers: Workers) -> SparkDataset:
        """Number the rows of shards that each hold a `Share`."""
        shapes, encodings = zip(*shards.gather(_describe), strict=True)
        shape = sum(shapes, Shape())
        shape.require_rows(name)
        starts = np.cumsum([0, *(share.rows for share in shapes)]).tolist()
        return SparkDataset(name, shards, shape, starts, workers, encodings[0])

    def gather(self, function: Callable[[list[Rows]], T]) -> list[T]:
        return self.shards.gather(partial(_on_blocks, function))

    def sum(self, function: Callable[[list[Rows]], Array]) -> Array:
        return self.shards.sum(partial(_on_blocks, function))

    def collect(self, function: Callable[[Rows, int], T]) -> list[T]:
        found = dict(self.shards.sum(partial(_collect, function, self.starts)))
        return [result for number in sorted(found) for result in found[number]]

    def ids_in_use(self) -> Array:
        return distinct(np.concatenate(self.gather(_ids)))

    def changed(self, change: Callable[[Rows, int], Rows]) -> SparkDataset:
        return replace(self, shards=self.shards.map(partial(_changed, change, self.starts)))

    def copy(self) -> SparkDataset:
        return self  # The executors keep a share for as long as others are derived from it.

    def hold_out(self, share: float, seed: int) -> tuple[SparkDataset, SparkDataset]:
        kept = self.changed(partial(_half, 0, share, seed)).shards
        held = self.changed(partial(_half, 1, share, seed)).shards
        return (
            self.of(f"{self.name}, less the held-out rows", kept, self.workers),
            self.of(f"the held-out part of {self.name}", held, self.workers),
        )

    def pack(self, packing: Packing, may_shard: bool) -> SparkPacked:
        ids = packing.ids(self.ids_in_use())
        columns = Columns(ids, ids.size)
        # A broadcast, because every later task carries this in its lineage.
        plan = self.shards.context.broadcast((columns, self.shape, packing))
        return SparkPacked(self.shards.map(partial(_pack, plan)), columns, self.workers)


class SparkPacked(NamedTuple):
    """These are packed partitions on the executors. The driver holds every vector whole."""

    shards: Shards
    columns: Columns
    workers: Workers

    def space(self, sharding: Sharding, n_outputs: int) -> Space:
        return Space(self.workers, self.columns.repeated(n_outputs).ids, n_outputs)

    def partitions(self, space: Space) -> SparkPartitions:
        return SparkPartitions(self.shards, space)


def _describe(share: Share) -> tuple[Shape, Encoding | None]:
    return sum(map(Shape.of, share.blocks), Shape()), share.encoding


def _on_blocks(function: Callable[[list[Rows]], T], share: Share, *_: object) -> T:
    return function(share.blocks)


def _on_each_block(function: Callable[[Rows, int], T], share: Share, first_row: int) -> list[T]:
    starts = np.cumsum([first_row, *map(len, share.blocks)])[:-1].tolist()
    return [function(block, start) for block, start in zip(share.blocks, starts, strict=True)]


def _collect(
    function: Callable[[Rows, int], T], starts: list[int], share: Share, storage: ExecutorCache
) -> list[tuple[int, list[T]]]:
    return [(storage.number, _on_each_block(function, share, starts[storage.number]))]


def _changed(
    change: Callable[[Rows, int], Rows], starts: list[int], number: int, share: Share
) -> Share:
    return share._replace(blocks=_on_each_block(change, share, starts[number]))


def _half(which: int, share: float, seed: int, block: Rows, first_row: int) -> Rows:
    return split_at_random(block, first_row, share, seed)[which]


def _ids(blocks: list[Rows]) -> Array:
    return ids_in_use(blocks, Threads())


def _pack(plan: Any, number: int, share: Share) -> Any:
    columns, shape, packing = plan.value
    return packing.packer(columns, shape).partition(number, deque(share.blocks))
