"""This layout cuts a block of very wide sparse rows into tiles that fit the cache."""

from __future__ import annotations

import math

import numpy as np

from hpcopt.matrices import tile_kernels
from hpcopt.matrices.matrix import Matrix, add_gram_in_two_steps
from hpcopt.matrices.sparse import Sparse
from hpcopt.matrices.values import Values

Array = np.ndarray


class TiledMatrix:
    """Tiles suit sparse rows so wide that their weights do not stay in cache. See `Matrix`."""

    def __init__(self, features: Sparse, width: int, split: bool) -> None:
        self.rows, entries = len(features), features.indices.size
        starts = np.zeros(math.ceil(width / tile_kernels.WIDTH) + 1, np.uint32)
        self.pattern = starts, np.empty(entries, np.uint16), np.empty(entries, np.uint16)
        packed = np.empty(0 if features.values is None else entries)
        tile_kernels.pack(
            features.offsets, features.indices, features.values, *self.pattern, packed
        )
        self.values = Values(None if features.values is None else packed, split)

    def times(self, v: Array, out: Array) -> None:
        tile_kernels.times(*self.pattern, self.values.like(v), v, out)

    def add_transposed(self, factors: Array, out: Array) -> None:
        tile_kernels.add_transposed(*self.pattern, self.values.like(out), factors, out)

    def add_squares(self, factors: Array, out: Array) -> None:
        tile_kernels.add_transposed(*self.pattern, self.values.squares_like(out), factors, out)

    def add_gram(self, factors: Array, v: Array, out: Array) -> None:
        add_gram_in_two_steps(self, factors, v, out)

    def within(self, columns: Array, dtype: type) -> Matrix:
        return self
