"""A data set in the executors' hands. Its rows never pass through the driver."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hpcopt.data.columns import Columns, distinct, ids_in_use
from hpcopt.data.dataset import Dataset, split_by_lot
from hpcopt.data.options import ReadOptions
from hpcopt.data.partition import Partition, Recipe
from hpcopt.data.reading import Reader, find_files
from hpcopt.data.rows import Rows
from hpcopt.data.shape import Shape
from hpcopt.data.streams import STANDARD_INPUT
from hpcopt.data.tables.encoding import Encoding
from hpcopt.errors import InputError
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Team, Threads
from hpcopt.spark.shards import Shards

T = TypeVar("T")


class Share(NamedTuple):
    blocks: list[Rows]
    encoding: Encoding | None = None


@dataclass
class SparkDataset:
    """Offers what `Dataset` does, but for its blocks. Functions passed in must be picklable."""

    name: str
    shards: Shards
    shape: Shape
    starts: list[int]  # the number of each share's first row
    encoding: Encoding | None

    @staticmethod
    def of(name: str, shards: Shards) -> SparkDataset:
        shapes, encodings = zip(*shards.gather(_describe), strict=True)
        shape, starts = sum(shapes, Shape()), np.cumsum([0, *(s.rows for s in shapes)]).tolist()
        shape.require_rows(name)
        return SparkDataset(name, shards, shape, starts, encodings[0])

    def gather(self, function: Callable[[list[Rows]], T]) -> list[T]:
        return self.shards.gather(partial(_on_blocks, function))

    def sum(self, function: Callable[[list[Rows]], np.ndarray]) -> np.ndarray:
        return self.shards.sum(partial(_on_blocks, function))

    def ids_in_use(self) -> np.ndarray:
        return distinct(np.concatenate(self.gather(_ids)))

    def changed(self, change: Callable[[Rows], Rows]) -> SparkDataset:
        return replace(self, shards=self.shards.map(partial(_changed, change)))

    def hold_out(self, share: float, seed: int) -> tuple[SparkDataset, SparkDataset]:
        kept, held = (self.shards.map(partial(_held, self.starts, share, seed, k)) for k in (0, 1))
        return (
            SparkDataset.of(f"{self.name}, less the held-out rows", kept),
            SparkDataset.of(f"the held-out part of {self.name}", held),
        )

    def pack(self, recipe: Recipe) -> tuple[Columns, Shards]:
        ids = recipe.ids(self.ids_in_use())
        columns, context = Columns(ids, ids.size), self.shards.context
        plan = context.broadcast((columns, self.shape, recipe))  # Every later task carries this.
        return columns, self.shards.map(partial(_pack, plan))


AnyDataset = Dataset | SparkDataset


class SparkReader:
    """Each executor reads its part of files that all of them can see."""

    def __init__(self, context: Any, partitions: int | None, options: ReadOptions) -> None:
        self.context, self.options = context, options
        self.count = partitions or context.defaultParallelism
        self._like: tuple[str, Encoding | None] | None = None

    def like(self, origin: str, encoding: Encoding | None) -> SparkReader:
        self._like = origin, encoding
        return self

    def load(self, source: str) -> SparkDataset:
        plan = self.context.broadcast((visible_files(source), self.options, self._like, self.count))
        numbers = self.context.parallelize(range(self.count), self.count)
        return SparkDataset.of(source, Shards(numbers, partial(_read, plan)))


def visible_files(source: str) -> list[str]:
    paths = [os.path.abspath(path) for path in find_files([source], Communicator())]
    if source == STANDARD_INPUT or not all(map(os.path.isfile, paths)):
        raise InputError(f"{source}: Spark's executors cannot read a pipe. Give a file.")
    return paths


def _read(plan: Any, number: int, _: object) -> Share:
    paths, options, like, count = plan.value
    reader = Reader(Team(Communicator(), Threads()), options)
    blocks = (reader.like(*like) if like else reader).part(paths, number, count)
    return Share(blocks, reader.encoding if number == 0 else None)


def _describe(share: Share) -> tuple[Shape, Encoding | None]:
    return sum(map(Shape.of, share.blocks), Shape()), share.encoding


def _on_blocks(function: Callable[[list[Rows]], T], share: Share, *_: object) -> T:
    return function(share.blocks)


def _ids(blocks: list[Rows]) -> np.ndarray:
    return ids_in_use(blocks, Threads())


def _changed(change: Callable[[Rows], Rows], _: int, share: Share) -> Share:
    return share._replace(blocks=[*map(change, share.blocks)])


def _held(
    starts: list[int], size: float, seed: int, which: int, number: int, share: Share
) -> Share:
    own = np.cumsum([starts[number], *map(len, share.blocks)])[:-1].tolist()
    pairs = zip(share.blocks, own, strict=True)
    halves = (split_by_lot(block, start, size, seed) for block, start in pairs)
    return share._replace(blocks=[both[which] for both in halves])


def _pack(plan: Any, number: int, share: Share) -> Partition:
    columns, shape, recipe = plan.value
    return recipe.packer(columns, shape).partition(number, deque(share.blocks))
