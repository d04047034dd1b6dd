"""The logistic loss is the negative log-likelihood of a class whose log-odds are the margin."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpcopt.linear.losses import row_kernels, tuned_kernels
from hpcopt.linear.losses.base import Array, Errors, Targets, Terms, x_log_x, x_log_x_from_one
from hpcopt.linear.losses.smooth import SmoothLoss


class Logistic(SmoothLoss):
    """The logistic loss for two classes. Its tuned kernels use the sigmoid's own identities."""

    formula = "log(1 + exp(-y w.x))"
    targets, errors = Targets.CLASSES, Errors.LIKELIHOOD
    most_curvature = 0.25

    def value(self, margin: Any, target: Any) -> Any:
        return np.logaddexp(0, -target * margin)

    def conjugates(self, slopes: Array, targets: Array) -> Array:
        return x_log_x(-slopes * targets) + x_log_x_from_one(slopes * targets)

    @property
    def kind(self) -> row_kernels.Kind:
        return row_kernels.LOGISTIC, 0.0

    def derivatives(
        self, margins: Array, targets: Array, costs: Array, slopes: Array, curvatures: Array
    ) -> float:
        return tuned_kernels.logistic_derivatives(margins, targets, costs, slopes, curvatures)

    def taylor(
        self, margins: Array, changes: Array, step: float, targets: Array, costs: Array
    ) -> Terms:
        return tuned_kernels.logistic_taylor(margins, changes, step, targets, costs)
