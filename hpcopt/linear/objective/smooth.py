"""The smooth objective of a linear model is ridge / 2 * |w|^2 + sum of cost_i * loss(y_i, w.x_i).

With several outputs, w holds the weights of them all. The penalty may leave out the intercepts.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcopt.backends.partitions import Partitions
from hpcopt.io.shape import Shape
from hpcopt.linear.losses.base import Loss
from hpcopt.linear.losses.tuned_kernels import MAX_DEGREE
from hpcopt.linear.objective import conditioning, preconditioners, tasks
from hpcopt.linear.objective.intercepts import best_intercepts
from hpcopt.linear.objective.tasks import Blocks, RowState
from hpcopt.matrices.partition import Partition
from hpcopt.optimize.protocols import Preconditioner
from hpcopt.parallel.space import times_each_output
from hpcopt.parallel.tasks import RowCache, Sum

Array = np.ndarray


class LinearObjective:
    """This is the loss summed over all partitions, plus an L2 penalty. See `Objective`."""

    is_convex = True

    def __init__(
        self,
        partitions: Partitions,
        loss: Loss,
        ridge: float,
        shape: Shape,
        free: Array | None = None,
    ) -> None:
        """`free` are the places of the unpenalised intercepts in this rank's part of a vector."""
        self.partitions, self.loss, self.ridge, self.shape = partitions, loss, ridge, shape
        self.space, self.free = partitions.space, free
        self.passes = 0
        self.free_curvature = 0.0  # added to the Hessian alone, where a loss may give none
        self._mean_rows: dict[type, Array] = {}

    @property
    def convexity(self) -> float:
        return self.ridge

    @property
    def has_proof(self) -> bool:
        return self.ridge > 0

    def penalised(self, v: Array) -> Array:
        """Return `v` with zeros for the free intercepts."""
        if self.free is not None:
            v = v.copy()
            v[self.free] = 0
        return v

    def ridges(self, dtype: type = np.float64) -> Any:
        """Return the penalty's curvature in each weight, or one number if they are all the same."""
        if self.free is None:
            return self.ridge
        ridges: Array = np.full(self.space.size, self.ridge, dtype)
        ridges[self.free] = self.free_curvature
        return ridges

    def at(self, w: Array) -> LinearPoint:
        local = self.partitions.spread(w)
        state = RowCache(tasks.state_at, self.loss, local)
        self.passes += 1
        gradient, loss = self.partitions.own_sum(tasks.value_and_gradient, self.loss, local, state)
        assert gradient is not None
        return self._point(w, *self.space.collect(gradient, loss + self._penalty_share(w)), state)

    def carried(self, start: LinearPoint, w: Array) -> LinearPoint:
        """Evaluate at `w`, with only the gradient's change from `start` summed, in float32."""
        state = RowCache(tasks.state_at, self.loss, self.partitions.spread(w))
        self.passes += 1
        change, loss = self.partitions.own_sum(tasks.value_and_change, start.state, state)
        assert change is not None
        change, value = self.space.collect(change, loss + self._penalty_share(w))
        gradient = start.gradient + change + self.ridge * self.penalised(w - start.w)
        return LinearPoint(self, float(value[0]), gradient, state, w, is_carried=True)

    def adopt(self, point: LinearPoint) -> LinearPoint:
        """Return a point of the same loss under another penalty as one of this objective."""
        if point.is_carried:
            return self.at(point.w)
        _, loss = self.partitions.own_sum(tasks.total_loss, point.state)
        value = self.space.comm.sum(loss + self._penalty_share(point.w))
        gradient = point.gradient - point.objective.ridge * self.penalised(point.w)
        return self._point(point.w, gradient, value, point.state)

    def _penalty_share(self, w: Array) -> Array | float:
        """Return this rank's share of the penalty, which is summed with the loss."""
        if not self.ridge:
            return 0.0
        return self.ridge / 2 * self.space.share(self.space.partial_dots((self.penalised(w), w)))

    def _point(
        self, w: Array, loss_gradient: Array, value: Array, state: RowCache[RowState]
    ) -> LinearPoint:
        """Return the point, whose gradient takes the place of the loss's."""
        if self.ridge:
            loss_gradient += self.ridge * self.penalised(w)
        return LinearPoint(self, float(value[0]), loss_gradient, state, w)

    def mean_row(self, dtype: type) -> Array:
        """Return the rows' mean, weighted by each output's costs."""
        if dtype not in self._mean_rows:
            total, costs = self.sweep(tasks.weighted_rows, dtype)
            self._mean_rows[dtype] = times_each_output(total, 1 / costs.clip(1e-300))
        return self._mean_rows[dtype]

    def sweep(self, task: Callable[..., Sum], *arguments: Any) -> tuple[Array, Array]:
        """Sum a task that reads the whole matrix once."""
        self.passes += 1
        return self.partitions.sum(task, *arguments)


@dataclass(frozen=True, eq=False)
class LinearEstimate:
    """An estimate is a value and a gradient that were carried along a line, not computed afresh."""

    objective: LinearObjective
    value: float
    gradient: Array
    state: RowCache[RowState]

    def along(self, direction: Array) -> LinearLine:
        return LinearLine(self, direction)


@dataclass(frozen=True, eq=False)
class LinearPoint(LinearEstimate):
    """This is the objective evaluated exactly at some weights. See `Point`."""

    w: Array
    is_carried: bool = False  # whether the gradient holds rounded changes, and so proves nothing

    def hessian_times(self, v: Array, some: RowCache[Blocks] | None = None) -> Array:
        """Multiply by the Hessian. `some` are blocks that may lack the columns where v is zero."""
        objective = self.objective
        local = objective.partitions.spread(v)
        product, _ = objective.sweep(tasks.hessian_times, objective.loss, self.state, local, some)
        pull = objective.ridge * v
        if objective.free is not None:
            pull[objective.free] = objective.free_curvature * v[objective.free]
        product += pull
        return product

    def hessian_diagonal(self) -> Array:
        return self.loss_diagonal(np.float64) + self.objective.ridges()

    def preconditioner(self, dtype: type, thorough: bool) -> Preconditioner:
        return conditioning.choose(self, dtype, thorough)

    def diagonal_preconditioner(self, dtype: type) -> Preconditioner:
        return preconditioners.diagonal(self.loss_diagonal(dtype) + self.objective.ridges(dtype))

    def loss_diagonal(self, dtype: type, some: RowCache[Blocks] | None = None) -> Array:
        return self.objective.sweep(tasks.hessian_diagonal, self.state, dtype, some)[0]

    def excess(self, gradient_norm: float, wanted: float) -> float:
        """Return the duality gap at the loss's slopes, which is |gradient|^2 / (2 * ridge)."""
        objective = self.objective
        if not objective.has_proof:
            return math.inf
        if self.is_carried:
            exact = objective.at(self.w) if wanted == math.inf else None
            return exact.excess(objective.space.norm(exact.gradient), wanted) if exact else math.inf
        bound = gradient_norm * gradient_norm / (2 * objective.ridge)
        if objective.free is None or bound == 0:
            return bound
        if bound > 10 * wanted:
            return math.inf
        gain, gradient, _ = self.at_best_intercepts()
        return gain + objective.space.dot(gradient, gradient) / (2 * objective.ridge)

    def at_best_intercepts(self) -> tuple[float, Array, RowCache[RowState]]:
        """Return what the best intercepts save, and the gradient and the rows' state there.

        The saving is infinite if the slopes there are not a feasible dual point.
        """
        objective = self.objective
        if objective.free is None:
            return 0.0, self.gradient, self.state
        gain, state = best_intercepts(objective.partitions, objective.loss, self.state)
        if state is self.state:
            return gain, objective.penalised(self.gradient), state
        gradient, _ = objective.sweep(tasks.gradient_in, state)
        return gain, objective.penalised(gradient + objective.ridge * self.w), state


class LinearLine:
    """This is the objective along a direction. Only its first Taylor expansion takes a pass.

    Its slope and length ride along with that expansion, unless they are asked for before.
    """

    def __init__(self, start: LinearEstimate, direction: Array) -> None:
        self.start, self.direction, self.value = start, direction, start.value
        self.objective = objective = start.objective
        self.smooth = objective.loss.smooth
        gradient = start.gradient.astype(direction.dtype, copy=False)
        self.penalised = objective.penalised(direction)
        others = [gradient, direction]
        if objective.free is not None:
            others.append(self.penalised)
        self._partial = objective.space.partial_dots(*((other, direction) for other in others))
        self._products: list[float] = []
        self.changes = RowCache(
            tasks.changes_along, start.state, objective.partitions.spread(direction)
        )
        objective.passes += 1

    @property
    def slope(self) -> float:
        return self._product(0)

    @property
    def length(self) -> float:
        return self._product(1) ** 0.5

    def _product(self, which: int) -> float:
        self._products = self._products or self.objective.space.total(self._partial.copy()).tolist()
        return self._products[which]

    def taylor(self, step: float, degree: int) -> list[float]:
        # The tangent is known from the gradient. Summing only what lies beyond it avoids the
        # cancellation between the slopes of loss and penalty, which float32 could not afford.
        assert 1 <= degree <= MAX_DEGREE
        objective = self.objective
        _, own = objective.partitions.own_sum(
            tasks.taylor_beyond_tangent,
            objective.loss,
            self.start.state,
            self.changes,
            float(step),
            degree,
        )
        products, sums = objective.space.total_with(self._partial, own)
        self._products = self._products or products.tolist()
        terms = sums.tolist()
        curvature = objective.ridge * self._product(-1)
        terms[0] += step * (self.slope + step * curvature / 2)
        terms[1] += self.slope + step * curvature
        if degree >= 2:
            terms[2] += curvature / 2
        return terms

    def point(self, step: float) -> LinearPoint:
        assert isinstance(self.start, LinearPoint), "an estimate does not know its weights"
        return self.objective.at(self.start.w + step * self.direction)

    def estimate(self, step: float) -> LinearEstimate:
        """Estimate the point at `step` by moving the margins, in the direction's precision."""
        objective, dtype = self.objective, self.direction.dtype
        lineage = objective.loss, self.start.state, self.changes, step
        can_be_lost = objective.partitions.can_lose_caches
        state = RowCache(tasks.state_along, *lineage) if can_be_lost else RowCache(_never_rebuilt)
        gradient, _ = objective.sweep(tasks.gradient_change, *lineage, state, dtype)
        gradient += (step * objective.ridge) * self.penalised
        gradient += self.start.gradient
        return LinearEstimate(objective, self.value + step * self.slope / 2, gradient, state)


def _never_rebuilt(partition: Partition) -> RowState:
    # A lineage would keep every earlier estimate's margins alive.
    raise LookupError("the margins of an estimate exist only where they were computed")
