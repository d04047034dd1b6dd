"""A loss measures a row's margin against its target. This is what the objective needs of one."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from enum import Enum
from typing import NamedTuple

import numpy as np

from hpcopt.linear.losses import row_kernels

Array = np.ndarray
Terms = tuple[float, ...]


class Targets(Enum):
    """A loss accepts one of these kinds of target. The values are `register_loss`'s words."""

    CLASSES = "classes"  # as -1 and 1
    REAL = "real"
    NON_NEGATIVE = "non-negative"
    POSITIVE = "positive"

    def exclude(self, targets: Array) -> Array:
        """Mark the targets that lie outside the domain."""
        if self is Targets.POSITIVE:
            return targets <= 0
        return targets < 0 if self is Targets.NON_NEGATIVE else np.zeros(targets.shape, bool)


class Errors(Enum):
    """Standard errors follow from a loss in one of these ways."""

    LIKELIHOOD = "the loss is a negative log-likelihood, whose information gives the errors"
    DISPERSED = "the same but for a factor, which Pearson's statistic estimates"
    SANDWICH = "the loss is no likelihood, so the errors are Huber and White's"


class Parameter(NamedTuple):
    """A parameter is a number that shapes a loss, and the argument of its class.

    The parameter `power` of the loss `tweedie` becomes the option `--tweedie-power`.
    """

    name: str
    help: str


class Loss(ABC):
    """A loss is convex in the margin and never negative.

    Its methods work on a block of rows, and weight each row by its cost.
    """

    formula = ""  # for --help
    targets = Targets.CLASSES
    link = "identity"  # or "log", if the prediction is exp(margin)
    errors: Errors | None = None
    parameter: Parameter | None = None
    smooth = False  # whether it has derivatives of every order
    is_piecewise_linear = False  # If so, it has no curvature, and needs a dual method.
    classes = 1  # the neighbouring outputs that it joins
    most_curvature = math.inf  # at any margin; screening needs a finite bound

    @property
    def classifies(self) -> bool:
        return self.targets is Targets.CLASSES

    @property
    def kind(self) -> row_kernels.Kind:
        """Return how the kernels that visit single rows know this loss."""
        raise NotImplementedError("the checks of compatibility keep this loss from those kernels")

    @abstractmethod
    def derivatives(
        self, margins: Array, targets: Array, costs: Array, slopes: Array, curvatures: Array
    ) -> float:
        """Fill each row's slope and curvature in its margin, and return the summed loss."""

    @abstractmethod
    def taylor(
        self, margins: Array, changes: Array, step: float, targets: Array, costs: Array
    ) -> Terms:
        """Return the summed loss's Taylor terms in t, at `margins + (step + t) * changes`."""

    @abstractmethod
    def conjugates(self, slopes: Array, targets: Array) -> Array:
        """Return each row's convex conjugate: the most that slope * margin - loss can be."""

    def conjugate(self, slopes: Array, targets: Array, costs: Array) -> float:
        """Return the summed conjugate of the weighted losses, at slopes that they can have."""
        counted = costs > 0
        with np.errstate(all="ignore"):
            each = self.conjugates(slopes[counted] / costs[counted], targets[counted])
        total = float(costs[counted] @ each)
        return math.inf if math.isnan(total) else total

    def rounded(self, sharpness: float) -> Loss:
        """Return a piecewise linear loss with its corners rounded off over 1 / sharpness."""
        raise NotImplementedError("only a piecewise linear loss has corners")

    def curvature_bounds(self, targets: Array) -> Array | float:
        """Return about the most curvature that each row's loss has on the way to its optimum."""
        return 2.0


def x_log_x(x: Array) -> Array:
    """Return x log(x), which is 0 at 0. Rounding may leave x a little below that."""
    return x * np.log(x.clip(1e-300))


def x_log_x_from_one(distance: Array) -> Array:
    """Return x log(x) at x = 1 + distance, which may be too near 1 to be formed."""
    return (1 + distance) * np.log1p(distance.clip(1e-16 - 1))
