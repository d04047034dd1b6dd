"""TRON is the trust-region Newton method of Lin, Weng and Keerthi (Lin et al. 2014, algorithm 2).

    s = argmin of q(s) = g.s + s.H.s / 2  subject to  |s| <= radius, by conjugate gradients
    w += s  if  (f(w + s) - f(w)) / q(s) > 1e-4

The same ratio of actual to predicted decrease shrinks or grows the radius. The region is a ball
in the preconditioner's norm. A rejected step is an iteration that stays put.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from hpcopt.optimize.method import Method, MethodContext
from hpcopt.optimize.methods.cg import ModelStep, minimise_model
from hpcopt.optimize.methods.fallback import in_best_precision
from hpcopt.optimize.methods.newton import COSTLY_LIFETIME
from hpcopt.optimize.preconditioners import Identity
from hpcopt.optimize.protocols import Point, Preconditioner
from hpcopt.optimize.state import checkpointed
from hpcopt.optimize.stopping import ROUNDING, Stalled, is_no_worse

_ACCEPTABLE, _POOR, _GOOD = 1e-4, 0.25, 0.75  # actual over predicted decrease
_QUARTER, _HALF, _GROWTH = 0.25, 0.5, 4.0  # factors on the radius


@checkpointed
@dataclass(frozen=True)
class TronState:
    """TRON's state is its point and the radius of the trust region around it."""

    point: Point
    iteration: int = 0
    preconditioner: Preconditioner = Identity()
    radius: float = math.inf  # The first step sets it.
    moved: bool = True  # whether the last step was accepted


class Tron:
    """TRON takes at most `max_products` Hessian-vector products in each step, in `dtype`."""

    def __init__(self, context: MethodContext, dtype: type, max_products: int = 250) -> None:
        self.context, self.space = context, context.space
        self.dtype, self.max_products = dtype, max_products

    def start(self, point: Point) -> TronState:
        return TronState(point)

    def step(self, state: TronState) -> TronState:
        """Minimise the model in the region, accept or reject the step, and resize the region."""
        point, preconditioner = state.point, state.preconditioner
        is_due = not preconditioner.is_costly or state.iteration % COSTLY_LIFETIME == 0
        if state.moved and is_due:
            preconditioner = self.context.preconditioner(point, self.dtype, thorough=True)
        model = minimise_model(
            point.hessian_times,
            point.gradient.astype(self.dtype),
            preconditioner,
            self.space,
            radius=state.radius,
            max_products=self.max_products,
        )
        if not 0 < model.length < math.inf:
            raise Stalled
        trial = self.context.objective.at(point.w + model.step)
        radius = state.radius if state.iteration else model.length

        if 0 < model.decrease <= ROUNDING * abs(point.value):  # Only the gradient can tell now.
            moved = self.space.norm(trial.gradient) < self.space.norm(point.gradient)
            if not (moved and is_no_worse(trial.value, point.value)):
                raise Stalled
            if model.at_boundary:
                radius *= _GROWTH
        else:
            decrease = point.value - trial.value if math.isfinite(trial.value) else -math.inf
            moved = decrease > _ACCEPTABLE * model.decrease
            slope = self.space.dot(point.gradient, model.step)
            radius = _next_radius(radius, model, decrease, slope)
        return TronState(
            point=trial if moved else point,
            iteration=state.iteration + 1,
            preconditioner=preconditioner,
            radius=radius,
            moved=moved,
        )


def _next_radius(radius: float, model: ModelStep, decrease: float, slope: float) -> float:
    """Return the radius for the next step, given the objective's actual `decrease` in this one.

    It aims at the minimum of the parabola through both values and the slope, within limits that
    depend on how well the model predicted the decrease.
    """
    curvature = -decrease - slope
    aim = model.length * (max(_QUARTER, -slope / (2 * curvature)) if curvature > 0 else _GROWTH)
    if decrease <= _ACCEPTABLE * model.decrease:
        low, high = 0.0, _HALF
    elif decrease < _POOR * model.decrease:
        low, high = _QUARTER, _HALF
    elif decrease < _GOOD * model.decrease:
        low, high = _QUARTER, _GROWTH
    elif model.at_boundary:
        low, high = _GROWTH, _GROWTH
    else:
        low, high = 1.0, _GROWTH
    return min(max(aim, low * radius), high * radius)


def tron(context: MethodContext) -> Method:
    """Build TRON."""
    return in_best_precision(context, lambda dtype: Tron(context, dtype))
