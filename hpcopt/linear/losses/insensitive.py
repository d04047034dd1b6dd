"""The epsilon-insensitive loss is that of classical support vector regression."""

from __future__ import annotations

import numpy as np

from hpcopt.linear.losses import row_kernels, tuned_kernels
from hpcopt.linear.losses.base import Array, Loss, Targets, Terms
from hpcopt.optimize.stopping import ROUNDING


class Insensitive(Loss):
    """The loss is what the error exceeds `epsilon` by, with corners as sharp as `sharpness`."""

    formula = "max(0, |w.x - y| - p)"
    targets, is_piecewise_linear = Targets.REAL, True

    def __init__(self, epsilon: float, sharpness: float = 1e300) -> None:
        self.epsilon, self.sharpness = float(epsilon), sharpness

    def rounded(self, sharpness: float) -> Insensitive:
        return Insensitive(self.epsilon, sharpness)

    def conjugates(self, slopes: Array, targets: Array) -> Array:
        each = slopes * (targets + slopes / (2 * self.sharpness)) + self.epsilon * abs(slopes)
        return np.where(abs(slopes) <= 1 + ROUNDING, each, np.inf)

    @property
    def kind(self) -> row_kernels.Kind:
        return row_kernels.INSENSITIVE, self.epsilon

    def derivatives(
        self, margins: Array, targets: Array, costs: Array, slopes: Array, curvatures: Array
    ) -> float:
        return tuned_kernels.insensitive_derivatives(
            self.epsilon, self.sharpness, margins, targets, costs, slopes, curvatures
        )

    def taylor(
        self, margins: Array, changes: Array, step: float, targets: Array, costs: Array
    ) -> Terms:
        return tuned_kernels.insensitive_taylor(
            self.epsilon, self.sharpness, margins, changes, step, targets, costs
        )
