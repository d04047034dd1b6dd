"""The losses, by name. Their methods take a block of rows, each row weighted by its cost."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from hpcopt.linear.losses import row_kernels, tuned_kernels

Array = np.ndarray
Terms = tuple[float, ...]


class Loss(ABC):
    formula = ""
    classifies = True
    smooth = False  # whether it has derivatives of every order
    classes = 1  # the neighbouring outputs that it joins
    kind: row_kernels.Kind  # for the kernels that go row by row
    most_curvature = 2.0

    @abstractmethod
    def derivatives(self, *arrays: Array) -> float:
        """From margins, targets and costs, fill slopes and curvatures, and return the sum."""

    @abstractmethod
    def taylor(self, margins: Array, changes: Array, step: float, *labels: Array) -> Terms:
        """The sum's coefficients about `step` along the changes. `labels` are targets and costs."""

    def conjugate(self, slopes: Array, targets: Array, costs: Array) -> float:
        """The summed convex conjugate, at slopes that the loss can have."""
        counted = costs > 0
        return float(
            costs[counted] @ self._conjugates(slopes[counted] / costs[counted], targets[counted])
        )

    @abstractmethod
    def _conjugates(self, slopes: Array, targets: Array) -> Array: ...


class Logistic(Loss):
    formula = "log(1 + exp(-y w.x))"
    smooth = True
    kind = (row_kernels.LOGISTIC, 0.0)
    most_curvature = 0.25

    def derivatives(self, *arrays: Array) -> float:
        return tuned_kernels.logistic_derivatives(*arrays)

    def taylor(self, margins: Array, changes: Array, step: float, *labels: Array) -> Terms:
        return tuned_kernels.logistic_taylor(margins, changes, step, *labels)

    def _conjugates(self, slopes: Array, targets: Array) -> Array:
        return _x_log_x(-slopes * targets) + _x_log_x_from_one(slopes * targets)


class Softmax(Loss):
    """The logistic loss for several classes. A target is 1 for the row's class, and else 0."""

    smooth = True

    def __init__(self, classes: int) -> None:
        self.classes = classes

    def derivatives(self, *arrays: Array) -> float:
        return tuned_kernels.softmax_derivatives(self.classes, *arrays)

    def taylor(self, margins: Array, changes: Array, step: float, *labels: Array) -> Terms:
        return tuned_kernels.softmax_taylor(self.classes, margins, changes, step, *labels)

    def hessian_times(self, slopes: Array, targets: Array, costs: Array, changes: Array) -> None:
        """Multiply the margins' changes by the loss's Hessian, in place."""
        tuned_kernels.softmax_hessian_times(self.classes, slopes, targets, costs, changes)

    def _conjugates(self, slopes: Array, targets: Array) -> Array:
        return np.where(targets == 1, _x_log_x_from_one(slopes), _x_log_x(slopes))


class SquaredHinge(Loss):
    formula, kind = "max(0, 1 - y w.x)^2", (row_kernels.SQUARED_HINGE, 0.0)

    def derivatives(self, *arrays: Array) -> float:
        return tuned_kernels.squared_hinge_derivatives(*arrays)

    def taylor(self, margins: Array, changes: Array, step: float, *labels: Array) -> Terms:
        return tuned_kernels.squared_hinge_taylor(margins, changes, step, *labels)

    def _conjugates(self, slopes: Array, targets: Array) -> Array:
        return slopes * (targets + slopes / 4)


class Hinge(Loss):
    """With a finite `sharpness`, its kink is rounded off and lies at the target's size."""

    formula, kind = "max(0, 1 - y w.x)", (row_kernels.HINGE, 0.0)

    def __init__(self, sharpness: float = 1e300) -> None:
        self.sharpness = sharpness

    def derivatives(self, *arrays: Array) -> float:
        return tuned_kernels.ramp_derivatives(self.sharpness, *arrays)

    def taylor(self, margins: Array, changes: Array, step: float, *labels: Array) -> Terms:
        return tuned_kernels.ramp_taylor(self.sharpness, margins, changes, step, *labels)

    def _conjugates(self, slopes: Array, targets: Array) -> Array:
        return slopes * (targets + slopes / (2 * self.sharpness))


class Squared(Loss):
    formula, classifies = "(w.x - y)^2", False

    def __init__(self, epsilon: float = 0.0) -> None:
        self.epsilon, self.smooth = float(epsilon), epsilon == 0
        self.kind = row_kernels.SQUARED, self.epsilon

    def derivatives(self, *arrays: Array) -> float:
        return tuned_kernels.squared_derivatives(self.epsilon, *arrays)

    def taylor(self, margins: Array, changes: Array, step: float, *labels: Array) -> Terms:
        return tuned_kernels.squared_taylor(self.epsilon, margins, changes, step, *labels)

    def _conjugates(self, slopes: Array, targets: Array) -> Array:
        return slopes * (targets + slopes / 4) + self.epsilon * abs(slopes)


class SquaredInsensitive(Squared):
    formula = "max(0, |w.x - y| - p)^2"


LOSSES: dict[str, Loss] = {
    "logistic": Logistic(),
    "squared-hinge": SquaredHinge(),
    "hinge": Hinge(),
    "squared": Squared(),
    "squared-epsilon-insensitive": SquaredInsensitive(0.1),
}


def _x_log_x(x: Array) -> Array:
    return x * np.log(x.clip(1e-300))


def _x_log_x_from_one(distance: Array) -> Array:
    """At x = 1 + distance, which may be too near 1 to be formed."""
    return (1 + distance) * np.log1p(distance.clip(1e-16 - 1))
