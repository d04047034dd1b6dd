"""A multilayer perceptron's objective: ridge / 2 * |weights|^2 + the rows' losses by their costs.

The biases are not penalised. Nothing is kept for a row between passes.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcopt.backends.partitions import Partitions
from hpcopt.networks import tasks
from hpcopt.networks.tasks import Architecture
from hpcopt.optimize.protocols import Preconditioner
from hpcopt.parallel.tasks import Sum

Array = np.ndarray


class NetworkObjective:
    convexity, has_proof, is_convex = 0.0, False, False

    def __init__(
        self, partitions: Partitions, network: Architecture, ridge: float, scaling: Preconditioner
    ) -> None:
        self.partitions, self.network, self.scaling = partitions, network, scaling
        self.space, self.passes, ridges = partitions.space, 0, np.full(network.size, ridge)
        for _, biases in network.layers(ridges):
            biases[:] = 0
        self._ridges = {ridges.dtype: ridges, np.dtype(np.float32): ridges.astype(np.float32)}

    def pull(self, v: Array) -> Array:
        """The penalty's Hessian times v."""
        return self._ridges[v.dtype] * v

    def at(self, w: Array, dtype: Any = np.float64) -> NetworkPoint:
        rounded = w.astype(dtype, copy=False)
        gradient, (loss,) = self.sweep(tasks.value_and_gradient, rounded)
        pull = self.pull(w)
        gradient += pull
        return NetworkPoint(self, w, float(loss) + self.space.dot(pull, w) / 2, gradient)

    def sweep(self, task: Callable[..., Sum], *arguments: Any) -> tuple[Array, Array]:
        self.passes += 1
        return self.partitions.sum(task, self.network, *arguments)


@dataclass(frozen=True, eq=False)
class NetworkPoint:
    objective: NetworkObjective
    w: Array
    value: float
    gradient: Array

    def hessian_times(self, v: Array) -> Array:
        return self.objective.sweep(tasks.hessian_times, self.w, v)[0] + self.objective.pull(v)

    def preconditioner(self, dtype: type, thorough: bool) -> Preconditioner:
        return copy.copy(self.objective.scaling)  # A new one, so that NCG restarts as on a resume.

    def excess(self, gradient_norm: float, wanted: float) -> float:
        return math.inf

    def along(self, direction: Array) -> NetworkLine:
        return NetworkLine(self, direction)


class NetworkLine:
    """Value and slope come from a whole evaluation, which the accepted step then reuses."""

    smooth = True

    def __init__(self, start: NetworkPoint, direction: Array) -> None:
        self.start, self.direction, self.value = start, direction, start.value
        self.objective, self.space = start.objective, start.objective.space
        self.slope, self.length = self._slope_at(start), self.space.norm(direction)
        self._last: tuple[float, NetworkPoint] | None = None

    def taylor(self, step: float, degree: int) -> list[float]:
        if degree == 1:
            point = self.estimate(step)
            return [point.value - self.value, self._slope_at(point)]
        objective, w, way = self.objective, self._at(step), self.direction
        terms = objective.sweep(tasks.taylor, w.astype(way.dtype), way, degree)[1]
        pull = objective.pull(w)
        square, slope, curvature = self.space.dots(
            (pull, w), (pull, way), (objective.pull(way), way)
        )
        terms[:3] += square / 2 - self.value, slope, curvature / 2
        return terms.tolist()

    def point(self, step: float) -> NetworkPoint:
        is_exact = self.direction.dtype == np.float64
        return self.estimate(step) if is_exact else self.objective.at(self._at(step))

    def estimate(self, step: float) -> NetworkPoint:
        if self._last is None or self._last[0] != step:
            self._last = step, self.objective.at(self._at(step), self.direction.dtype)
        return self._last[1]

    def _at(self, step: float) -> Array:
        return self.start.w + step * self.direction

    def _slope_at(self, point: NetworkPoint) -> float:
        return self.space.dot(
            point.gradient.astype(self.direction.dtype, copy=False), self.direction
        )
