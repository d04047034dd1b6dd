"""A penalty is lasso * |w|_1 + ridge / 2 * |w|^2 within bounds, on weights that one rank holds."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

Array = np.ndarray


class Penalty(NamedTuple):
    """The L1 strength is one number, or one for each weight."""

    lasso: Any
    ridge: float
    lower: Array
    upper: Array

    def change(self, old: Array, new: Array) -> float:
        """Return how much the penalty rises from `old` to `new`, without cancellation."""
        rises = self.lasso * (abs(new) - abs(old)) + self.ridge / 2 * (new - old) * (new + old)
        return float(rises.sum())

    def violations(self, w: Array, loss_gradient: Array) -> Array:
        """Return the sizes of the shortest subgradient, or minus the slack where a weight rests."""
        slopes = loss_gradient + self.ridge * w
        upwards = np.where(w < self.upper, slopes + np.where(w < 0, -1, 1) * self.lasso, np.inf)
        downwards = np.where(w > self.lower, slopes + np.where(w > 0, 1, -1) * self.lasso, -np.inf)
        return np.maximum(-upwards, downwards)

    def size_of(self, violations: Array) -> float:
        """Measure violations in the norm that the duality gap follows."""
        if self.ridge:
            return float(np.linalg.norm(violations.clip(min=0)))
        return float(violations.max(initial=0))

    def face(self, w: Array) -> tuple[Array, Array]:
        """Return the box in which no weight with an L1 penalty changes its sign or leaves zero."""
        has_lasso = self.lasso > 0
        lower = np.where(has_lasso & (w >= 0), self.lower.clip(min=0), self.lower)
        upper = np.where(has_lasso & (w <= 0), self.upper.clip(max=0), self.upper)
        return lower, upper
