"""The line search of the methods for an L1 penalty or bounds backtracks along a face."""

from __future__ import annotations

from typing import TypeVar, cast

import numpy as np

from hpcopt.optimize.method import MethodContext
from hpcopt.optimize.nonsmooth.objective import Face, NonsmoothPoint
from hpcopt.optimize.stopping import ROUNDING, Stalled

Array = np.ndarray
PointT = TypeVar("PointT", bound=NonsmoothPoint)
_ARMIJO, _MOST_HALVINGS = 1e-4, 50


def backtrack(
    context: MethodContext, start: PointT, target: Array, face: Face
) -> tuple[PointT, float]:
    """Halve the step to `target`, kept on the face, until Armijo's condition holds.

    Return the point and the step.
    """
    for step in 0.5 ** np.arange(_MOST_HALVINGS):
        w = (target if step == 1 else start.w + step * (target - start.w)).clip(
            face.lower, face.upper
        )
        slope = context.space.dot(start.gradient, w - start.w)
        if slope < 0:
            context.search.evaluations += 1
            end = start.objective.at(w)
            if end.value <= start.value + ROUNDING * abs(start.value) + _ARMIJO * slope:
                return cast(PointT, end), float(step)
    raise Stalled
