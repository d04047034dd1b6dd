"""Newton's method with an explicit Hessian suits data with few columns, however they are scaled.

    w = w - step * inverse(ridge * I + X.T @ D @ X) @ gradient

With an L1 penalty or bounds, the step goes to the minimum of the quadratic model plus those. The
Hessian of tall dense data comes from a sample of the rows, and any Hessian is used again, for as
long as the steps shrink fast. So most iterations take one pass and one reduction. Least squares
forms its Gram matrix once, from all rows, even for a whole path of penalties.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.linear.direct.hessian import Arrowhead, ColumnOrder, gram_matrices, loss_hessians
from hpcopt.linear.direct.quadratic import Quadratic
from hpcopt.linear.losses.squared import Squared
from hpcopt.linear.methods.projected_newton import ProjectedNewton
from hpcopt.linear.objective.composite import Composite, CompositePoint
from hpcopt.linear.objective.penalty import Penalty
from hpcopt.linear.objective.smooth import LinearObjective, LinearPoint
from hpcopt.optimize.method import Method, MethodContext
from hpcopt.optimize.methods.fallback import Fallback
from hpcopt.optimize.methods.newton import newton
from hpcopt.optimize.protocols import Point
from hpcopt.optimize.state import checkpointed
from hpcopt.optimize.stopping import ROUNDING, Stalled, is_no_worse

Array = np.ndarray

_SAMPLE_PER_COLUMN = 4000  # rows, which give the Hessian to about 2%
_LEAST_SAMPLE_PER_COLUMN = 100
_SAMPLE_PASSES = 30  # A sample may have rows * this / columns rows, which takes about a pass.
_FAST = 3e-3  # A Hessian is kept while each step promises under this share of the last one's gain.
_AS_FORETOLD = 0.3, 1.15  # the shares of the promised gain for which the unit step is accepted
_DAMPING = 1e-13  # of the diagonal, for columns that depend on each other
_ARMIJO, _MOST_HALVINGS, _MOST_DOUBLINGS = 1e-4, 60, 3
_MOST_ITERATIONS = 200
_MOST_ENTRIES = 1 << 27  # of the Hessians, which each thread sums for itself


@checkpointed
@dataclass(frozen=True)
class CholeskyState:
    """This is the state of the method between two iterations."""

    point: Point
    iteration: int = 0
    tables: Array | None = None  # of the outputs' last Hessians,
    diagonals: Array | None = None  # which are arrowhead matrices
    promise: float = math.inf  # the gain that the last step promised
    sample_growth: float = 1.0


class _Proposal(NamedTuple):
    """This is the minimum of a model."""

    w: Array
    promise: float


class Cholesky:
    """An iteration minimises each output's quadratic model, and steps towards that minimum."""

    def __init__(self, context: MethodContext[Any]) -> None:
        self.context, self.space, self.objective = context, context.space, context.objective
        is_composite = isinstance(self.objective, Composite)
        self.smooth: LinearObjective = self.objective.smooth if is_composite else self.objective
        self.order: ColumnOrder = self.smooth.partitions.derived(ColumnOrder.of)
        n_outputs, width = self.space.n_outputs, max(1, self.order.columns.size)
        self.places = [self.order.columns * n_outputs + output for output in range(n_outputs)]
        if width * self.order.head * n_outputs > _MOST_ENTRIES:
            raise InputError(f"has {width:,} columns, too many for cholesky. Use --solver auto.")
        loss = self.smooth.loss
        self.is_quadratic = isinstance(loss, Squared) and not loss.epsilon
        affordable = self.smooth.shape.rows * _SAMPLE_PASSES / width
        self.sample = max(
            min(_SAMPLE_PER_COLUMN * width, affordable), _LEAST_SAMPLE_PER_COLUMN * width
        )
        self._factored: tuple[Array | None, list[Callable[[Array], Array]]] = None, []

    def start(self, point: Point) -> CholeskyState:
        return CholeskyState(point)

    def step(self, state: CholeskyState) -> CholeskyState:
        if state.iteration >= _MOST_ITERATIONS:
            raise Stalled
        point, tables, diagonals = state.point, state.tables, state.diagonals
        growth, proposal = state.sample_growth, None
        if tables is not None and diagonals is not None and self._seems_settled(state):
            proposal = self._propose(point, tables, diagonals)
        if proposal is None or not proposal.promise <= _FAST * state.promise:
            tables, diagonals = self._hessians(point, growth * self.sample)
            proposal = self._propose(point, tables, diagonals)
        end = self._search(point, proposal)
        gain = point.value - end.value
        is_noise = proposal.promise <= ROUNDING * point.value
        if is_noise and not self.space.norm(end.gradient) < self.space.norm(point.gradient):
            raise Stalled
        is_late = proposal.promise < 1e-3 * point.value and not is_noise
        if is_late and (gain < 0.9 * proposal.promise or proposal.promise > 0.1 * state.promise):
            growth *= 8  # The sample has missed something, such as a rare column.
        return CholeskyState(end, state.iteration + 1, tables, diagonals, proposal.promise, growth)

    def _seems_settled(self, state: CholeskyState) -> bool:
        """Return whether the old Hessian is worth a try, which takes long only on a large face."""
        is_cheap = self.order.is_dense or self.objective is self.smooth
        return is_cheap or state.promise < 1e-3 * state.point.value

    def _hessians(self, point: Point, rows: float) -> tuple[Array, Array]:
        smooth = self.smooth
        if self.is_quadratic:
            hessians = [gram.copy() for gram in smooth.partitions.derived(gram_matrices)]
        else:
            hessians = loss_hessians(smooth.partitions, _smooth(point).state, self.order, rows)
        smooth.passes += 1
        ridges = smooth.ridges() * np.ones(self.space.size)
        for hessian, places in zip(hessians, self.places, strict=True):
            diagonal = hessian.whole_diagonal()
            if not np.isfinite(diagonal).all():
                raise Stalled
            added = ridges[places] + _DAMPING * diagonal
            hessian.add_to_diagonal(np.where(added > 1e-200, added, 1.0))
        if len(hessians) == 1:
            return hessians[0].table[None], hessians[0].diagonal[None]
        return np.array([h.table for h in hessians]), np.array([h.diagonal for h in hessians])

    def _propose(self, point: Point, tables: Array, diagonals: Array) -> _Proposal:
        objective, threads, gradient = self.objective, self.space.threads, _smooth(point).gradient
        hessians = [Arrowhead(*parts) for parts in zip(tables, diagonals, strict=True)]
        w, promise = point.w.copy(), 0.0
        if objective is self.smooth and self._factored[0] is not tables:
            self._factored = tables, [hessian.inverse(threads) for hessian in hessians]
        for output, places in enumerate(self.places):
            if objective is self.smooth:
                step = self._factored[1][output](gradient[places])
                w[places] -= step
                promise += gradient[places] @ step / 2
            else:
                penalty = Penalty(
                    objective.lassos[places], 0.0, objective.lower[places], objective.upper[places]
                )
                model = Quadratic(hessians[output], gradient[places], w[places], penalty, threads)
                w[places] = model.minimum(precision=1e-3)
                promise -= model.value(w[places])
        # The ranks' BLAS libraries may round differently, and their weights must not drift apart.
        return self.space.comm.broadcast(_Proposal(w, float(promise)))

    def _search(self, point: Point, proposal: _Proposal) -> Point:
        """Take the unit step if it gains about what was promised, and else search the line."""
        direction = proposal.w - point.w
        if not (np.isfinite(direction).all() and direction.any()):
            raise Stalled
        end = self.objective.at(proposal.w)
        least, most = (share * proposal.promise for share in _AS_FORETOLD)
        noise = ROUNDING * point.value
        if least - noise <= point.value - end.value <= most + noise:
            return end
        if self.objective is self.smooth:
            line = point.along(direction)
            end = min(line.point(self.context.search(line, 1.0)), end, key=_value)
            if is_no_worse(end.value, point.value):
                return end
        elif end.value < point.value - most:
            for step in 2.0 ** np.arange(1, _MOST_DOUBLINGS + 1):
                further = self.objective.at(point.w + step * direction)
                if not further.value < end.value:
                    break
                end = further
            return end
        for step in 0.5 ** np.arange(1, _MOST_HALVINGS):
            if end.value <= point.value - _ARMIJO * step * proposal.promise + noise:
                return end
            end = self.objective.at(point.w + step * direction)
        raise Stalled


def _smooth(point: Point) -> LinearPoint:
    smooth = point.smooth if isinstance(point, CompositePoint) else point
    assert isinstance(smooth, LinearPoint)
    return smooth


def _value(point: Point) -> float:
    return point.value if math.isfinite(point.value) else math.inf


def cholesky(context: MethodContext[Any]) -> Method:
    """Build Newton's method with explicit Hessians, and with iterative solves if that stalls."""
    if isinstance(context.objective, Composite):
        return Fallback(Cholesky(context), ProjectedNewton(context, np.float64))
    return Fallback(Cholesky(context), newton(context))
