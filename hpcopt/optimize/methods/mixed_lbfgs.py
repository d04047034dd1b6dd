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
from hpcopt.optimize.methods.lbfgs import History, Memory, lbfgs, outdated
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
        memory = Memory(self.space, preconditioner, self.context.options.history or PAIRS)
        history = state.memory if preconditioner is state.preconditioner else outdated(state.memory)
        move = state.move
        here: FirstOrderPoint = state.point
        shift = self.space.zeros(self.dtype)
        is_short = state.iteration == 0 and self.space.n_outputs > 1
        length = _FIRST_RUN_LENGTH if is_short else RUN_LENGTH
        for taken in range(length):
            learnt, norm = memory.learn(history, move, here.gradient.astype(self.dtype, copy=False))
            if taken and norm is not None and self.context.target.seems_met(here.value, norm):
                break  # Any next run learns this move again, from the exact gradient.
            history = learnt
            line = here.along(memory.direction(history))
            step = self.context.search(line, 1.0 if move else None)
            move = Move(line.direction, step, line.slope)
            shift += step * line.direction
            if taken + 1 < length:  # The caller evaluates the last point.
                here = line.estimate(step)
        assert history and move
        return shift, history, move


def mixed_lbfgs(context: MethodContext) -> Method:
    """Build mixed-precision L-BFGS, with plain L-BFGS to finish if it stalls."""
    return Fallback(MixedLbfgs(context), lbfgs(context))
