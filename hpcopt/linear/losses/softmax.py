"""The softmax loss is the logistic loss for several classes."""

from __future__ import annotations

import numpy as np

from hpcopt.linear.losses import tuned_kernels
from hpcopt.linear.losses.base import Array, Errors, Loss, Terms, x_log_x, x_log_x_from_one


class Softmax(Loss):
    """The loss joins a row's neighbouring outputs. A target is 1 for the row's class, else 0."""

    smooth, errors = True, Errors.LIKELIHOOD

    def __init__(self, classes: int) -> None:
        self.classes = classes

    def conjugates(self, slopes: Array, targets: Array) -> Array:
        return np.where(targets == 1, x_log_x_from_one(slopes), x_log_x(slopes))

    def derivatives(
        self, margins: Array, targets: Array, costs: Array, slopes: Array, curvatures: Array
    ) -> float:
        return tuned_kernels.softmax_derivatives(
            self.classes, margins, targets, costs, slopes, curvatures
        )

    def taylor(
        self, margins: Array, changes: Array, step: float, targets: Array, costs: Array
    ) -> Terms:
        return tuned_kernels.softmax_taylor(self.classes, margins, changes, step, targets, costs)

    def hessian_times(self, slopes: Array, targets: Array, costs: Array, changes: Array) -> None:
        """Multiply the margins' changes by the loss's Hessian, in place."""
        tuned_kernels.softmax_hessian_times(self.classes, slopes, targets, costs, changes)
