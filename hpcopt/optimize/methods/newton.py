"""Newton's direction, by truncated conjugate gradients."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpcopt.optimize.method import Method, MethodContext
from hpcopt.optimize.methods.cg import minimise_model
from hpcopt.optimize.methods.descent import Descent, DescentState, Move
from hpcopt.optimize.methods.fallback import in_best_precision
from hpcopt.optimize.protocols import Line, Preconditioner

COSTLY_LIFETIME = 8  # iterations


class Newton:
    def __init__(self, context: MethodContext, dtype: type) -> None:
        self.context, self.dtype = context, dtype

    def preconditioner(self, state: DescentState) -> Preconditioner:
        if state.preconditioner.is_costly and state.iteration % COSTLY_LIFETIME:
            return state.preconditioner
        return self.context.preconditioner(state.point, self.dtype, thorough=True)

    def propose(
        self, state: DescentState, preconditioner: Preconditioner
    ) -> tuple[np.ndarray, Any]:
        point, dot = state.point, self.context.space.dot
        gradient: np.ndarray = point.gradient.astype(self.dtype)
        return minimise_model(point.hessian_times, gradient, preconditioner.solve, dot).step, None

    def first_guess(self, line: Line, move: Move | None) -> float | None:
        return 1.0


def newton(context: MethodContext) -> Method:
    """Build the line-search Newton method."""
    return in_best_precision(context, lambda dtype: Descent(context, Newton(context, dtype)))
