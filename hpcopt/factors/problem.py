"""The problem of a factorisation: its size, its penalty and the kind of its ratings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcopt.factors.kernels import Lanes, Terms

Array = np.ndarray
MOST_FACTORS = 512


class Factorisation(NamedTuple):
    """What to minimise."""

    factors: int = 10
    lambda_: float = 0.1
    biases: bool = False
    alpha: float | None = None  # given for implicit ratings
    non_negative: bool = False

    @property
    def width(self) -> int:
        return self.factors + self.biases

    @property
    def lanes(self) -> Lanes:
        return (0,) * self.width

    def terms(self, gram: Array | None) -> Terms:
        alpha = -1.0 if self.alpha is None else float(self.alpha)
        return float(self.lambda_), alpha, np.empty(0) if gram is None else gram.ravel()

    def as_others(self, table: Array, mean: float, constant: float = 1.0) -> Array:
        """A side as the other one sees it: a bias is multiplied by 1, and shifts the score."""
        if not self.biases:
            return table
        return np.column_stack([table[:, :-1], np.full(len(table), constant), table[:, -1] + mean])
