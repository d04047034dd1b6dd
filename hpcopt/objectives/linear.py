"""The objective of a linear model: ridge / 2 * |w|^2 + sum of cost_i * loss(y_i, w.x_i)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcopt.data.partition import Partition
from hpcopt.data.shape import Shape
from hpcopt.kernels.losses import MAX_DEGREE
from hpcopt.objectives import linear_tasks as tasks
from hpcopt.objectives import preconditioners
from hpcopt.objectives.linear_tasks import RowState
from hpcopt.objectives.losses import Loss
from hpcopt.objectives.partitions import Memo, Partitions, Sum
from hpcopt.objectives.protocols import Preconditioner

Array = np.ndarray

FACTORED_WIDTH = 384  # Up to here, factoring the Hessian takes a few milliseconds.
_SKETCHED_WIDTH = 1 << 14


class LinearObjective:
    def __init__(self, partitions: Partitions, loss: Loss, ridge: float, shape: Shape) -> None:
        self.partitions, self.loss, self.ridge, self.shape = partitions, loss, ridge, shape
        self.space = partitions.space
        self.passes = 0
        self._mean_rows: dict[type, Array] = {}

    @property
    def convexity(self) -> float:
        return self.ridge

    def at(self, w: Array) -> LinearPoint:
        local = self.partitions.spread(w)
        state = Memo(tasks.state_at, self.loss, local)
        gradient, (loss,) = self.sweep(tasks.value_and_gradient, self.loss, local, state)
        value = float(loss) + self.ridge / 2 * self.space.dot(w, w)
        return LinearPoint(self, value, gradient + self.ridge * w, state, w)

    def mean_row(self, dtype: type) -> Array:
        if dtype not in self._mean_rows:
            total, (cost,) = self.sweep(tasks.weighted_rows, dtype)
            self._mean_rows[dtype] = total / float(cost)
        return self._mean_rows[dtype]

    def sweep(self, task: Callable[..., Sum], *arguments: Any) -> tuple[Array, Array]:
        """Sum a task that reads the whole matrix once."""
        self.passes += 1
        return self.partitions.sum(task, *arguments)


@dataclass(frozen=True, eq=False)
class LinearSlope:
    objective: LinearObjective
    value: float
    gradient: Array
    state: Memo[RowState]

    def along(self, direction: Array) -> LinearLine:
        return LinearLine(self, direction)


@dataclass(frozen=True, eq=False)
class LinearPoint(LinearSlope):
    w: Array

    def hessian_times(self, v: Array) -> Array:
        objective = self.objective
        product, _ = objective.sweep(
            tasks.hessian_times, self.state, objective.partitions.spread(v)
        )
        product += objective.ridge * v
        return product

    def hessian_diagonal(self) -> Array:
        return self._loss_diagonal(np.float64) + self.objective.ridge

    def preconditioner(self, dtype: type, thorough: bool) -> Preconditioner:
        objective, diagonal = self.objective, self._loss_diagonal(dtype)
        shape, width = objective.shape, objective.space.width
        known = objective.partitions, self.state, diagonal, objective.ridge
        thorough &= objective.space.is_whole
        if thorough and width <= FACTORED_WIDTH:
            # The sample costs about as much as a few passes, and is all rows of a small data set.
            rows = max(20 * width, (50 * shape.nonzeros + 10**8) // max(1, width) ** 2)
            return preconditioners.factored(*known, min(rows, 1 << 17))
        if thorough and width <= _SKETCHED_WIDTH:
            sample_entries = width * min(shape.rows, preconditioners.SKETCH_ROWS)
            if sample_entries <= 4 * shape.nonzeros:
                return preconditioners.low_rank(*known)
        _, (curvature,) = objective.partitions.sum(tasks.total_curvature, self.state)
        mean_part = float(curvature) ** 0.5 * objective.mean_row(dtype)
        return preconditioners.centred(
            objective.space, diagonal, mean_part, objective.ridge, shape.rows / max(1, width)
        )

    def diagonal_preconditioner(self, dtype: type) -> Preconditioner:
        return preconditioners.diagonal(self._loss_diagonal(dtype) + self.objective.ridge)

    def _loss_diagonal(self, dtype: type) -> Array:
        return self.objective.sweep(tasks.hessian_diagonal, self.state, dtype)[0]


class LinearLine:
    """The first Taylor expansion takes one pass, for X @ direction; later ones take none."""

    def __init__(self, start: LinearSlope, direction: Array) -> None:
        self.start, self.direction, self.value = start, direction, start.value
        self.objective = objective = start.objective
        self.smooth = objective.loss.smooth
        gradient = start.gradient.astype(direction.dtype, copy=False)
        self.slope, square = objective.space.dots((gradient, direction), (direction, direction))
        self.length = square**0.5
        self.changes = Memo(
            tasks.changes_along, start.state, objective.partitions.spread(direction)
        )
        objective.passes += 1

    def taylor(self, step: float, degree: int) -> list[float]:
        # The tangent is known from the gradient. Summing only what lies beyond it avoids the
        # cancellation between the slopes of loss and penalty, which float32 could not afford.
        assert 1 <= degree <= MAX_DEGREE
        objective = self.objective
        arguments = objective.loss, self.start.state, self.changes, float(step), degree
        terms = objective.partitions.sum(tasks.taylor_beyond_tangent, *arguments)[1].tolist()
        bend = objective.ridge * self.length * self.length
        terms[0] += step * (self.slope + step * bend / 2)
        terms[1] += self.slope + step * bend
        if degree >= 2:
            terms[2] += bend / 2
        return terms

    def point(self, step: float) -> LinearPoint:
        assert isinstance(self.start, LinearPoint), "an estimate does not know its weights"
        return self.objective.at(self.start.w + step * self.direction)

    def estimate(self, step: float) -> LinearSlope:
        """Moves the margins instead of recomputing them, and works in the direction's precision."""
        objective, dtype = self.objective, self.direction.dtype
        state: Memo[RowState] = Memo(_never_rebuilt)
        arguments = objective.loss, self.start.state, self.changes, step, state, dtype
        gradient, _ = objective.sweep(tasks.gradient_change, *arguments)
        gradient += (step * objective.ridge) * self.direction
        gradient += self.start.gradient
        return LinearSlope(objective, self.value + step * self.slope / 2, gradient, state)


def _never_rebuilt(partition: Partition) -> RowState:
    # A recipe would keep every earlier estimate's margins alive.
    raise LookupError("the margins of an estimate exist only where they were computed")
