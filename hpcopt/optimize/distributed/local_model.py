"""A local model is what FADL, DANE and ADMM minimise on each partition between two rounds.

With F the partition's objective and w the anchor, the model of a move d is

    exact * F(w + d) + quadratic / 2 * d.F''(w).d + d.extra(d) / 2 + linear.d

This one form covers the approximations of Mahajan et al., section 3.2 (equations 10 to 17).
Minimising it is steps 4 to 7 of their algorithm 2.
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
from hpcopt.optimize.stopping import ROUNDING, Stalled, Target

Array = np.ndarray

_FORCING = 0.01  # More accuracy than this is wasted on a model.
_CG_STEPS_IN_TRON = 10


class LocalModel:
    """A local model is an `Objective` of the move, so any method can minimise it."""

    is_convex = True
    has_proof = False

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
        self.space = anchor.objective.space
        self.passes = 0
        self.convexity = (exact + quadratic) * anchor.objective.ridge

    def fixed_hessian_times(self, d: Array) -> Array:
        """Return the product of d with the part of the Hessian that does not depend on the move."""
        product = self.quadratic * self.anchor.hessian_times(d) if self.quadratic else 0 * d
        return product + self.extra(d) if self.extra else product

    def at(self, w: Array) -> ModelPoint:
        """Evaluate the model at the move `w`. A move of zero takes no pass over the rows."""
        inner = self.anchor
        has_moved = w.any()
        if self.exact and has_moved:
            inner = inner.objective.at(inner.w + w)
        product = self.fixed_hessian_times(w) if has_moved else w
        value = self.exact * inner.value + float(w @ (self.linear + product / 2))
        gradient = self.exact * inner.gradient + self.linear + product
        return ModelPoint(model=self, inner=inner, w=w, value=value, gradient=gradient)


@dataclass(frozen=True, eq=False)
class ModelPoint:
    """A model point is the local model evaluated at the move `w`. See `Point`."""

    model: LocalModel
    inner: RidgePoint  # F after the move, or the anchor if the model has no exact part
    w: Array
    value: float
    gradient: Array

    def hessian_times(self, v: Array) -> Array:
        product = self.model.fixed_hessian_times(v)
        if self.model.exact:
            return product + self.model.exact * self.inner.hessian_times(v)
        return product

    def preconditioner(self, dtype: type, thorough: bool) -> Preconditioner:
        return self.inner.diagonal_preconditioner(dtype)

    def excess(self, gradient_norm: float, wanted: float) -> float:
        return np.inf

    def along(self, direction: Array) -> ModelLine:
        return ModelLine(self, direction)


class ModelLine:
    """Along a line, the model is a parabola plus `exact` copies of F's own line. See `Line`."""

    def __init__(self, start: ModelPoint, direction: Array) -> None:
        self.start, self.direction = start, direction
        self.value = start.value
        self.slope = float(start.gradient @ direction)
        self.length = float(np.linalg.norm(direction))
        self.curvature = float(direction @ start.model.fixed_hessian_times(direction))
        self.inner = start.inner.along(direction) if start.model.exact else None
        self.smooth = self.inner.smooth if self.inner else True

    def taylor(self, step: float, degree: int) -> list[float]:
        """Add the parabola's three coefficients to those of the exact part."""
        terms = np.zeros(max(3, degree + 1))
        slope, curvature = self.slope, self.curvature
        if self.inner:
            exact = self.start.model.exact
            terms[: degree + 1] = exact * np.array(self.inner.taylor(step, degree))
            slope -= exact * self.inner.slope
        terms[0] += step * (slope + step * curvature / 2)
        terms[1] += slope + step * curvature
        terms[2] += curvature / 2
        return terms[: degree + 1].tolist()

    def point(self, step: float) -> ModelPoint:
        return self.start.model.at(self.start.w + step * self.direction)

    estimate = point


def minimise_locally(
    local: LocalObjective, model: LocalModel, options: SolverOptions, steps: int, round_: int
) -> Array:
    """Return the move that the inner solver finds in about `steps` passes over the partition."""
    start = model.at(model.space.zeros())
    if options.inner_solver == "svrg":
        rng = local.random(options.seed, round_)
        return _by_svrg(local, start, epochs=max(1, steps // 2), rng=rng)

    forcing = 0.0 if options.variant == "paper" else _FORCING  # The paper takes all the steps.
    tolerance = forcing * float(np.linalg.norm(start.gradient))
    target = Target(convexity=0.0, gap=None, gradient_norm=tolerance)
    inner_options = SolverOptions(line_search="pels", preconditioner=options.preconditioner)
    context = MethodContext(model, inner_options, target)
    if options.inner_solver == "tron" and not model.exact:  # On a quadratic, TRON is just CG.
        return _by_cg(context, start, np.float32 if options.float32 else np.float64, steps, forcing)

    method = _inner_method(options.inner_solver, context, steps)
    state = method.start(start)
    budget = local.passes + steps
    with suppress(Stalled):
        while not target.met(None, float(np.linalg.norm(state.point.gradient))):
            state = method.step(state)
            if local.passes >= budget and state.point is not start:
                break
    return state.point.w


def _inner_method(name: str, context: MethodContext, steps: int) -> Method:
    if name == "tron":
        return Tron(context, np.float64, max_products=min(steps, _CG_STEPS_IN_TRON))
    return Descent(context, Lbfgs(context))


def _by_svrg(
    local: LocalObjective, point: ModelPoint, epochs: int, rng: np.random.Generator
) -> Array:
    """Minimise a model by SVRG (Mahajan et al., section 3.5). An epoch takes two passes."""
    model = point.model
    for _ in range(epochs):
        move = local.svrg(
            (model.exact, point.inner),
            (model.quadratic, model.anchor),
            model.convexity,
            point.gradient,
            rng,
        )
        point = model.at(point.w + move)
    return point.w


def _by_cg(
    context: MethodContext, start: ModelPoint, dtype: type, steps: int, forcing: float
) -> Array:
    """Minimise a quadratic model by conjugate gradients, in the precision `dtype`."""
    preconditioner = context.preconditioner(start, dtype, thorough=False)
    found = minimise_model(
        start.model.fixed_hessian_times,
        start.gradient.astype(dtype),
        preconditioner,
        context.space,
        forcing=max(forcing, ROUNDING),
        max_products=steps,
    )
    return found.step.astype(np.float64)
