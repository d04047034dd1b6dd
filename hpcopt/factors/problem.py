"""The problem of a factorisation is its size, its penalty and the kind of its ratings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcopt.backends.ratings import aligned_table
from hpcopt.factors.rows.kernels import Terms

Array = np.ndarray
MOST_FACTORS = 512
_PADDING = 8  # numbers, which fill a 256-bit register in float32


class Factorisation(NamedTuple):
    """This says which objective to minimise."""

    factors: int = 10
    lambda_: float = 0.1
    biases: bool = False
    alpha: float | None = None  # given for implicit ratings
    non_negative: bool = False

    @property
    def is_implicit(self) -> bool:
        return self.alpha is not None

    @property
    def width(self) -> int:
        """The length of a user's or an item's vector, whose last entry is any bias."""
        return self.factors + self.biases

    @property
    def padded_width(self) -> int:
        """The width of a table from `pack`."""
        return -(-(self.width + self.biases) // _PADDING) * _PADDING

    def terms(self, gram: Array | None, dtype: np.dtype) -> Terms:
        """Return the kernels' constants. Implicit ratings need the other side's Gram matrix."""
        if gram is None:
            gram = np.empty((0, self.padded_width))
        alpha = -1.0 if self.alpha is None else float(self.alpha)
        return Terms(float(self.lambda_), alpha, gram.astype(dtype))

    def pack(self, table: Array, mean: float, one: float = 1.0) -> Array:
        """Return one side's vectors as the kernels of the other side read them.

        A row is padded with zeros. With biases it is [factors, 1, bias + mean], and the kernels
        multiply it by [factors, bias, 1]. A direction has 0 in the place of `one`.
        """
        if self.padded_width == self.factors:
            return table
        packed = aligned_table(len(table), self.padded_width, table.dtype)
        packed[:, : self.factors] = table[:, : self.factors]
        packed[:, self.factors :] = 0
        if self.biases:
            packed[:, self.factors] = one
            packed[:, self.factors + 1] = table[:, -1] + mean
        return packed
