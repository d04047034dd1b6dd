"""A matrix is a block of rows in some layout. The vector's type always sets the precision."""

from __future__ import annotations

from typing import Protocol

import numpy as np

Array = np.ndarray


class Matrix(Protocol):
    """These are the products that every layout offers."""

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
        """Return a matrix that is right in the marked columns and this precision, and is faster."""


def add_gram_in_two_steps(matrix: Matrix, factors: Array, v: Array, out: Array) -> None:
    products = np.empty_like(factors)
    matrix.times(v, products)
    matrix.add_transposed(products * factors, out)
