"""Gap Safe screening proves that some weights are zero at the optimum (Ndiaye et al. 2017).

If the loss's curvature is bounded, the dual is strongly concave, and its optimum lies near any
feasible point with a small gap. A column whose slope stays below the L1 penalty throughout that
ball has no weight:

    |slope_j| + sqrt(2 * gap * most curvature * sum of cost_i * x_ij^2) < lasso
"""

from __future__ import annotations

import math

import numpy as np

from hpcopt.backends.partitions import Partitions
from hpcopt.linear.objective import tasks
from hpcopt.linear.objective.composite import CompositePoint

Array = np.ndarray
_ROUNDING = 1e-12  # of the objective, which the computed gap may lack


def proved_zero(point: CompositePoint) -> Array:
    """Mark the weights that are zero, and stay so at the optimum. It may take two passes."""
    objective, smooth = point.objective, point.objective.smooth
    if not (objective.lasso > 0 and math.isfinite(smooth.loss.most_curvature)):
        return np.zeros(point.w.size, bool)
    gap, gradient, shrink = point.dual_point(wanted=math.inf)
    squares = objective.partitions.derived(_column_squares)
    reach = np.sqrt(2 * (gap + _ROUNDING * point.value) * smooth.loss.most_curvature * squares)
    upwards = np.where(objective.upper > 0, -shrink * gradient, -np.inf)
    downwards = np.where(objective.lower < 0, shrink * gradient, -np.inf)
    return (point.w == 0) & (np.maximum(upwards, downwards) + reach < objective.lassos)


def _column_squares(partitions: Partitions) -> Array:
    return partitions.sum(tasks.weighted_squares)[0]
