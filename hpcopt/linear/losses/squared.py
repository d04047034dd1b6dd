"""The squared error is the loss of least squares. Support vector regression ignores small ones."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpcopt.linear.losses import row_kernels, tuned_kernels
from hpcopt.linear.losses.base import Array, Errors, Terms
from hpcopt.linear.losses.smooth import SmoothLoss


class Squared(SmoothLoss):
    """The loss is the square of what the error exceeds `epsilon` by."""

    formula = "(w.x - y)^2"
    errors: Errors | None = Errors.DISPERSED
    most_curvature = 2.0

    def __init__(self, epsilon: float = 0.0) -> None:
        self.epsilon = float(epsilon)

    def value(self, margin: Any, target: Any) -> Any:
        error = margin - target
        return (np.maximum(abs(error) - self.epsilon, 0) if self.epsilon else error) ** 2

    def conjugates(self, slopes: Array, targets: Array) -> Array:
        return slopes * (targets + slopes / 4) + self.epsilon * abs(slopes)

    @property
    def kind(self) -> row_kernels.Kind:
        return row_kernels.SQUARED, self.epsilon

    def derivatives(
        self, margins: Array, targets: Array, costs: Array, slopes: Array, curvatures: Array
    ) -> float:
        return tuned_kernels.squared_derivatives(
            self.epsilon, margins, targets, costs, slopes, curvatures
        )

    def taylor(
        self, margins: Array, changes: Array, step: float, targets: Array, costs: Array
    ) -> Terms:
        return tuned_kernels.squared_taylor(self.epsilon, margins, changes, step, targets, costs)


class SquaredInsensitive(Squared):
    """This is the squared loss of support vector regression, whose `epsilon` may be above 0."""

    formula = "max(0, |w.x - y| - p)^2"
    errors = None
