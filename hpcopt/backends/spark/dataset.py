"""A data set on Spark lives on the executors. Its rows never pass through the driver."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from hpcopt.backends.columns import Columns, ids_in_use
from hpcopt.backends.interface import Packing
from hpcopt.backends.spark.execution.shards import Shards
from hpcopt.backends.spark.partitions import SparkPartitions
from hpcopt.backends.spark.row_values import SparkRowValues
from hpcopt.io.rows import Rows
from hpcopt.io.sampling import split_at_random
from hpcopt.io.shape import Shape
from hpcopt.io.tables.encoding import Encoding
from hpcopt.matrices.column_index import distinct
from hpcopt.parallel.space import Sharding, Space
from hpcopt.parallel.threads import Threads, Workers

Array = np.ndarray
T = TypeVar("T")


@dataclass
class SparkDataset:
    """This is the driver's handle on rows that the executors hold. See `Dataset`."""

    is_resident: ClassVar[bool] = False
    name: str
    shards: Shards  # whose items are lists of blocks
    shapes: list[Shape]  # of the shares
    workers: Workers
    encoding: Encoding | None

    @staticmethod
    def of(
        name: str, shards: Shards, workers: Workers, encoding: Encoding | None = None
    ) -> SparkDataset:
        """Measure the shares, and refuse data without rows."""
        data = SparkDataset(name, shards, shards.gather(_shape), workers, encoding)
        data.shape.require_rows(name)
        return data

    def __post_init__(self) -> None:
        self.shape = sum(self.shapes, Shape())
        self._starts = np.cumsum([0, *(share.rows for share in self.shapes)]).tolist()

    def gather(self, function: Callable[[list[Rows]], T]) -> list[T]:
        return self.shards.gather(function)

    def sum(self, function: Callable[[list[Rows]], Array]) -> Array:
        return self.shards.sum(function)

    def collect(self, function: Callable[[Rows, int], T]) -> list[T]:
        by_share = self.shards.view(partial(_on_each_block, function, self._starts)).gather(list)
        return [result for results in by_share for result in results]

    def row_values(self, function: Callable[[Rows, int], T]) -> SparkRowValues[T]:
        return SparkRowValues(self._by_block(function), self.shape.rows)

    def own_blocks(self) -> list[Rows]:
        return []

    def ids_in_use(self) -> Array:
        return self.shards.sum(_ids, add=_union)

    def changed(self, change: Callable[[Rows, int], Rows]) -> SparkDataset:
        return replace(self, shards=self._by_block(change))

    def reencoded(self, change: Callable[[Rows], Rows], encoding: Encoding) -> SparkDataset:
        shards = self._by_block(lambda block, _: change(block))
        return self.of(self.name, shards, self.workers, encoding)

    def copy(self) -> SparkDataset:
        return self  # The executors keep a share for as long as others are derived from it.

    def hold_out(self, share: float, seed: int) -> tuple[SparkDataset, SparkDataset]:
        kept = self._by_block(partial(_half, 0, share, seed))
        held = self._by_block(partial(_half, 1, share, seed))
        return (
            self.of(f"{self.name}, less the held-out rows", kept, self.workers, self.encoding),
            self.of(f"the held-out part of {self.name}", held, self.workers, self.encoding),
        )

    def pack(self, packing: Packing, may_shard: bool) -> SparkPacked:
        ids = packing.ids(self.ids_in_use())
        columns = Columns(ids, ids.size)
        packed = self.shards.map(partial(_pack, packing, columns, self.shape))
        return SparkPacked(packed, columns, self.workers)

    def _by_block(self, function: Callable[[Rows, int], Any]) -> Shards:
        """Return shards that list `function(block, number of its first row)` for their blocks."""
        return self.shards.map(partial(_on_each_block, function, self._starts))


class SparkPacked(NamedTuple):
    """These are packed partitions on the executors. The driver holds every vector whole."""

    shards: Shards
    columns: Columns
    workers: Workers

    def space(self, sharding: Sharding, n_outputs: int) -> Space:
        return Space(self.workers, self.columns.repeated(n_outputs).ids, n_outputs)

    def partitions(self, space: Space) -> SparkPartitions:
        return SparkPartitions(self.shards, space)


def _shape(blocks: list[Rows]) -> Shape:
    return sum(map(Shape.of, blocks), Shape())


def _on_each_block(
    function: Callable[[Rows, int], T], first_rows: list[int], number: int, blocks: list[Rows]
) -> list[T]:
    starts = np.cumsum([first_rows[number], *map(len, blocks)])[:-1].tolist()
    return [function(block, start) for block, start in zip(blocks, starts, strict=True)]


def _half(which: int, share: float, seed: int, block: Rows, first_row: int) -> Rows:
    return split_at_random(block, first_row, share, seed)[which]


def _ids(blocks: list[Rows]) -> Array:
    return ids_in_use(blocks, Threads())


def _union(first: Array, second: Array) -> Array:
    return distinct(np.concatenate([first, second]))


def _pack(packing: Packing, columns: Columns, shape: Shape, number: int, blocks: list[Rows]) -> Any:
    return packing.packer(columns, shape).partition(number, deque(blocks))
