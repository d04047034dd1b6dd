"""The hinge is the loss of the classical support vector machine."""

from __future__ import annotations

from hpcopt.linear.losses import row_kernels, tuned_kernels
from hpcopt.linear.losses.base import Array, Loss, Terms


class Hinge(Loss):
    """With a finite `sharpness`, the corner is rounded off and lies at the target's size."""

    formula = "max(0, 1 - y w.x)"
    is_piecewise_linear = True

    def __init__(self, sharpness: float = 1e300) -> None:
        self.sharpness = sharpness

    def rounded(self, sharpness: float) -> Hinge:
        return Hinge(sharpness)

    def conjugates(self, slopes: Array, targets: Array) -> Array:
        return slopes * (targets + slopes / (2 * self.sharpness))

    @property
    def kind(self) -> row_kernels.Kind:
        return row_kernels.HINGE, 0.0

    def derivatives(
        self, margins: Array, targets: Array, costs: Array, slopes: Array, curvatures: Array
    ) -> float:
        return tuned_kernels.ramp_derivatives(
            self.sharpness, margins, targets, costs, slopes, curvatures
        )

    def taylor(
        self, margins: Array, changes: Array, step: float, targets: Array, costs: Array
    ) -> Terms:
        return tuned_kernels.ramp_taylor(self.sharpness, margins, changes, step, targets, costs)
