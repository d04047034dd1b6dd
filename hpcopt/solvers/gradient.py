"""Steepest descent, and nonlinear conjugate gradients (Hynes, algorithm 2)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpcopt.objectives.protocols import Line, Preconditioner
from hpcopt.objectives.space import Vector
from hpcopt.solvers.descent import DescentState, Move
from hpcopt.solvers.settings import Context

Array = np.ndarray


class Steepest:
    def __init__(self, context: Context) -> None:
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
        if self.context.settings.line_search != "wolfe":
            return None
        return move.step * move.slope / line.slope if move and line.slope < 0 else None


class LastGradient(NamedTuple):
    gradient: Vector
    square: float  # in the preconditioner's metric


class ConjugateGradient(Steepest):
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
