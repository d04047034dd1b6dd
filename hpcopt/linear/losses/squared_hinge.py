"""The squared hinge is the loss of a support vector machine that Newton's method can minimise."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpcopt.linear.losses import row_kernels, tuned_kernels
from hpcopt.linear.losses.base import Array, Targets, Terms
from hpcopt.linear.losses.smooth import SmoothLoss


class SquaredHinge(SmoothLoss):
    """The loss is the square of what a row's signed margin falls short of 1."""

    formula = "max(0, 1 - y w.x)^2"
    targets, errors = Targets.CLASSES, None
    most_curvature = 2.0

    def value(self, margin: Any, target: Any) -> Any:
        return np.maximum(1 - target * margin, 0) ** 2

    def conjugates(self, slopes: Array, targets: Array) -> Array:
        return slopes * (targets + slopes / 4)

    @property
    def kind(self) -> row_kernels.Kind:
        return row_kernels.SQUARED_HINGE, 0.0

    def derivatives(
        self, margins: Array, targets: Array, costs: Array, slopes: Array, curvatures: Array
    ) -> float:
        return tuned_kernels.squared_hinge_derivatives(margins, targets, costs, slopes, curvatures)

    def taylor(
        self, margins: Array, changes: Array, step: float, targets: Array, costs: Array
    ) -> Terms:
        return tuned_kernels.squared_hinge_taylor(margins, changes, step, targets, costs)
