"""The projected Newton method minimises with an L1 penalty or bounds (after Lin and More 1999).

    step = argmin of gradient.s + s.(Hessian + damping).s / 2, with w + s on the face of w

The face is the box around w in which the objective is smooth. A weight that would leave it stops at
its edge, so zeros and bounds are met exactly.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcopt.linear.objective.composite import CompositePoint
from hpcopt.linear.objective.reduced import ReducedHessian
from hpcopt.optimize.method import Method, MethodContext
from hpcopt.optimize.methods.cg import minimise_model
from hpcopt.optimize.methods.fallback import in_best_precision
from hpcopt.optimize.nonsmooth.backtracking import backtrack
from hpcopt.optimize.nonsmooth.objective import Face
from hpcopt.optimize.preconditioners import Identity
from hpcopt.optimize.protocols import Point
from hpcopt.optimize.state import checkpointed
from hpcopt.parallel.space import Vector

Array = np.ndarray
_MOST_FACES, _MOST_PRODUCTS, _ENOUGH = 8, 40, 0.7
_LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPING = 1e-13, 0.01, 1e4
_FADING = 0.3
_TIGHTEST, _LOOSEST = 0.003, 0.1


@checkpointed
class NewtonState(NamedTuple):
    """This is the state of the projected Newton method between two iterations."""

    point: Point
    # Without an L2 penalty the Hessian may be singular, so this much of `scales` is added to it.
    damping: float = _FIRST_DAMPING
    scales: Vector | None = None  # its diagonal, or a fading memory of a larger one
    forcing: float = _LOOSEST


class ProjectedNewton:
    """An iteration minimises the quadratic model on the face, and then backtracks."""

    def __init__(self, context: MethodContext, dtype: type) -> None:
        self.context, self.space, self.dtype = context, context.space, dtype

    def start(self, point: Point) -> NewtonState:
        return NewtonState(point)

    def step(self, state: NewtonState) -> NewtonState:
        point, n_outputs, damping = state.point, self.space.n_outputs, state.damping
        assert isinstance(point, CompositePoint)
        face = point.face()
        chosen = np.repeat(face.moving.reshape(-1, n_outputs).any(axis=1), n_outputs)
        hessian = ReducedHessian(point.smooth, chosen, self.dtype)
        scales = np.maximum(hessian.diagonal, 0 if state.scales is None else _FADING * state.scales)
        # Where no row is curved, this keeps a step near one that would use up the objective.
        scales = np.where(scales > 0, scales, point.gradient**2 / (point.value or 1.0))
        hessian.added[:] = damping * scales[chosen]
        gradient: Array = point.gradient[chosen].astype(self.dtype)
        w, target = point.w[chosen], point.w.copy()
        within = Face(*(vector[chosen] for vector in face))
        target[chosen], share = self._minimum(w, gradient, hessian, within, state.forcing)
        if share == 0 and damping < _MOST_DAMPING:
            return NewtonState(point, 100 * damping, scales)
        end, step = backtrack(self.context, point, target, face)
        damping *= 4 if step < 1 or share < 0.1 else 1 if share < 0.4 else 0.2
        # The proof needs the gradient to many digits, which pays once the face has settled.
        gain = abs(1 - end.value / point.value)
        forcing = min(max(10 * gain**0.5, _TIGHTEST), _LOOSEST)
        return NewtonState(end, min(max(damping, _LEAST_DAMPING), _MOST_DAMPING), scales, forcing)

    def _minimum(
        self, w: Array, gradient: Array, hessian: ReducedHessian, face: Face, forcing: float
    ) -> tuple[Array, float]:
        """Run conjugate gradients repeatedly, each time without the weights that met an edge.

        Return the weights, and the share of the promised decrease that the edges have allowed.
        """
        space = self.space
        lower, upper, moving = face
        gained, promised = 0.0, 1e-300
        is_plain = self.context.options.preconditioner == "none"
        preconditioner = (lambda moving: Identity()) if is_plain else hessian.preconditioners()
        for _ in range(_MOST_FACES):
            model = minimise_model(
                lambda v, moving=moving: moving * hessian.times(v),  # type: ignore[misc]
                moving * gradient,
                preconditioner(moving),
                space,
                forcing=forcing,
                max_products=_MOST_PRODUCTS,
            )
            direction = model.step.astype(np.float64)
            promised = gained + model.decrease or promised
            edges = np.where(direction > 0, upper, lower)
            room = np.where(direction != 0, (edges - w) / direction, np.inf)
            if not space.comm.any(bool((room < 1).any())):
                return w + direction, 1.0
            first = -space.largest(-np.where(room > 0, room, np.inf))
            shorter = {step for step in (0.25, 0.06, first) if first <= step < 1}
            for step in [1.0, *sorted(shorter, reverse=True)]:
                trial = np.where(room <= step, edges, w + step * direction)
                move: Array = (trial - w).astype(self.dtype)
                image = hessian.times(move)
                slope, curvature = space.dots((gradient, move), (image, move))
                if slope < 0 and slope + curvature / 2 <= 0.1 * slope:
                    w, gradient = trial, gradient + image
                    gained = gained - slope - curvature / 2
                    break
            else:
                step = 0.0
            moving = moving & (room > step)
            if gained > _ENOUGH * promised:
                break
        return w, gained / promised


def projected_newton(context: MethodContext) -> Method:
    """Build the projected Newton method."""
    return in_best_precision(context, lambda dtype: ProjectedNewton(context, dtype))
