"""L-BFGS in mixed precision, the fastest method on large data.

One iteration is a run of inner L-BFGS steps in float32. Each costs one product with X and one
with its transpose, since the margins move along the line instead of being recomputed. The run
ends at a point evaluated afresh in float64, so rounding never builds up and the proof is exact.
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
    def __init__(self, context: MethodContext) -> None:
        self.context, self.space, self.dtype = context, context.space, context.inner_dtype

    def start(self, point: Point) -> DescentState:
        return DescentState(point)

    def step(self, state: DescentState) -> DescentState:
        preconditioner = state.preconditioner
        if not preconditioner.is_costly or state.iteration % _COSTLY_LIFETIME == 0:
            preconditioner = self.context.preconditioner(state.point, self.dtype, thorough=True)
        shift, history, move = self._run(state, preconditioner)
        point = self.context.objective.at(state.point.w + shift)
        if not point.value < state.point.value:
            raise Stalled
        return DescentState(point, state.iteration + 1, preconditioner, history, move)

    def _run(
        self, state: DescentState, preconditioner: Preconditioner
    ) -> tuple[np.ndarray, History, Move]:
        """The inner steps' sum. Their margins are freed on return, before new ones are needed."""
        history, move, pairs = state.memory, state.move, self.context.options.history or PAIRS
        here: FirstOrderPoint = state.point
        shift = self.space.zeros(self.dtype)
        is_short = state.iteration == 0 and self.space.n_outputs > 1
        for left in reversed(range(_FIRST_RUN_LENGTH if is_short else RUN_LENGTH)):
            gradient: np.ndarray = here.gradient.astype(self.dtype, copy=False)
            direction, history = quasi_newton(
                self.space, gradient, preconditioner, history, move, pairs
            )
            line = here.along(direction)
            move = Move(direction, self.context.search(line, 1.0 if move else None), line.slope)
            shift += move.step * direction
            if left == 0:
                break
            here = line.estimate(move.step)
            if self.context.target.seems_met(here.value, self.space.norm(here.gradient)):
                break
        assert move
        return shift, history, move


def mixed_lbfgs(context: MethodContext) -> Method:
    """Build mixed-precision L-BFGS, with plain L-BFGS to finish if it stalls."""
    return Fallback(MixedLbfgs(context), lbfgs(context))
