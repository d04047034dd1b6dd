"""The models that FADL, DANE and ADMM minimise on each partition, and the ways to minimise them.

With F the partition's objective and w the anchor, the model of a move d is

    exact * F(w + d) + quadratic / 2 * d.F''(w).d + d.extra(d) / 2 + linear.d
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hpcopt.objectives.linear import LinearPoint
from hpcopt.objectives.local import Local
from hpcopt.objectives.protocols import Preconditioner
from hpcopt.solvers.conjugate import minimise_model
from hpcopt.solvers.descent import Descent
from hpcopt.solvers.lbfgs import Lbfgs
from hpcopt.solvers.method import Method, Stalled
from hpcopt.solvers.settings import Context, Settings
from hpcopt.solvers.stopping import Target
from hpcopt.solvers.tron import Tron

Array = np.ndarray

_FORCING = 0.01  # More accuracy than this is wasted on a model.
_CG_STEPS_IN_TRON = 10


class LocalModel:
    """An objective like any other, so any method can minimise it."""

    def __init__(
        self,
        anchor: LinearPoint,
        linear: Array,
        exact: float,
        quadratic: float = 0.0,
        extra: Callable[[Array], Array] | None = None,
    ) -> None:
        self.anchor, self.linear, self.extra = anchor, linear, extra
        self.exact, self.quadratic = exact, quadratic
        self.space, self.passes, self.has_proof = anchor.objective.space, 0, False
        self.convexity = (exact + quadratic) * anchor.objective.ridge

    def bend(self, d: Array) -> Array:
        """The constant part of the Hessian, times d."""
        product = self.quadratic * self.anchor.hessian_times(d) if self.quadratic else 0 * d
        return product + self.extra(d) if self.extra else product

    def at(self, w: Array) -> ModelPoint:
        inner, moved = self.anchor, w.any()
        if self.exact and moved:
            inner = inner.objective.at(inner.w + w)
        bent = self.bend(w) if moved else w
        value = self.exact * inner.value + float(w @ (self.linear + bent / 2))
        return ModelPoint(self, inner, w, value, self.exact * inner.gradient + self.linear + bent)


@dataclass(frozen=True, eq=False)
class ModelPoint:
    model: LocalModel
    inner: LinearPoint
    w: Array
    value: float
    gradient: Array

    def hessian_times(self, v: Array) -> Array:
        model = self.model
        return model.bend(v) + (model.exact * self.inner.hessian_times(v) if model.exact else 0)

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
        self.curvature = float(direction @ start.model.bend(direction))
        self.inner = start.inner.along(direction) if start.model.exact else None
        self.smooth = self.inner.smooth if self.inner else True

    def taylor(self, step: float, degree: int) -> list[float]:
        terms, slope, exact = np.zeros(max(3, degree + 1)), self.slope, self.start.model.exact
        if self.inner:
            terms[: degree + 1] = exact * np.array(self.inner.taylor(step, degree))
            slope -= exact * self.inner.slope
        bend = self.curvature
        terms[:3] += step * (slope + step * bend / 2), slope + step * bend, bend / 2
        return terms[: degree + 1].tolist()

    def point(self, step: float) -> ModelPoint:
        return self.start.model.at(self.start.w + step * self.direction)

    estimate = point


def minimise_locally(
    local: Local, model: LocalModel, settings: Settings, steps: int, round_: int
) -> Array:
    """The move after about `steps` passes of the inner solver."""
    point = model.at(model.space.zeros())
    target = Target(0.0, None, _FORCING * float(np.linalg.norm(point.gradient)))
    context = Context(
        model, Settings(line_search="pels", preconditioner=settings.preconditioner), target
    )
    if settings.inner_solver == "svrg":
        rng = local.random(settings.seed, round_)
        for _ in range(max(1, steps // 2)):
            parts = (model.exact, point.inner), (model.quadratic, model.anchor)
            point = model.at(point.w + local.svrg(*parts, model.convexity, point.gradient, rng))
        return point.w
    if settings.inner_solver == "tron" and not model.exact:  # On a quadratic, TRON is just CG.
        dtype = np.float32 if settings.float32 else np.float64
        solve = context.preconditioner(point, dtype, False).solve
        gradient = point.gradient.astype(dtype)
        found = minimise_model(
            model.bend, gradient, solve, model.space.dot, np.inf, _FORCING, steps
        )
        return found.step.astype(np.float64)

    method: Method = Descent(context, Lbfgs(context))
    if settings.inner_solver == "tron":
        method = Tron(context, np.float64, min(steps, _CG_STEPS_IN_TRON))
    state, budget = method.start(point), local.passes + steps
    with suppress(Stalled):
        while not target.met(None, float(np.linalg.norm(state.point.gradient))):
            state = method.step(state)
            if local.passes >= budget and state.point is not point:
                break
    return state.point.w
