"""Under MPI, a data set lives in the memory of the ranks, each of which holds a share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, TypeVar

import numpy as np

from hpcopt.backends.columns import ids_in_use
from hpcopt.backends.interface import Packing
from hpcopt.backends.mpi.columns import plan_columns
from hpcopt.backends.mpi.packing import MpiPacked, pack
from hpcopt.backends.row_values import RowValues
from hpcopt.io.rows import Rows
from hpcopt.io.sampling import split_at_random
from hpcopt.io.shape import Shape
from hpcopt.io.tables.encoding import Encoding
from hpcopt.parallel.threads import Threads, Workers

Array = np.ndarray
T = TypeVar("T")


@dataclass
class MpiDataset:
    """An MPI data set is one rank's share of the rows, with the whole's shape. See `Dataset`."""

    is_resident: ClassVar[bool] = True
    name: str
    blocks: list[Rows]
    starts: list[int]  # the number, in the whole, of each block's first row
    shape: Shape
    workers: Workers
    encoding: Encoding | None = None

    @staticmethod
    def of(
        name: str, rounds: list[list[Rows]], workers: Workers, encoding: Encoding | None = None
    ) -> MpiDataset:
        """Number the rows. Within each round, the ranks hold consecutive rows in rank order."""
        comm = workers.comm
        reports = comm.gather([sum(map(Shape.of, blocks), Shape()) for blocks in rounds])
        shape = Shape()
        starts = []
        for number, blocks in enumerate(rounds):
            for rank, shapes in enumerate(reports):
                if rank == comm.rank:
                    starts += np.cumsum([shape.rows, *map(len, blocks)])[:-1].tolist()
                shape += shapes[number]
        shape.require_rows(name)
        own = [block for blocks in rounds for block in blocks]
        return MpiDataset(
            name, blocks=own, starts=starts, shape=shape, workers=workers, encoding=encoding
        )

    def gather(self, function: Callable[[list[Rows]], T]) -> list[T]:
        return self.workers.comm.gather(function(self.blocks))

    def sum(self, function: Callable[[list[Rows]], Array]) -> Array:
        return self.workers.comm.sum(function(self.blocks))

    def collect(self, function: Callable[[Rows, int], T]) -> list[T]:
        numbered = list(zip(self.blocks, self.starts, strict=True))
        return self.workers.threads.map(lambda pair: function(*pair), numbered)

    def row_values(self, function: Callable[[Rows, int], T]) -> RowValues[T]:
        return RowValues(self.collect(function), self.workers.comm)

    def own_blocks(self) -> list[Rows]:
        return self.blocks

    def ids_in_use(self) -> Array:
        return plan_columns(ids_in_use(self.blocks, Threads()), self.workers.comm, shard=False).ids

    def changed(self, change: Callable[[Rows, int], Rows]) -> MpiDataset:
        # Popping frees each old block as soon as the new one is made.
        return replace(self, blocks=[change(self.blocks.pop(0), start) for start in self.starts])

    def reencoded(self, change: Callable[[Rows], Rows], encoding: Encoding) -> MpiDataset:
        blocks: list[Rows] = []
        while self.blocks:  # A few at a time, so that few rows are held twice.
            some, self.blocks[: self.workers.threads.count] = (
                self.blocks[: self.workers.threads.count],
                [],
            )
            blocks += self.workers.threads.map(change, some)
        shape = sum(self.workers.comm.gather(sum(map(Shape.of, blocks), Shape())), Shape())
        return replace(self, blocks=blocks, shape=shape, encoding=encoding)

    def copy(self) -> MpiDataset:
        return replace(self, blocks=list(self.blocks))

    def hold_out(self, share: float, seed: int) -> tuple[MpiDataset, MpiDataset]:
        halves = [split_at_random(self.blocks.pop(0), start, share, seed) for start in self.starts]
        kept, held = [kept for kept, _ in halves], [held for _, held in halves]
        return (
            self.of(f"{self.name}, less the held-out rows", [kept], self.workers, self.encoding),
            self.of(f"the held-out part of {self.name}", [held], self.workers, self.encoding),
        )

    def pack(self, packing: Packing, may_shard: bool) -> MpiPacked:
        return pack(self.blocks, self.shape, self.workers, packing, may_shard)
