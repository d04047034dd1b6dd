"""The line search of the methods for an L1 penalty or bounds backtracks along a face."""

from __future__ import annotations

import numpy as np

from hpcopt.linear.objective.composite import CompositePoint, Face
from hpcopt.optimize.method import MethodContext
from hpcopt.optimize.stopping import ROUNDING, Stalled

Array = np.ndarray
_ARMIJO, _MOST_HALVINGS = 1e-4, 50


def backtrack(
    context: MethodContext, start: CompositePoint, target: Array, face: Face
) -> tuple[CompositePoint, float]:
    """The first point on the way back from `target`, kept on the face, that is low enough."""
    for step in 0.5 ** np.arange(_MOST_HALVINGS):
        w = (target if step == 1 else start.w + step * (target - start.w)).clip(*face[:2])
        slope = context.space.dot(start.gradient, w - start.w)
        if slope < 0:
            context.search.evaluations += 1
            end = start.objective.at(w)
            if end.value <= start.value * (1 + ROUNDING) + _ARMIJO * slope:
                return end, float(step)
    raise Stalled
