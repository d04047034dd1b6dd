"""Gradient descent."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpcopt.optimize.method import Method, MethodContext
from hpcopt.optimize.methods.descent import Descent, DescentState, Move
from hpcopt.optimize.protocols import Line, Preconditioner

Array = np.ndarray


class SteepestDescent:
    def __init__(self, context: MethodContext) -> None:
        self.context, self.space = context, context.space

    def preconditioner(self, state: DescentState) -> Preconditioner:
        """The curvature settles as the solve goes on: renew at iterations 0, 3, 9, 21, 45, ..."""
        periods, rest = divmod(state.iteration + 3, 3)
        if rest == 0 and periods.bit_count() == 1:
            return self.context.preconditioner(state.point, np.float64, thorough=False)
        return state.preconditioner

    def propose(self, state: DescentState, preconditioner: Preconditioner) -> tuple[Array, Any]:
        return -preconditioner.solve(state.point.gradient), None

    def first_guess(self, line: Line, move: Move | None) -> float | None:
        """Expect the same first-order decrease as last time (Hynes, equation 1.6).

        That can be far off, so PELS does better to expand about step 0.
        """
        if self.context.options.line_search != "wolfe":
            return None
        return move.step * move.slope / line.slope if move and line.slope < 0 else None


def gradient_descent(context: MethodContext) -> Method:
    """Build gradient descent."""
    return Descent(context, SteepestDescent(context))
