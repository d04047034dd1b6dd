"""These blocks act as larger matrices than they store, for several outputs and for intercepts.

With `n_outputs` outputs, a vector has that many neighbouring entries for each column, and a product
that many for each row. To a task, this is one matrix like any other.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hpcopt.matrices import extension_kernels
from hpcopt.matrices.csr import CsrMatrix
from hpcopt.matrices.dense import DenseMatrix
from hpcopt.matrices.matrix import Matrix, add_gram_in_two_steps

Array = np.ndarray
_SMALL_PRODUCT = 10**6  # multiplications


class Constant(NamedTuple):
    """A constant is a feature that has the same value in every row, and an id above all others."""

    id: int
    value: float


class _Extension:
    """An extension wraps another matrix. Its subclasses give the products."""

    def __init__(self, inner: Any, n_outputs: int) -> None:
        self.inner, self.n_outputs, self.rows = inner, n_outputs, inner.rows

    def add_gram(self: Any, factors: Array, v: Array, out: Array) -> None:
        add_gram_in_two_steps(self, factors, v, out)

    def take(self, rows: Array, dtype: type) -> Array:
        """Return the chosen rows as a dense array, with each column once."""
        return self.inner.take(rows, dtype)


class CsrOutputs(_Extension):
    """This applies CSR rows to several outputs at once."""

    def times(self, v: Array, out: Array) -> None:
        out[:] = 0
        self._run(extension_kernels.times, self.inner.values.like(v), v, out)

    def add_transposed(self, factors: Array, out: Array) -> None:
        self._run(extension_kernels.add_transposed, self.inner.values.like(out), factors, out)

    def add_squares(self, factors: Array, out: Array) -> None:
        self._run(
            extension_kernels.add_transposed, self.inner.values.squares_like(out), factors, out
        )

    def within(self, columns: Array, dtype: type) -> Matrix:
        return CsrOutputs(self.inner.within(columns, dtype), self.n_outputs)

    def _run(self, kernel: Callable[..., None], values: Array | None, *vectors: Array) -> None:
        extension_kernels.in_groups(kernel, (*self.inner.pattern, values), self.n_outputs, *vectors)


class DenseOutputs(_Extension):
    """This applies dense rows to several outputs at once, through BLAS."""

    def times(self, v: Array, out: Array) -> None:
        for strips, products in self._strips(self.inner.like(v), out):
            np.matmul(strips, self._table(v), out=products)

    def add_transposed(self, factors: Array, out: Array) -> None:
        self._add(self.inner.like(out), factors, out)

    def add_squares(self, factors: Array, out: Array) -> None:
        self._add(np.square(self.inner.like(out)), factors, out)

    def within(self, columns: Array, dtype: type) -> Matrix:
        return self

    def _add(self, array: Array, factors: Array, out: Array) -> None:
        for strips, some in self._strips(array, factors):
            self._table(out)[...] += (some.transpose(0, 2, 1) @ strips).sum(axis=0).T

    def _strips(self, array: Array, by_row: Array) -> Iterator[tuple[Array, Array]]:
        """Cut both into stacks of short strips, since BLAS does not copy small operands."""
        width, by_row = array.shape[1], by_row.reshape(self.rows, self.n_outputs)
        height = _SMALL_PRODUCT // max(1, width * self.n_outputs) // 16 * 16 or self.rows + 1
        count = self.rows // height
        if cut := count * height:
            yield array[:cut].reshape(count, height, width), by_row[:cut].reshape(count, height, -1)
        yield array[None, cut:], by_row[None, cut:]

    def _table(self, vector: Array) -> Array:
        return vector.reshape(-1, self.n_outputs)[: self.inner.width]


def stored(matrix: Any) -> Any:
    """Return the matrix that holds the entries, without its extensions."""
    return stored(matrix.inner) if isinstance(matrix, _Extension) else matrix


def for_outputs(matrix: Matrix, n_outputs: int) -> Matrix:
    assert isinstance(matrix, CsrMatrix | DenseMatrix)
    return (CsrOutputs if isinstance(matrix, CsrMatrix) else DenseOutputs)(matrix, n_outputs)


class WithConstant(_Extension):
    """This fills a column that is empty in the inner matrix with one value."""

    def __init__(self, inner: Matrix, column: int, value: float, n_outputs: int) -> None:
        super().__init__(inner, n_outputs)
        self.column, self.value = column, value
        self.places = slice(column * n_outputs, (column + 1) * n_outputs)

    def times(self, v: Array, out: Array) -> None:
        self.inner.times(v, out)
        table = out.reshape(self.rows, self.n_outputs)
        table += self.value * v[self.places]

    def add_transposed(self, factors: Array, out: Array) -> None:
        self.inner.add_transposed(factors, out)
        out[self.places] += self.value * self._sums(factors)

    def add_squares(self, factors: Array, out: Array) -> None:
        self.inner.add_squares(factors, out)
        out[self.places] += self.value**2 * self._sums(factors)

    def within(self, columns: Array, dtype: type) -> Matrix:
        return WithConstant(
            self.inner.within(columns, dtype), self.column, self.value, self.n_outputs
        )

    def take(self, rows: Array, dtype: type) -> Array:
        array = self.inner.take(rows, dtype)
        if array.shape[1] == self.column:
            return np.concatenate([array, np.full((len(array), 1), self.value, dtype)], axis=1)
        array[:, self.column] = self.value
        return array

    def _sums(self, factors: Array) -> Array:
        return np.ones(self.rows, factors.dtype) @ factors.reshape(self.rows, self.n_outputs)
