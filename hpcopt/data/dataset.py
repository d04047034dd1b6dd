"""A data set in the ranks' memory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from hpcopt.data.columns import ids_in_use, plan_columns
from hpcopt.data.rows import Rows
from hpcopt.data.shape import Shape
from hpcopt.data.tables.encoding import Encoding
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Threads

T = TypeVar("T")


@dataclass
class Dataset:
    """This rank's share of the rows, and the shape of the whole."""

    name: str
    blocks: list[Rows]
    starts: list[int]  # the number, in the whole, of each block's first row
    shape: Shape
    comm: Communicator
    encoding: Encoding | None = None

    @staticmethod
    def of(
        name: str, turns: list[list[Rows]], comm: Communicator, encoding: Encoding | None = None
    ) -> Dataset:
        """Within each turn, the ranks hold consecutive rows in rank order."""
        reports = comm.gather([sum(map(Shape.of, turn), Shape()) for turn in turns])
        shape, starts = Shape(), []
        for number, turn in enumerate(turns):
            for rank, shapes in enumerate(reports):
                if rank == comm.rank:
                    starts += np.cumsum([shape.rows, *map(len, turn)])[:-1].tolist()
                shape += shapes[number]
        shape.require_rows(name)
        return Dataset(
            name, [block for turn in turns for block in turn], starts, shape, comm, encoding
        )

    def gather(self, function: Callable[[list[Rows]], T]) -> list[T]:
        """The small result of `function` on each share of the blocks."""
        return self.comm.gather(function(self.blocks))

    def sum(self, function: Callable[[list[Rows]], np.ndarray]) -> np.ndarray:
        return self.comm.sum(function(self.blocks))

    def ids_in_use(self) -> np.ndarray:
        return plan_columns(ids_in_use(self.blocks, Threads()), self.comm, shard=False).ids

    def changed(self, change: Callable[[Rows], Rows]) -> Dataset:
        """Moves the blocks into a new data set, through a change that keeps their rows."""
        return replace(self, blocks=[change(self.blocks.pop(0)) for _ in self.starts])

    def copy(self) -> Dataset:
        """One whose blocks can be consumed."""
        return replace(self, blocks=[*self.blocks])

    def hold_out(self, share: float, seed: int) -> tuple[Dataset, Dataset]:
        """Move the rows into two data sets, with about `share` of them in the second."""
        halves = [split_by_lot(self.blocks.pop(0), start, share, seed) for start in self.starts]
        kept, held = ([both[which] for both in halves] for which in (0, 1))
        return (
            Dataset.of(f"{self.name}, less the held-out rows", [kept], self.comm, self.encoding),
            Dataset.of(f"the held-out part of {self.name}", [held], self.comm, self.encoding),
        )


def split_by_lot(block: Rows, start: int, share: float, seed: int) -> tuple[Rows, Rows]:
    """A row's lot depends on its number in the whole, and not on how the rows are dealt."""
    lots = np.random.Generator(np.random.PCG64(seed).advance(start)).random(len(block))
    return block.take(np.flatnonzero(lots >= share)), block.take(np.flatnonzero(lots < share))
