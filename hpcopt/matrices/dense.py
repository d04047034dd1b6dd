"""This layout keeps a block of dense rows."""

from __future__ import annotations

import numpy as np

from hpcopt.matrices import dense_kernels
from hpcopt.matrices.matrix import Matrix

Array = np.ndarray


class DenseMatrix:
    """A dense matrix may keep a float32 copy beside the doubles, often the caller's own array.

    The vectors may have more columns than the array, which are zero in it. See `Matrix`.
    """

    def __init__(self, array: Array, rounded: Array | None) -> None:
        """`rounded` is the room for that copy, if one is wanted."""
        (self.rows, self.width), self.exact = array.shape, array
        self.rounded = array if rounded is None else rounded
        if rounded is not None:
            rounded[...] = array

    def like(self, vector: Array) -> Array:
        stored = self.rounded if vector.dtype == np.float32 else self.exact
        return stored.astype(vector.dtype, copy=False)

    def times(self, v: Array, out: Array) -> None:
        dense_kernels.times(self.like(v), v[: self.width], out)

    def add_transposed(self, factors: Array, out: Array) -> None:
        dense_kernels.add_transposed(self.like(out), factors, out[: self.width])

    def add_squares(self, factors: Array, out: Array) -> None:
        dense_kernels.add_squares(self.like(out), factors, out[: self.width])

    def add_gram(self, factors: Array, v: Array, out: Array) -> None:
        dense_kernels.add_gram(self.like(v), factors, v[: self.width], out[: self.width])

    def within(self, columns: Array, dtype: type) -> Matrix:
        return self

    def take(self, rows: Array, dtype: type) -> Array:
        array = self.rounded if dtype is np.float32 else self.exact
        return array.take(rows, axis=0).astype(dtype, copy=False)
