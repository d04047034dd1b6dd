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
    """Return the L-BFGS direction, from one reduction. Pairs without curvature are left out."""
    count, scaled = len(steps), changes * scales
    partials = (a @ b.T for a in (steps, scaled) for b in (changes, gradient))
    overlaps, projections, gram, with_gradient = space.totals(*map(np.ravel, partials))
    overlaps, gram = overlaps.reshape(count, count), gram.reshape(count, count)
    used = np.flatnonzero((overlaps.diagonal() > 1e-10 * gram.diagonal()) & (gram.diagonal() > 0))
    if not used.size:
        return -gradient * scales
    upper, gram = np.triu(overlaps[np.ix_(used, used)]), gram[np.ix_(used, used)]
    gamma = upper[-1, -1] / gram[-1, -1]
    alphas = np.linalg.solve(upper, projections[used])
    yp = gamma * (gram @ alphas - with_gradient[used])
    betas = np.linalg.solve(upper.T, upper.diagonal() * alphas + yp)
    return gamma * (alphas @ scaled[used] - gradient * scales) - betas @ steps[used]
