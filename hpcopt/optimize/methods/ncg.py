"""Nonlinear conjugate gradients add a share of the last direction (Hynes 2016, algorithm 2).

    p = beta p_old - z,  z = inverse(M) g,
    beta = max(0, z.(g - g_old) / z_old.g_old).

These are the thesis's equations 1.4 and 1.5, with a preconditioner M.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpcopt.optimize.method import Method, MethodContext
from hpcopt.optimize.methods.descent import Descent, DescentState
from hpcopt.optimize.methods.gd import SteepestDescent
from hpcopt.optimize.protocols import Preconditioner
from hpcopt.optimize.state import checkpointed
from hpcopt.parallel.space import Vector

Array = np.ndarray


@checkpointed
class LastGradient(NamedTuple):
    """NCG remembers the last gradient and its squared norm."""

    gradient: Vector
    square: float  # g.inverse(M).g


class NonlinearCg(SteepestDescent):
    """The direction follows Polak and Ribiere's rule, with beta kept from turning negative."""

    def propose(self, state: DescentState, preconditioner: Preconditioner) -> tuple[Array, Any]:
        """Return the conjugate direction. A new preconditioner restarts the recurrence."""
        gradient, last, move = state.point.gradient, state.memory, state.move
        z = preconditioner.solve(gradient)
        if move is None or preconditioner != state.preconditioner:
            return -z, LastGradient(gradient, self.space.dot(z, gradient))
        square, overlap, last_slope = self.space.dots(
            (z, gradient), (z, last.gradient), (move.direction, gradient)
        )
        beta = max(0.0, (square - overlap) / last.square)
        is_conjugacy_lost = abs(overlap) >= square  # Powell's test, the thesis's equation 1.7
        would_ascend = beta * last_slope >= square
        if is_conjugacy_lost or would_ascend:
            beta = 0.0
        return beta * move.direction - z, LastGradient(gradient, square)


def ncg(context: MethodContext) -> Method:
    """Build nonlinear conjugate gradients."""
    return Descent(context, NonlinearCg(context))
