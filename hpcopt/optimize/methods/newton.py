"""The truncated Newton method searches along an approximate solution of Newton's equations.

    w += t p,  H p = -g.

Conjugate gradients find p from Hessian-vector products (Nocedal and Wright, algorithm 7.1).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpcopt.optimize.method import Method, MethodContext
from hpcopt.optimize.methods.cg import minimise_model
from hpcopt.optimize.methods.descent import Descent, DescentState, Move
from hpcopt.optimize.methods.fallback import in_best_precision
from hpcopt.optimize.protocols import Line, Preconditioner

COSTLY_LIFETIME = 8  # iterations for which a costly preconditioner is kept


class Newton:
    """Newton's direction is found by conjugate gradients in the precision `dtype`."""

    def __init__(self, context: MethodContext, dtype: type) -> None:
        self.context, self.dtype = context, dtype

    def preconditioner(self, state: DescentState) -> Preconditioner:
        """Renew a cheap preconditioner at every iteration, and a costly one now and then."""
        if state.preconditioner.is_costly and state.iteration % COSTLY_LIFETIME != 0:
            return state.preconditioner
        return self.context.preconditioner(state.point, self.dtype, thorough=True)

    def propose(
        self, state: DescentState, preconditioner: Preconditioner
    ) -> tuple[np.ndarray, Any]:
        point, space = state.point, self.context.space
        gradient: np.ndarray = point.gradient.astype(self.dtype)
        found = minimise_model(point.hessian_times, gradient, preconditioner, space)
        return found.step, None

    def first_guess(self, line: Line, move: Move | None) -> float | None:
        return 1.0


def newton(context: MethodContext) -> Method:
    """Build the line-search Newton method."""
    return in_best_precision(context, lambda dtype: Descent(context, Newton(context, dtype)))
