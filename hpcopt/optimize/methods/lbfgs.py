"""L-BFGS builds an inverse Hessian from recent steps s and gradient changes y.

The direction p comes from the two-loop recursion (Liu and Nocedal 1989; Hynes 2016, algorithm 1),
with a scaled preconditioner M as the initial Hessian:

    q = g;  from the newest pair back:  alpha_i = s_i.q / s_i.y_i,  q -= alpha_i y_i
    p = -gamma inverse(M) q,  where gamma = s.y / y.inverse(M).y for the newest pair
    from the oldest pair on:  p -= (alpha_i + y_i.p / s_i.y_i) s_i

Each loop is a triangular system in the products s_i.y_j. Solving it in that form takes one
reduction for the whole loop, instead of one for each pair.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcopt.optimize.method import Method, MethodContext
from hpcopt.optimize.methods.descent import Descent, DescentState, Move
from hpcopt.optimize.methods.gd import SteepestDescent
from hpcopt.optimize.protocols import Line, Preconditioner
from hpcopt.optimize.state import checkpointed
from hpcopt.parallel.space import Space, Vector

Array = np.ndarray

_PAIRS = 5


@checkpointed
@dataclass(frozen=True)
class History:
    """The history holds the recent steps s and gradient changes y, in ring buffers."""

    steps: Vector
    changes: Vector
    overlaps: Array  # s_i . y_j, where pair i is no newer than pair j
    count: int  # pairs stored since the last restart
    gradient: Vector  # the last one
    projections: Array  # s_i . gradient


class Lbfgs(SteepestDescent):
    """The L-BFGS direction is scaled like a Newton step, so its search starts from 1."""

    def propose(self, state: DescentState, preconditioner: Preconditioner) -> tuple[Array, Any]:
        gradient = state.point.gradient
        pairs = self.context.options.history or _PAIRS
        return quasi_newton(self.space, gradient, preconditioner, state.memory, state.move, pairs)

    def first_guess(self, line: Line, move: Move | None) -> float | None:
        return 1.0


def quasi_newton(
    space: Space,
    gradient: Array,
    preconditioner: Preconditioner,
    history: History | None,
    move: Move | None,
    pairs: int,
) -> tuple[Array, History]:
    """Add the last move to the history, whose buffers are reused, and return the next direction."""
    if history is None or move is None:
        return _restart(space, gradient, preconditioner, pairs)

    # The new pair takes the place of the oldest.
    count = history.count + 1
    newest = history.count % pairs
    steps, changes = history.steps[:count], history.changes[:count]
    s = np.multiply(move.direction, move.step, out=steps[newest])
    y = np.subtract(gradient, history.gradient, out=changes[newest])
    *products, sy, yy = space.dots((steps, gradient), (s, y), (preconditioner.solve(y), y))
    if not (sy > 0 and yy > 0):  # No curvature to learn from: rounding, or not convex here.
        return _restart(space, gradient, preconditioner, pairs)
    projections = np.array(products)
    overlaps, known = history.overlaps, history.projections.size
    overlaps[:known, newest] = projections[:known] - history.projections  # s.y = s.g - s.g_old
    overlaps[newest, newest] = sy

    order = np.arange(count - len(steps), count) % pairs  # oldest first
    upper = np.triu(overlaps[np.ix_(order, order)])
    alphas, step_weights = np.empty((2, len(steps)))

    # The first loop, and the initial inverse Hessian.
    alphas[order] = np.linalg.solve(upper, projections[order])
    direction = space.combine(alphas, changes)
    direction -= gradient
    direction = preconditioner.solve(direction)
    direction *= sy / yy

    # The second loop.
    yp = np.array(space.dots((changes, direction)))
    step_weights[order] = np.linalg.solve(upper.T, upper.diagonal() * alphas[order] + yp[order])
    direction -= space.combine(step_weights, steps)
    return direction, replace(history, count=count, gradient=gradient, projections=projections)


def _restart(
    space: Space, gradient: Array, preconditioner: Preconditioner, pairs: int
) -> tuple[Array, History]:
    """Return the direction of steepest descent, and an empty history."""
    steps, changes = np.zeros((2, pairs, space.size), gradient.dtype)
    history = History(
        steps=steps,
        changes=changes,
        overlaps=np.zeros((pairs, pairs)),
        count=0,
        gradient=gradient,
        projections=np.empty(0),
    )
    return -preconditioner.solve(gradient), history


def lbfgs(context: MethodContext) -> Method:
    """Build L-BFGS."""
    return Descent(context, Lbfgs(context))
