"""OWL-QN is L-BFGS for an L1 penalty or bounds (Andrew and Gao 2007).

w = projection on the face of (w - step * inverse Hessian @ shortest subgradient)
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcopt.optimize.method import MethodContext
from hpcopt.optimize.nonsmooth.backtracking import backtrack
from hpcopt.optimize.nonsmooth.objective import NonsmoothPoint
from hpcopt.optimize.protocols import Point
from hpcopt.optimize.state import checkpointed
from hpcopt.parallel.space import Space, Vector

Array = np.ndarray


@checkpointed
@dataclass(frozen=True)
class OwlState:
    """This is the state of OWL-QN between two iterations."""

    point: Point
    steps: Vector  # the latest, oldest first
    changes: Vector  # of the smooth part's gradient
    scales: Vector | None = None


class OwlQn:
    """This form of OWL-QN restricts its pairs to the weights that may move."""

    def __init__(self, context: MethodContext) -> None:
        self.context, self.space = context, context.space

    def start(self, point: Point) -> OwlState:
        return OwlState(point, np.empty((0, self.space.size)), np.empty((0, self.space.size)))

    def step(self, state: OwlState) -> OwlState:
        point, scales, options = state.point, state.scales, self.context.options
        assert isinstance(point, NonsmoothPoint)
        if scales is None:
            scales = np.ones(self.space.size)
            if options.preconditioner != "none":
                scales = point.smooth.diagonal_preconditioner(np.float64).solve(scales)
        face = point.face()
        direction = _two_loops(
            self.space,
            point.gradient,
            scales,
            state.steps * face.moving,
            state.changes * face.moving,
        )
        end, _ = backtrack(self.context, point, point.w + direction, face)
        pairs = options.history or 10
        steps = np.vstack([state.steps, end.w - point.w])[-pairs:]
        changes = np.vstack([state.changes, end.smooth.gradient - point.smooth.gradient])[-pairs:]
        return OwlState(end, steps, changes, scales)


def _two_loops(space: Space, gradient: Array, scales: Array, steps: Array, changes: Array) -> Array:
    """Return the L-BFGS direction by the two-loop recursion, skipping pairs without curvature."""
    direction, used = -gradient, []
    for s, y in zip(steps[::-1], changes[::-1], strict=True):
        sy, sd, yy = space.dots((s, y), (s, direction), (y, scales * y))
        if sy > 1e-10 * yy > 0:
            direction -= sd / sy * y
            used.append((s, y, sy, sd / sy, sy / yy))
    direction *= scales * (used[0][-1] if used else 1.0)
    for s, y, sy, alpha, _ in reversed(used):
        direction += (alpha - space.dot(y, direction) / sy) * s
    return direction
