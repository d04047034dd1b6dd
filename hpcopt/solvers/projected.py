"""Methods for an L1 penalty or bounds. A step stays on one face, where the objective is smooth.

A weight that would leave the face stops at its edge, so zeros and bounds are met exactly.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcopt.objectives.composite import CompositePoint, Curvature, Face
from hpcopt.objectives.protocols import Point
from hpcopt.objectives.space import Space, Vector
from hpcopt.solvers.conjugate import minimise_model
from hpcopt.solvers.method import ROUNDING, Stalled
from hpcopt.solvers.settings import Context

Array = np.ndarray
_ARMIJO, _MOST_HALVINGS = 1e-4, 50
_MOST_FACES, _MOST_PRODUCTS = 20, 40
_FIRST_DAMPING, _LEAST_DAMPING = 0.01, 1e-13


class NewtonState(NamedTuple):
    point: Point
    # Without an L2 penalty the Hessian may be singular, so this share of its diagonal is added.
    damping: float = _FIRST_DAMPING


class ProjectedNewton:
    """Minimises the quadratic model on the face, as Lin and More's TRON does within bounds."""

    def __init__(self, context: Context, dtype: type) -> None:
        self.context, self.space, self.dtype = context, context.space, dtype

    def start(self, point: Point) -> NewtonState:
        return NewtonState(point)

    def step(self, state: NewtonState) -> NewtonState:
        point, depth = state.point, self.space.depth
        assert isinstance(point, CompositePoint)
        face, is_plain = point.face(), self.context.settings.preconditioner == "none"
        chosen = np.repeat(face.moving.reshape(-1, depth).any(axis=1), depth)
        curvature = point.curvature(chosen, self.dtype, state.damping, is_plain)
        gradient: Array = point.gradient[chosen].astype(self.dtype)
        w, target = point.w[chosen], point.w.copy()
        target[chosen] = self._minimum(w, gradient, curvature, Face(*(a[chosen] for a in face)))
        end, step = _backtrack(self.context, point, target, face)
        return NewtonState(end, max(_LEAST_DAMPING, state.damping * (0.2 if step == 1 else 4)))

    def _minimum(self, w: Array, gradient: Array, curvature: Curvature, face: Face) -> Array:
        """Conjugate gradients, again and again, each time without the weights that met an edge."""
        space, (lower, upper, moving), gained = self.space, face, 0.0
        for _ in range(_MOST_FACES):
            model = minimise_model(
                lambda v, moving=moving: moving * curvature.times(v),  # type: ignore[misc]
                moving * gradient,
                curvature.preconditioner(moving),
                space.dot,
                max_products=_MOST_PRODUCTS,
            )
            direction = model.step.astype(np.float64)
            edges = np.where(direction > 0, upper, lower)
            room = np.where(direction != 0, (edges - w) / direction, np.inf)
            first = -space.largest(-np.where(room > 0, room, np.inf))
            if not space.comm.any(bool((room < 1).any())):
                return w + direction
            for step in (1.0, *(max(first, 4.0**-k) for k in range(1, 4)), first):
                trial = np.where(room <= step, edges, w + step * direction)
                move = (trial - w).astype(self.dtype)
                image = curvature.times(move)
                slope, bend = space.dots((gradient, move), (image, move))
                if slope < 0 and slope + bend / 2 <= 0.1 * slope:
                    w, gradient, gained = trial, gradient + image, gained - slope - bend / 2
                    break
                if step <= first:
                    step = 0.0
                    break
            moving = moving & (room > step)
            if model.decrease < 0.3 * gained or (step and -slope - bend / 2 > 0.8 * model.decrease):
                break
        return w


@dataclass(frozen=True)
class OwlState:
    point: Point
    steps: Vector  # the latest, oldest first
    changes: Vector  # of the smooth part's gradient
    scales: Vector | None = None


class OwlQn:
    """OWL-QN (Andrew and Gao), with the pairs restricted to the weights that may move."""

    def __init__(self, context: Context) -> None:
        self.context, self.space = context, context.space

    def start(self, point: Point) -> OwlState:
        return OwlState(point, np.empty((0, self.space.size)), np.empty((0, self.space.size)))

    def step(self, state: OwlState) -> OwlState:
        point, scales, settings = state.point, state.scales, self.context.settings
        assert isinstance(point, CompositePoint)
        if scales is None:
            scales = np.ones(self.space.size)
            if settings.preconditioner != "none":
                scales = point.smooth.diagonal_preconditioner(np.float64).solve(scales)
        face = point.face()
        pairs = state.steps * face.moving, state.changes * face.moving
        direction = _two_loops(self.space, point.gradient, scales, *pairs)
        end, _ = _backtrack(self.context, point, point.w + direction, face)
        pairs = end.w - point.w, end.smooth.gradient - point.smooth.gradient
        steps, changes = (
            np.vstack([old, new])[-(settings.history or 10) :]
            for old, new in zip((state.steps, state.changes), pairs, strict=True)
        )
        return OwlState(end, steps, changes, scales)


def _two_loops(space: Space, gradient: Array, scales: Array, steps: Array, changes: Array) -> Array:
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


def _backtrack(
    context: Context, start: CompositePoint, target: Array, face: Face
) -> tuple[CompositePoint, float]:
    """The first point on the way back from `target`, kept on the face, that is low enough."""
    for step in 0.5 ** np.arange(_MOST_HALVINGS):
        w = (target if step == 1 else start.w + step * (target - start.w)).clip(*face[:2])
        slope = context.space.dot(start.gradient, w - start.w)
        if slope < 0:
            context.search.evaluations += 1
            end = start.objective.at(w)
            if end.value <= start.value * (1 + ROUNDING) + _ARMIJO * slope:
                return end, float(step)
    raise Stalled
