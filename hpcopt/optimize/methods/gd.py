"""Gradient descent steps against the preconditioned gradient.

    w += t p,  p = -inverse(M) g.

The line search chooses t (Hynes 2016, section 1.1).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpcopt.optimize.method import Method, MethodContext
from hpcopt.optimize.methods.descent import Descent, DescentState, Move
from hpcopt.optimize.protocols import Line, Preconditioner

Array = np.ndarray


class SteepestDescent:
    """Steepest descent is the direction -inverse(M) g. NCG and L-BFGS build on it."""

    def __init__(self, context: MethodContext) -> None:
        self.context, self.space = context, context.space

    def preconditioner(self, state: DescentState) -> Preconditioner:
        """Renew the preconditioner at iterations 0, 3, 9, 21, 45, ..., as the curvature settles."""
        quotient, remainder = divmod(state.iteration + 3, 3)
        if remainder == 0 and quotient.bit_count() == 1:  # The iteration is 3 * (2^k - 1).
            return self.context.preconditioner(state.point, np.float64, thorough=False)
        return state.preconditioner

    def propose(self, state: DescentState, preconditioner: Preconditioner) -> tuple[Array, Any]:
        return -preconditioner.solve(state.point.gradient), None

    def first_guess(self, line: Line, move: Move | None) -> float | None:
        """Expect the same first-order decrease as last time (Hynes 2016, equation 1.6).

        That can be far off, so PELS does better to expand about step 0.
        """
        if self.context.options.line_search != "wolfe":
            return None
        return move.step * move.slope / line.slope if move and line.slope < 0 else None


def gradient_descent(context: MethodContext) -> Method:
    """Build gradient descent."""
    return Descent(context, SteepestDescent(context))
