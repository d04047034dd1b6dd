"""The layouts of a block of rows in memory. In all of them the vector's type sets the precision."""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from hpcopt.data.rows import Sparse
from hpcopt.kernels import dense, packing, sparse, tiles

Array = np.ndarray
_WORTH_COPYING = 0.7  # the share of entries below which a copy of them pays for itself


class Matrix(Protocol):
    rows: int

    def times(self, v: Array, out: Array) -> None:
        """out = X @ v"""

    def add_transposed(self, factors: Array, out: Array) -> None:
        """out += X.T @ factors"""

    def add_squares(self, factors: Array, out: Array) -> None:
        """out += (X * X).T @ factors"""

    def add_gram(self, factors: Array, v: Array, out: Array) -> None:
        """out += X.T @ (factors * (X @ v))"""

    def within(self, columns: Array, dtype: type) -> Matrix:
        """A matrix that is right in the marked columns and that precision, and may be faster."""


def add_gram_in_two_steps(matrix: Matrix, factors: Array, v: Array, out: Array) -> None:
    products = np.empty_like(factors)
    matrix.times(v, products)
    matrix.add_transposed(products * factors, out)


class Values:
    """Sparse values, offered in both precisions for the memory of one.

    With `split`, each double is kept as its nearest float32 and a 32-bit remainder. Passes in
    float32 then read half the bytes, and the few exact passes put the doubles together again.
    """

    def __init__(self, values: Array | None, split: bool) -> None:
        self.stored, self.remainders = values, None
        if split and values is not None:
            rounded, remainders = np.empty(values.size, np.float32), np.empty(values.size, np.int32)
            if packing.split(values, rounded, remainders):
                self.stored, self.remainders = rounded, remainders if remainders.any() else None

    def like(self, vector: Array) -> Array | None:
        if self.stored is None:
            return None
        if self.remainders is None or vector.dtype == np.float32:
            return self.stored.astype(vector.dtype, copy=False)
        values = np.empty(self.stored.size)
        packing.join(self.stored, self.remainders, values)
        return values

    def squares_like(self, vector: Array) -> Array | None:
        values = self.like(vector)
        return None if values is None else values * values


class CsrMatrix:
    """For sparse rows whose weights stay in cache, and for methods that go row by row."""

    def __init__(self, features: Sparse, width: int, split: bool) -> None:
        self.rows, self.width = len(features), width
        self.pattern = features.offsets, features.indices
        self.values = Values(features.values, split)

    def times(self, v: Array, out: Array) -> None:
        sparse.times(*self.pattern, self.values.like(v), v, out)

    def add_transposed(self, factors: Array, out: Array) -> None:
        sparse.add_transposed(*self.pattern, self.values.like(out), factors, out)

    def add_squares(self, factors: Array, out: Array) -> None:
        sparse.add_transposed(*self.pattern, self.values.squares_like(out), factors, out)

    def add_gram(self, factors: Array, v: Array, out: Array) -> None:
        sparse.add_gram(*self.pattern, self.values.like(v), factors, v, out)

    def within(self, columns: Array, dtype: type) -> Matrix:
        offsets, indices = self.pattern
        if np.count_nonzero(columns[indices[::101]]) >= _WORTH_COPYING * indices.size / 101:
            return self
        values = self.values.like(np.empty(0, dtype))
        kept: tuple[Array, ...] = (
            np.zeros_like(offsets),
            np.empty_like(indices),
            np.empty(indices.size, dtype),
        )
        packing.keep_columns(offsets, indices, values, columns, *kept)
        size = kept[0][-1]
        features = Sparse(kept[0], kept[1][:size], None if values is None else kept[2][:size])
        return CsrMatrix(features, self.width, split=False)

    def take(self, rows: Array, dtype: type) -> Array:
        """The chosen rows as a dense array."""
        out: Array = np.zeros((rows.size, self.width), dtype)
        packing.densify(*self.pattern, self.values.like(out), rows, out)
        return out


class TiledMatrix:
    """For sparse rows so wide that their weights do not stay in cache."""

    def __init__(self, features: Sparse, width: int, split: bool) -> None:
        self.rows, entries = len(features), features.indices.size
        starts = np.zeros(math.ceil(width / tiles.WIDTH) + 1, np.uint32)
        self.pattern = starts, np.empty(entries, np.uint16), np.empty(entries, np.uint16)
        packed = np.empty(0 if features.values is None else entries)
        tiles.pack(features.offsets, features.indices, features.values, *self.pattern, packed)
        self.values = Values(None if features.values is None else packed, split)

    def times(self, v: Array, out: Array) -> None:
        tiles.times(*self.pattern, self.values.like(v), v, out)

    def add_transposed(self, factors: Array, out: Array) -> None:
        tiles.add_transposed(*self.pattern, self.values.like(out), factors, out)

    def add_squares(self, factors: Array, out: Array) -> None:
        tiles.add_transposed(*self.pattern, self.values.squares_like(out), factors, out)

    def add_gram(self, factors: Array, v: Array, out: Array) -> None:
        add_gram_in_two_steps(self, factors, v, out)

    def within(self, columns: Array, dtype: type) -> Matrix:
        return self


class DenseMatrix:
    """Keeps a float32 copy beside the doubles, which are often the caller's own array.

    The vectors may have more columns than the array, which are zero in it.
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
        dense.times(self.like(v), v[: self.width], out)

    def add_transposed(self, factors: Array, out: Array) -> None:
        dense.add_transposed(self.like(out), factors, out[: self.width])

    def add_squares(self, factors: Array, out: Array) -> None:
        dense.add_squares(self.like(out), factors, out[: self.width])

    def add_gram(self, factors: Array, v: Array, out: Array) -> None:
        dense.add_gram(self.like(v), factors, v[: self.width], out[: self.width])

    def within(self, columns: Array, dtype: type) -> Matrix:
        return self

    def take(self, rows: Array, dtype: type) -> Array:
        return (self.rounded if dtype is np.float32 else self.exact)[rows].astype(dtype, copy=False)
