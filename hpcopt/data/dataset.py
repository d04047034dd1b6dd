"""A data set in the ranks' memory."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcopt.data.rows import Rows
from hpcopt.data.shape import Shape
from hpcopt.data.tables.encoding import Encoding
from hpcopt.parallel.communicator import Communicator


@dataclass
class Dataset:
    """This rank's share of the rows, and the shape of the whole."""

    name: str
    blocks: list[Rows]
    starts: list[int]  # the number, in the whole, of each block's first row
    shape: Shape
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
        return Dataset(name, [block for turn in turns for block in turn], starts, shape, encoding)

    def lots(self, seed: int) -> list[np.ndarray]:
        """A uniform random number for each row, the same however the rows are dealt."""
        return [
            np.random.Generator(np.random.PCG64(seed).advance(start)).random(len(block))
            for start, block in zip(self.starts, self.blocks, strict=True)
        ]

    def hold_out(self, share: float, seed: int, comm: Communicator) -> tuple[Dataset, Dataset]:
        """Move the rows into two data sets, with about `share` of them in the second."""
        kept, held = [], []
        for lots in self.lots(seed):
            block = self.blocks.pop(0)
            kept.append(block.take(np.flatnonzero(lots >= share)))
            held.append(block.take(np.flatnonzero(lots < share)))
        return (
            Dataset.of(f"{self.name}, less the held-out rows", [kept], comm, self.encoding),
            Dataset.of(f"the held-out part of {self.name}", [held], comm, self.encoding),
        )
