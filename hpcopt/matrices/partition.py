"""A partition is the packed rows that one task works on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcopt.matrices.matrix import Matrix

Array = np.ndarray
Csr = tuple[Array, Array, Array, int]  # offsets, columns, values, n_outputs


@dataclass(frozen=True, eq=False)
class Partition:
    """In a partition, each row and each column stands once for every output."""

    number: int  # among all partitions of all ranks
    width: int
    n_outputs: int
    blocks: list[tuple[slice, Matrix]]
    targets: np.ndarray
    costs: np.ndarray  # what each row's loss is multiplied by
    by_row: Csr | None = None  # a second copy, for methods that visit rows in random order
    constant: int | None = None  # the place of the constant column among the data's columns
    offsets: np.ndarray | None = None  # A row's margin is its product with w, plus its offset.
