"""The Poisson loss fits counts, whose mean is exp(margin) and whose variance is that mean."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpcopt.linear.losses.base import Array, Errors, Targets, x_log_x
from hpcopt.linear.losses.smooth import SmoothLoss
from hpcopt.optimize.stopping import ROUNDING


class Poisson(SmoothLoss):
    """The loss is half the deviance: m - y - y log(m / y), at the mean m."""

    formula = "half the deviance of a count whose mean is exp(w.x)"
    targets, link, errors = Targets.NON_NEGATIVE, "log", Errors.LIKELIHOOD

    def value(self, margin: Any, target: Any) -> Any:
        # Relative to the target, the terms that cancel are small, even for huge counts.
        scale = np.where(target > 0, target, 1)
        log_ratio = margin - np.log(scale)
        return scale * np.exp(log_ratio) - target * (1 + log_ratio)

    def conjugates(self, slopes: Array, targets: Array) -> Array:
        means = slopes + targets
        scales = np.where(targets > 0, targets, 1)
        each = scales * x_log_x(means / scales) + slopes * (np.log(scales) - 1)
        return np.where(means >= -ROUNDING * targets, each, np.inf)
