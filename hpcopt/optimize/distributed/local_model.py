"""The models that FADL, DANE and ADMM minimise on each partition, and the ways to minimise them.

With F the partition's objective and w the anchor, the model of a move d is

    exact * F(w + d) + quadratic / 2 * d.F''(w).d + d.extra(d) / 2 + linear.d
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hpcopt.optimize.distributed.protocols import LocalObjective, RidgePoint
from hpcopt.optimize.method import Method, MethodContext
from hpcopt.optimize.methods.cg import minimise_model
from hpcopt.optimize.methods.descent import Descent
from hpcopt.optimize.methods.lbfgs import Lbfgs
from hpcopt.optimize.methods.tron import Tron
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.protocols import Preconditioner
from hpcopt.optimize.stopping import Stalled, Target

Array = np.ndarray

_FORCING = 0.01  # More accuracy than this is wasted on a model.
_CG_STEPS_IN_TRON = 10


class LocalModel:
    """An objective like any other, so any method can minimise it."""

    is_convex = True

    def __init__(
        self,
        anchor: RidgePoint,
        linear: Array,
        exact: float,
        quadratic: float = 0.0,
        extra: Callable[[Array], Array] | None = None,
    ) -> None:
        self.anchor, self.linear, self.extra = anchor, linear, extra
        self.exact, self.quadratic = exact, quadratic
        self.space, self.passes, self.has_proof = anchor.objective.space, 0, False
        self.convexity = (exact + quadratic) * anchor.objective.ridge

    def fixed_hessian_times(self, d: Array) -> Array:
        """The constant part of the Hessian, times d."""
        product = self.quadratic * self.anchor.hessian_times(d) if self.quadratic else 0 * d
        return product + self.extra(d) if self.extra else product

    def at(self, w: Array) -> ModelPoint:
        inner, moved = self.anchor, w.any()
        if self.exact and moved:
            inner = inner.objective.at(inner.w + w)
        bent = self.fixed_hessian_times(w) if moved else w
        value = self.exact * inner.value + float(w @ (self.linear + bent / 2))
        return ModelPoint(self, inner, w, value, self.exact * inner.gradient + self.linear + bent)


@dataclass(frozen=True, eq=False)
class ModelPoint:
    model: LocalModel
    inner: RidgePoint
    w: Array
    value: float
    gradient: Array

    def hessian_times(self, v: Array) -> Array:
        model = self.model
        return model.fixed_hessian_times(v) + (
            model.exact * self.inner.hessian_times(v) if model.exact else 0
        )

    def preconditioner(self, dtype: type, thorough: bool) -> Preconditioner:
        return self.inner.diagonal_preconditioner(dtype)

    def excess(self, gradient_norm: float, wanted: float) -> float:
        return np.inf

    def along(self, direction: Array) -> ModelLine:
        return ModelLine(self, direction)


class ModelLine:
    def __init__(self, start: ModelPoint, direction: Array) -> None:
        self.start, self.direction, self.value = start, direction, start.value
        self.slope = float(start.gradient @ direction)
        self.length = float(np.linalg.norm(direction))
        self.curvature = float(direction @ start.model.fixed_hessian_times(direction))
        self.inner = start.inner.along(direction) if start.model.exact else None
        self.smooth = self.inner.smooth if self.inner else True

    def taylor(self, step: float, degree: int) -> list[float]:
        terms, slope, exact = np.zeros(max(3, degree + 1)), self.slope, self.start.model.exact
        if self.inner:
            terms[: degree + 1] = exact * np.array(self.inner.taylor(step, degree))
            slope -= exact * self.inner.slope
        curvature = self.curvature
        terms[:3] += step * (slope + step * curvature / 2), slope + step * curvature, curvature / 2
        return terms[: degree + 1].tolist()

    def point(self, step: float) -> ModelPoint:
        return self.start.model.at(self.start.w + step * self.direction)

    estimate = point


def minimise_locally(
    local: LocalObjective, model: LocalModel, options: SolverOptions, steps: int, round_: int
) -> Array:
    """The move after about `steps` passes of the inner solver."""
    point = model.at(model.space.zeros())
    target = Target(0.0, None, _FORCING * float(np.linalg.norm(point.gradient)))
    context = MethodContext(
        model, SolverOptions(line_search="pels", preconditioner=options.preconditioner), target
    )
    if options.inner_solver == "svrg":
        rng = local.random(options.seed, round_)
        for _ in range(max(1, steps // 2)):
            parts = (model.exact, point.inner), (model.quadratic, model.anchor)
            point = model.at(point.w + local.svrg(*parts, model.convexity, point.gradient, rng))
        return point.w
    if options.inner_solver == "tron" and not model.exact:  # On a quadratic, TRON is just CG.
        dtype = np.float32 if options.float32 else np.float64
        solve = context.preconditioner(point, dtype, False).solve
        gradient = point.gradient.astype(dtype)
        found = minimise_model(
            model.fixed_hessian_times, gradient, solve, model.space.dot, np.inf, _FORCING, steps
        )
        return found.step.astype(np.float64)

    method: Method = Descent(context, Lbfgs(context))
    if options.inner_solver == "tron":
        method = Tron(context, np.float64, min(steps, _CG_STEPS_IN_TRON))
    state, budget = method.start(point), local.passes + steps
    with suppress(Stalled):
        while not target.met(None, float(np.linalg.norm(state.point.gradient))):
            state = method.step(state)
            if local.passes >= budget and state.point is not point:
                break
    return state.point.w
