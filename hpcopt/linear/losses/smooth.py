"""A smooth loss gives its formula once, and its compiled kernels follow from that."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from hpcopt.linear.losses import row_kernels
from hpcopt.linear.losses.base import Array, Errors, Loss, Targets, Terms
from hpcopt.linear.losses.derived import kernels
from hpcopt.linear.losses.derived.series import Expansion, expand
from hpcopt.linear.losses.tuned_kernels import MAX_DEGREE


class SmoothLoss(Loss):
    """A smooth loss has a continuous slope. A subclass gives `value` and `conjugates`."""

    targets = Targets.REAL
    errors: Errors | None = Errors.SANDWICH

    @abstractmethod
    def value(self, margin: Any, target: Any) -> Any:
        """Return one row's loss, by arithmetic and the NumPy functions that `series` knows."""

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return not self.expansions[2].is_piecewise

    @property
    def kind(self) -> row_kernels.Kind:
        return kernels.slope_address(self.expansions[2].body), 0.0

    def derivatives(
        self, margins: Array, targets: Array, costs: Array, slopes: Array, curvatures: Array
    ) -> float:
        return kernels.compiled("derivatives", self.expansions[2].body)(
            margins, targets, costs, slopes, curvatures
        )

    def taylor(
        self, margins: Array, changes: Array, step: float, targets: Array, costs: Array
    ) -> Terms:
        return kernels.compiled("taylor", self.expansions[MAX_DEGREE].body)(
            margins, changes, step, targets, costs
        )

    def curvature_bounds(self, targets: Array) -> Array | float:
        """Return the larger of the curvatures at the margin 0 and where the target is predicted."""
        best = np.log(np.where(targets > 0, targets, 1)) if self.link == "log" else targets
        ones, slopes = np.ones(targets.size), np.empty(targets.size)
        at_zero, at_best = np.empty((2, targets.size))
        self.derivatives(np.zeros(targets.size), targets, ones, slopes, at_zero)
        self.derivatives(best, targets, ones, slopes, at_best)
        return np.maximum(at_zero, at_best)

    @cached_property
    def expansions(self) -> dict[int, Expansion]:
        """Return the formula's code, to the degrees that Newton's method and PELS need."""
        return {degree: expand(self.value, degree) for degree in (2, MAX_DEGREE)}
