"""The gamma loss fits positive amounts, whose deviation grows with their mean exp(margin)."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpcopt.linear.losses.base import Array, Errors, Targets, x_log_x_from_one
from hpcopt.linear.losses.smooth import SmoothLoss
from hpcopt.optimize.stopping import ROUNDING


class Gamma(SmoothLoss):
    """The loss is half the deviance: y / m - 1 - log(y / m), at the mean m."""

    formula = "half the deviance of a positive amount whose mean is exp(w.x)"
    targets, link, errors = Targets.POSITIVE, "log", Errors.DISPERSED

    def value(self, margin: Any, target: Any) -> Any:
        log_ratio = np.log(target) - margin
        return np.exp(log_ratio) - 1 - log_ratio

    def conjugates(self, slopes: Array, targets: Array) -> Array:
        each = x_log_x_from_one(-slopes) + slopes * (1 + np.log(targets))
        return np.where(slopes <= 1 + ROUNDING, each, np.inf)
