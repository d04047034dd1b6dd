"""Minimising over the span of the recent directions and gradients, not along one line.

Where partitions are too small to know the curvature of the whole, the round spent on their local
moves gains less than one more gradient would. The local solves then rest for a while.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcopt.optimize.distributed.protocols import (
    PartitionedObjective,
    RidgePoint,
    SpanModel,
    VectorSpan,
)
from hpcopt.optimize.state import checkpointed
from hpcopt.parallel.space import Vector

Array = np.ndarray

MOST_VECTORS = 160
_LEAST_VECTORS = 24
_NEWTON_STEPS = 4
_TRIAL_ITERATIONS, _FIRST_REST = 4, 8
# The local moves pay if they double the gain after a rest, or shrink what is left tenfold.
_PAYING_GAIN, _PAYING_RATE = 2.0, 0.1
# Steps come out too long in rare columns and too short in frequent ones, so a long solve gives each
# band of columns its own step lengths. The edges are curvatures, in units of the penalty's.
_BAND_EDGES = (1.3, 3.0, 11.0, 100.0)
_DIAGONAL_TRUST = 0.2


@checkpointed
class SubspaceMemory(NamedTuple):
    span: VectorSpan
    curvatures: Vector | None = None  # the Hessian's diagonal over the penalty, once it is needed
    gain: float = 0.0  # of the last iteration
    local_from: int = 0  # the iteration at which the local solves' rest ends
    next_rest: int = _FIRST_REST


class Subspace:
    def __init__(self, objective: PartitionedObjective, capacity: int | None, dtype: type) -> None:
        self.objective, self.dtype = objective, dtype
        self.capacity = max(2, capacity or self._affordable())

    def fresh(self) -> SubspaceMemory:
        return SubspaceMemory(self.objective.empty_span(self.capacity, self.dtype))

    def best(
        self, point: RidgePoint, local: Array | None, memory: SubspaceMemory, iteration: int
    ) -> tuple[Array, SubspaceMemory]:
        """The step to the minimum in the span, with the gradient and any local move added to it."""
        span, curvatures = memory.span, memory.curvatures
        if curvatures is None and local is None:
            curvatures = point.hessian_diagonal() / self.objective.ridge
        scaled = point.gradient
        if curvatures is not None:
            scaled = scaled / (1 + _DIAGONAL_TRUST * (curvatures - 1))
        new = [scaled] if local is None else [scaled, local]
        span = span.including(self.objective, [b for v in new for b in self._bands(v, curvatures)])
        model = span.model_at(point)
        coefficients, gain = _minimum(model, point.value, float(np.finfo(span.vectors.dtype).eps))

        local_from, rest = memory.local_from, memory.next_rest
        is_slow = _PAYING_RATE * memory.gain < gain < _PAYING_GAIN * memory.gain
        if local is not None and is_slow and iteration + 1 >= _TRIAL_ITERATIONS:
            local_from, rest = iteration + 1 + rest, 2 * rest
        return model.direction(coefficients), SubspaceMemory(
            span, curvatures, gain, local_from, rest
        )

    def _bands(self, vector: Array, curvatures: Array | None) -> list[Array]:
        if curvatures is None or self.capacity < _LEAST_VECTORS:
            return [vector]
        bands = np.searchsorted(_BAND_EDGES, curvatures)
        return [vector * (bands == band) for band in range(len(_BAND_EDGES) + 1)]

    def _affordable(self) -> int:
        affordable = self.objective.affordable_span(self.dtype)
        return min(max(affordable, _LEAST_VECTORS), MOST_VECTORS)


def _newton_step(gradient: Array, hessian: Array, precision: float) -> Array:
    scale = hessian.diagonal() ** -0.5
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian * scale * scale[:, None]))
    kept = values > 100 * precision  # The rest say only that some vectors repeat others.
    return -scale * (vectors[:, kept] @ (vectors[:, kept].T @ (scale * gradient) / values[kept]))


def _minimum(model: SpanModel, start_value: float, precision: float) -> tuple[Array, float]:
    """The coefficients and their gain, by damped Newton steps. A line search follows."""
    c = np.zeros(model.slopes.size)
    value, gradient, hessian = model.expand(c)
    for _ in range(_NEWTON_STEPS):
        step = _newton_step(gradient, hessian, precision)
        promise = float(-gradient @ step / 2)
        if promise <= max(-0.01 * value, 1e-9 * start_value):
            return c + step, promise - value
        for _ in range(30):
            if (trial := model.expand(c + step))[0] < value:
                break
            step /= 2
        c, (value, gradient, hessian) = c + step, trial
    return c, -value
