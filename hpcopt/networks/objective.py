"""A network's objective is its penalty plus its rows' losses (Hynes 2016, section 5.1).

    f(w) = ridge / 2 * |weights|^2 + the sum over the rows of cost * loss.

The biases are not penalised. Nothing is kept for a row between passes.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from hpcopt.backends.partitions import Partitions
from hpcopt.networks import tasks
from hpcopt.networks.space import NetworkSpace
from hpcopt.networks.tasks import Architecture
from hpcopt.optimize.protocols import Preconditioner
from hpcopt.parallel.tasks import Sum

Array = np.ndarray


class NetworkObjective:
    """The objective of a multilayer perceptron is nonconvex, and has no proof. See `Objective`."""

    convexity = 0.0
    has_proof = False
    is_convex = False

    def __init__(
        self,
        partitions: Partitions,
        network: Architecture,
        ridge: float,
        preconditioner: Preconditioner,
    ) -> None:
        """`network` is the whole, or has only the inputs of this rank's rows if it is sharded."""
        self.partitions, self.network, self.preconditioner = partitions, network, preconditioner
        self.space = partitions.space
        self.passes = 0
        ridges = np.full(self.space.size, ridge)
        for _, biases in cast(NetworkSpace, self.space).layers(ridges):
            biases[:] = 0
        self._ridges = {ridges.dtype: ridges, np.dtype(np.float32): ridges.astype(np.float32)}

    def penalty_times(self, v: Array) -> Array:
        """Return the penalty's Hessian times v, which is also its gradient at v."""
        return self._ridges[v.dtype] * v

    def at(self, w: Array, dtype: Any = np.float64) -> NetworkPoint:
        """Evaluate the objective at `w`, with the pass over the rows made in `dtype`."""
        gradient, (loss,) = self.sweep(tasks.value_and_gradient, w.astype(dtype, copy=False))
        penalty_gradient = self.penalty_times(w)
        gradient += penalty_gradient
        value = float(loss) + self.space.dot(penalty_gradient, w) / 2
        return NetworkPoint(self, w, value, gradient)

    def sweep(self, task: Callable[..., Sum], *arguments: Any) -> tuple[Array, Array]:
        """Sum a task over the partitions, and count that as one pass."""
        self.passes += 1
        spread = [self.partitions.spread(a) if isinstance(a, np.ndarray) else a for a in arguments]
        return self.partitions.sum(task, self.network, *spread)


@dataclass(frozen=True, eq=False)
class NetworkPoint:
    """A point holds the network's objective and gradient at `w`. See `Point`."""

    objective: NetworkObjective
    w: Array
    value: float
    gradient: Array

    def hessian_times(self, v: Array) -> Array:
        product, _ = self.objective.sweep(tasks.hessian_times, self.w, v)
        return product + self.objective.penalty_times(v)

    def preconditioner(self, dtype: type, thorough: bool) -> Preconditioner:
        # A copy counts as a new one, so NCG restarts at the same iterations as after a resume.
        return copy.copy(self.objective.preconditioner)

    def excess(self, gradient_norm: float, wanted: float) -> float:
        return math.inf

    def along(self, direction: Array) -> NetworkLine:
        return NetworkLine(self, direction)


class NetworkLine:
    """A network's line keeps nothing for a row, so each step tried takes a pass. See `Line`.

    A value and slope come from a whole evaluation, which the accepted step then reuses.
    """

    smooth = True

    def __init__(self, start: NetworkPoint, direction: Array) -> None:
        self.start, self.direction = start, direction
        self.value = start.value
        self.objective, self.space = start.objective, start.objective.space
        self.slope = self._slope_at(start)
        self.length = self.space.norm(direction)
        self._last: tuple[float, NetworkPoint] | None = None

    def taylor(self, step: float, degree: int) -> list[float]:
        """Add the penalty's three coefficients to those of the loss."""
        if degree == 1:
            point = self.estimate(step)
            return [point.value - self.value, self._slope_at(point)]
        objective, direction = self.objective, self.direction
        w = self._weights_at(step)
        _, terms = objective.sweep(tasks.taylor, w.astype(direction.dtype), direction, degree)
        penalty_gradient = objective.penalty_times(w)
        square, slope, curvature = self.space.dots(
            (penalty_gradient, w),
            (penalty_gradient, direction),
            (objective.penalty_times(direction), direction),
        )
        terms[:3] += square / 2 - self.value, slope, curvature / 2
        return terms.tolist()

    def point(self, step: float) -> NetworkPoint:
        is_exact = self.direction.dtype == np.float64
        return self.estimate(step) if is_exact else self.objective.at(self._weights_at(step))

    def estimate(self, step: float) -> NetworkPoint:
        if self._last is None or self._last[0] != step:
            self._last = step, self.objective.at(self._weights_at(step), self.direction.dtype)
        return self._last[1]

    def _weights_at(self, step: float) -> Array:
        return self.start.w + step * self.direction

    def _slope_at(self, point: NetworkPoint) -> float:
        gradient = point.gradient.astype(self.direction.dtype, copy=False)
        return self.space.dot(gradient, self.direction)
