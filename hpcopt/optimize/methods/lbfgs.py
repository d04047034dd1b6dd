"""L-BFGS (Liu and Nocedal), with a preconditioner as the initial inverse Hessian.

The two-loop recursion is run on inner products, so that it takes two reductions in all.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcopt.optimize.method import Method, MethodContext
from hpcopt.optimize.methods.descent import Descent, DescentState, Move
from hpcopt.optimize.methods.gd import SteepestDescent
from hpcopt.optimize.protocols import Line, Preconditioner
from hpcopt.optimize.state import checkpointed
from hpcopt.parallel.space import Space, Vector

Array = np.ndarray


@checkpointed
@dataclass(frozen=True)
class History:
    """The recent steps s and gradient changes y, in ring buffers."""

    steps: Vector
    changes: Vector
    overlaps: Array  # s_i . y_j, where pair i is no newer than pair j
    count: int  # pairs stored since the last restart
    gradient: Vector  # the last one
    projections: Array  # s_i . gradient


class Lbfgs(SteepestDescent):
    def propose(self, state: DescentState, preconditioner: Preconditioner) -> tuple[Array, Any]:
        gradient, pairs = state.point.gradient, self.context.options.history or 5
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
    """Learn from the last move, and return the next direction."""
    if history is None or move is None:
        steps, changes = np.zeros((2, pairs, space.size), gradient.dtype)
        fresh = History(steps, changes, np.zeros((pairs, pairs)), 0, gradient, np.empty(0))
        return -preconditioner.solve(gradient), fresh

    count, newest = history.count + 1, history.count % pairs
    steps, changes, overlaps = history.steps[:count], history.changes[:count], history.overlaps
    s = np.multiply(move.direction, move.step, out=steps[newest])
    y = np.subtract(gradient, history.gradient, out=changes[newest])
    *products, sy, yy = space.dots((steps, gradient), (s, y), (preconditioner.solve(y), y))
    if not (sy > 0 and yy > 0):  # No curvature to learn from: rounding, or not convex here.
        return quasi_newton(space, gradient, preconditioner, None, None, pairs)
    projections, known = np.array(products), history.projections.size
    overlaps[:known, newest] = projections[:known] - history.projections
    overlaps[newest, newest] = sy

    order = np.arange(count - len(steps), count) % pairs  # oldest first
    upper = np.triu(overlaps[np.ix_(order, order)])
    alphas, gains = np.empty((2, len(steps)))
    alphas[order] = np.linalg.solve(upper, projections[order])
    direction = space.combine(alphas, changes)
    direction -= gradient
    direction = preconditioner.solve(direction)
    direction *= sy / yy
    residuals = np.array(space.dots((changes, direction)))
    gains[order] = np.linalg.solve(upper.T, upper.diagonal() * alphas[order] + residuals[order])
    direction -= space.combine(gains, steps)
    return direction, History(
        history.steps, history.changes, overlaps, count, gradient, projections
    )


def lbfgs(context: MethodContext) -> Method:
    """Build L-BFGS."""
    return Descent(context, Lbfgs(context))
