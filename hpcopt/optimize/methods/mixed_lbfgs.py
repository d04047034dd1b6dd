"""Mixed-precision L-BFGS is the fastest method on large data.

One iteration is a run of inner L-BFGS steps (Hynes 2016, algorithm 1) in float32:

    w += t_1 p_1 + ... + t_k p_k.

Each step costs one product with X and one with its transpose, since the margins move along the
line instead of being recomputed. The run ends at a point evaluated afresh in float64, so rounding
never builds up and the proof is exact.
"""

from __future__ import annotations

import numpy as np

from hpcopt.optimize.method import Method, MethodContext
from hpcopt.optimize.methods.descent import DescentState, Move
from hpcopt.optimize.methods.fallback import Fallback
from hpcopt.optimize.methods.lbfgs import History, lbfgs, quasi_newton
from hpcopt.optimize.protocols import FirstOrderPoint, Point, Preconditioner
from hpcopt.optimize.stopping import Stalled

PAIRS = 8
RUN_LENGTH = 16
_FIRST_RUN_LENGTH = 8  # With several classes, the curvature at the start says little of the end's.
_COSTLY_LIFETIME = 4  # runs


class MixedLbfgs:
    """Each step of this method is a whole run of inner L-BFGS steps."""

    def __init__(self, context: MethodContext) -> None:
        self.context = context
        self.space = context.space
        self.dtype = context.inner_dtype

    def start(self, point: Point) -> DescentState:
        return DescentState(point)

    def step(self, state: DescentState) -> DescentState:
        """Run the inner steps, and evaluate their end in float64. It must be lower."""
        preconditioner = state.preconditioner
        if not preconditioner.is_costly or state.iteration % _COSTLY_LIFETIME == 0:
            preconditioner = self.context.preconditioner(state.point, self.dtype, thorough=True)
        shift, history, move = self._run(state, preconditioner)
        point = self.context.objective.at(state.point.w + shift)
        if not point.value < state.point.value:
            raise Stalled
        return DescentState(
            point=point,
            iteration=state.iteration + 1,
            preconditioner=preconditioner,
            memory=history,
            move=move,
        )

    def _run(
        self, state: DescentState, preconditioner: Preconditioner
    ) -> tuple[np.ndarray, History, Move]:
        """Return the sum of a run's steps, with the history and the last move.

        The inner points' margins are freed on return, before new ones are needed.
        """
        history, move = state.memory, state.move
        pairs = self.context.options.history or PAIRS
        here: FirstOrderPoint = state.point
        shift = self.space.zeros(self.dtype)
        is_short = state.iteration == 0 and self.space.n_outputs > 1
        length = _FIRST_RUN_LENGTH if is_short else RUN_LENGTH
        for taken in range(1, length + 1):
            gradient: np.ndarray = here.gradient.astype(self.dtype, copy=False)
            direction, history = quasi_newton(
                self.space, gradient, preconditioner, history, move, pairs
            )
            line = here.along(direction)
            step = self.context.search(line, 1.0 if move else None)
            move = Move(direction, step, line.slope)
            shift += step * direction
            if taken == length:  # The caller evaluates the last point.
                break
            here = line.estimate(step)
            if self.context.target.seems_met(here.value, self.space.norm(here.gradient)):
                break
        assert move
        return shift, history, move


def mixed_lbfgs(context: MethodContext) -> Method:
    """Build mixed-precision L-BFGS, with plain L-BFGS to finish if it stalls."""
    return Fallback(MixedLbfgs(context), lbfgs(context))
