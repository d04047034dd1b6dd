"""Huber's loss is a regression that outliers cannot pull far."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.linear.losses.base import Array, Parameter
from hpcopt.linear.losses.smooth import SmoothLoss
from hpcopt.optimize.stopping import ROUNDING


class Huber(SmoothLoss):
    """The loss is half the squared error up to an error of `delta`, and linear beyond that."""

    formula = "half the squared error up to an error of D, and linear beyond"
    parameter = Parameter("delta", "the error at which the loss turns linear")
    most_curvature = 1.0

    def __init__(self, delta: float = 1.0) -> None:
        if not 0 < delta < math.inf:
            raise InputError(f"Huber's delta must be above 0, not {delta:g}.")
        self.delta = delta

    def value(self, margin: Any, target: Any) -> Any:
        error = abs(margin - target)
        return np.where(error <= self.delta, error**2 / 2, self.delta * (error - self.delta / 2))

    def conjugates(self, slopes: Array, targets: Array) -> Array:
        is_possible = abs(slopes) <= self.delta * (1 + ROUNDING)
        return np.where(is_possible, slopes * (targets + slopes / 2), np.inf)
