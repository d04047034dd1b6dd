"""Methods for an L1 penalty or bounds. A step stays on one face, where the objective is smooth.

A weight that would leave the face stops at its edge, so zeros and bounds are met exactly.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcopt.objectives.composite import CompositePoint, Face
from hpcopt.objectives.protocols import Point
from hpcopt.objectives.reduced import ReducedHessian
from hpcopt.objectives.space import Space, Vector
from hpcopt.solvers.conjugate import minimise_model
from hpcopt.solvers.method import ROUNDING, Stalled
from hpcopt.solvers.settings import Context

Array = np.ndarray
_ARMIJO, _MOST_HALVINGS = 1e-4, 50
_MOST_FACES, _MOST_PRODUCTS, _ENOUGH = 8, 40, 0.7
_LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPING = 1e-13, 0.01, 1e4
_FADING = 0.3
_TIGHTEST, _LOOSEST = 0.003, 0.1


class NewtonState(NamedTuple):
    point: Point
    # Without an L2 penalty the Hessian may be singular, so this much of `scales` is added to it.
    damping: float = _FIRST_DAMPING
    scales: Vector | None = None  # its diagonal, or a fading memory of a larger one
    forcing: float = _LOOSEST


class ProjectedNewton:
    """Minimises the quadratic model on the face, as Lin and More's TRON does within bounds."""

    def __init__(self, context: Context, dtype: type) -> None:
        self.context, self.space, self.dtype = context, context.space, dtype

    def start(self, point: Point) -> NewtonState:
        return NewtonState(point)

    def step(self, state: NewtonState) -> NewtonState:
        point, depth, damping = state.point, self.space.depth, state.damping
        assert isinstance(point, CompositePoint)
        face = point.face()
        chosen = np.repeat(face.moving.reshape(-1, depth).any(axis=1), depth)
        hessian = ReducedHessian(point.smooth, chosen, self.dtype)
        scales = np.maximum(hessian.diagonal, 0 if state.scales is None else _FADING * state.scales)
        hessian.added[:] = damping * scales[chosen]
        gradient: Array = point.gradient[chosen].astype(self.dtype)
        w, target = point.w[chosen], point.w.copy()
        within = Face(*(vector[chosen] for vector in face))
        target[chosen], share = self._minimum(w, gradient, hessian, within, state.forcing)
        if share == 0 and damping < _MOST_DAMPING:
            return NewtonState(point, 100 * damping, scales)
        end, step = _backtrack(self.context, point, target, face)
        damping *= 4 if step < 1 or share < 0.1 else 1 if share < 0.4 else 0.2
        # The proof needs the gradient to many digits, which pays once the face has settled.
        gain = abs(1 - end.value / point.value)
        forcing = min(max(10 * gain**0.5, _TIGHTEST), _LOOSEST)
        return NewtonState(end, min(max(damping, _LEAST_DAMPING), _MOST_DAMPING), scales, forcing)

    def _minimum(
        self, w: Array, gradient: Array, hessian: ReducedHessian, face: Face, forcing: float
    ) -> tuple[Array, float]:
        """Conjugate gradients, again and again, each time without the weights that met an edge.

        Also returns the share of the promised decrease that the edges have allowed.
        """
        space, (lower, upper, moving), gained, promised = self.space, face, 0.0, 1e-300
        is_plain = self.context.settings.preconditioner == "none"
        preconditioner = (lambda moving: np.copy) if is_plain else hessian.preconditioners()
        for _ in range(_MOST_FACES):
            model = minimise_model(
                lambda v, moving=moving: moving * hessian.times(v),  # type: ignore[misc]
                moving * gradient,
                preconditioner(moving),
                space.dot,
                forcing=forcing,
                max_products=_MOST_PRODUCTS,
            )
            direction, promised = model.step.astype(np.float64), gained + model.decrease or promised
            edges = np.where(direction > 0, upper, lower)
            room = np.where(direction != 0, (edges - w) / direction, np.inf)
            if not space.comm.any(bool((room < 1).any())):
                return w + direction, 1.0
            first = -space.largest(-np.where(room > 0, room, np.inf))
            for step in sorted(
                {1.0, *(s for s in (0.25, 0.06, first) if first <= s < 1)}, reverse=True
            ):
                trial = np.where(room <= step, edges, w + step * direction)
                move: Array = (trial - w).astype(self.dtype)
                image = hessian.times(move)
                slope, bend = space.dots((gradient, move), (image, move))
                if slope < 0 and slope + bend / 2 <= 0.1 * slope:
                    w, gradient, gained = trial, gradient + image, gained - slope - bend / 2
                    break
            else:
                step = 0.0
            moving = moving & (room > step)
            if gained > _ENOUGH * promised:
                break
        return w, gained / promised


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
