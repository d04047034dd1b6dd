"""Nonlinear conjugate gradients (Hynes, algorithm 2)."""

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
    gradient: Vector
    square: float  # in the preconditioner's metric


class NonlinearCg(SteepestDescent):
    """Polak and Ribiere's rule, with beta kept from turning negative."""

    def propose(self, state: DescentState, preconditioner: Preconditioner) -> tuple[Array, Any]:
        gradient, last, move = state.point.gradient, state.memory, state.move
        scaled = preconditioner.solve(gradient)
        if move is None or preconditioner != state.preconditioner:
            return -scaled, LastGradient(gradient, self.space.dot(scaled, gradient))
        square, overlap, drift = self.space.dots(
            (scaled, gradient), (scaled, last.gradient), (move.direction, gradient)
        )
        beta = max(0.0, (square - overlap) / last.square)
        # Restart where conjugacy is lost (Powell's test), or where the sum would point uphill.
        if abs(overlap) >= square or beta * drift >= square:
            beta = 0.0
        return beta * move.direction - scaled, LastGradient(gradient, square)


def ncg(context: MethodContext) -> Method:
    """Build nonlinear conjugate gradients."""
    return Descent(context, NonlinearCg(context))
