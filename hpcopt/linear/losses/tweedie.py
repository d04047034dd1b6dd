"""The Tweedie loss fits amounts that may be zero, whose variance is a power of their mean."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.linear.losses.base import Array, Errors, Parameter, Targets, x_log_x
from hpcopt.linear.losses.gamma import Gamma
from hpcopt.linear.losses.poisson import Poisson
from hpcopt.linear.losses.smooth import SmoothLoss

_NEWTON_STEPS = 100


class Tweedie(SmoothLoss):
    """The loss is half the deviance.

    With a = 2 - power and b = power - 1, at the mean m it is

        m^a / a + y m^-b / b - y^a / (a b)

    The powers 1 and 2 are the Poisson and gamma losses. Only between them is it convex.
    """

    formula = "the same for an amount that may be 0, with variance mean^P"
    targets, link, errors = Targets.NON_NEGATIVE, "log", Errors.DISPERSED
    parameter = Parameter("power", "from 1 (Poisson) to 2 (gamma)")

    def __init__(self, power: float = 1.5) -> None:
        if not 1 <= power <= 2:
            raise InputError(
                f"the Tweedie power must be from 1 to 2, where the loss is convex, not {power:g}."
            )
        self.power, self._limit = power, {1.0: Poisson(), 2.0: Gamma()}.get(power)
        self.targets = self._limit.targets if self._limit else self.targets

    def value(self, margin: Any, target: Any) -> Any:
        if self._limit:
            return self._limit.value(margin, target)
        a, b = 2 - self.power, self.power - 1
        # Relative to the target, the terms that cancel are small, even for huge amounts.
        log_scale = np.log(np.where(target > 0, target, 1))
        log_ratio = margin - log_scale
        below = np.where(target > 0, (np.exp(-b * log_ratio) - 1) / b - 1 / a, 0)
        return np.exp(a * log_scale) * (np.exp(a * log_ratio) / a + below)

    def conjugates(self, slopes: Array, targets: Array) -> Array:
        if self._limit:
            return self._limit.conjugates(slopes, targets)
        a = 2 - self.power
        each = np.where(slopes >= 0, (x_log_x(slopes) - slopes) / a, np.inf)  # for a target of 0
        paid = targets > 0
        margins = np.log(targets[paid]) + self._log_ratios(slopes[paid] / targets[paid] ** a)
        each[paid] = slopes[paid] * margins - self.value(margins, targets[paid])
        return each

    def _log_ratios(self, slopes: Array) -> Array:
        """Solve exp(a r) - exp(-b r) = slope, which has no closed form, by Newton's method.

        In the form r - log(slope + exp(-b r)) / a, or its mirror image for a negative slope, the
        equation is concave and nearly linear, so the steps close in from one side.
        """
        a, b = 2 - self.power, self.power - 1
        rising, falling = np.where(slopes >= 0, a, b), np.where(slopes >= 0, b, a)
        size, r = abs(slopes), np.zeros(slopes.size)
        for _ in range(_NEWTON_STEPS):
            rest = np.exp(-falling * r)
            step = (np.log(size + rest) - rising * r) / (rising + falling * rest / (size + rest))
            r += step
            if not abs(step).max(initial=0) > 1e-9:
                break
        return np.copysign(r, slopes)
