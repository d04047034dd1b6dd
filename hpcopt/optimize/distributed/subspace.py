"""FADL can minimise over the span V of its recent moves and gradients, not along one line.

    d = c V,  c = argmin of f(w + c V), by Newton's method.

This takes the place of step 8 in Mahajan et al., algorithm 2, and is not in the paper.

Where partitions are too small to know the curvature of the whole, the round spent on their local
moves gains less than one more gradient would. The local solves are then paused for a while.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpcopt.optimize.distributed.protocols import (
    PartitionedObjective,
    RidgePoint,
    SpanModel,
    VectorSpan,
)
from hpcopt.optimize.state import checkpointed
from hpcopt.parallel.space import Space, Vector

Array = np.ndarray

MOST_VECTORS = 160
_LEAST_VECTORS = 24
_NEWTON_STEPS = 4
_MAX_HALVINGS = 30
_TRIAL_ITERATIONS = 4  # before the local solves may first be paused
_FIRST_PAUSE = 8  # iterations
# The local moves pay if they double the gain after a pause, or shrink what is left tenfold.
_PAYING_GAIN, _PAYING_RATE = 2.0, 0.1
# Steps come out too long in rare columns and too short in frequent ones, so a long solve gives each
# band of columns its own step lengths. The edges are curvatures, in units of the penalty's.
_BAND_EDGES = (1.3, 3.0, 11.0, 100.0)
_DIAGONAL_TRUST = 0.2  # the share of the loss's diagonal curvature that scales the gradient


@checkpointed
class SubspaceMemory(NamedTuple):
    """The memory holds the span, and the schedule of the local solves."""

    span: VectorSpan
    curvatures: Vector | None = None  # the Hessian's diagonal over the penalty, once it is needed
    gain: float = 0.0  # of the last iteration
    local_from: int = 0  # the iteration at which the local solves' pause ends
    next_rest: int = _FIRST_PAUSE  # the length of the next pause


class Subspace:
    """A subspace search keeps up to `capacity` vectors, by default as many as are affordable."""

    def __init__(self, objective: PartitionedObjective, capacity: int | None, dtype: type) -> None:
        self.objective, self.dtype = objective, dtype
        self.capacity = max(2, capacity or self._affordable())

    def fresh(self) -> SubspaceMemory:
        return SubspaceMemory(self.objective.empty_span(self.capacity, self.dtype))

    def best(
        self, point: RidgePoint, local_move: Array | None, memory: SubspaceMemory, iteration: int
    ) -> tuple[Array, SubspaceMemory]:
        """Add the gradient and any local move to the span, and return the step to its minimum."""
        curvatures = memory.curvatures
        if curvatures is None and local_move is None:
            curvatures = point.hessian_diagonal() / self.objective.ridge
        scaled_gradient = point.gradient
        if curvatures is not None:
            scaled_gradient = point.gradient / (1 + _DIAGONAL_TRUST * (curvatures - 1))
        new = self._bands(scaled_gradient, curvatures)
        if local_move is not None:
            new += self._bands(local_move, curvatures)
        span = memory.span.including(self.objective, new)
        del new  # The span has its own copies.

        model = span.model_at(point)
        precision = float(np.finfo(span.vectors.dtype).eps)
        coefficients, gain = _minimum(model, point.value, precision, self.objective.space)

        local_from, pause = memory.local_from, memory.next_rest
        is_slow = _PAYING_RATE * memory.gain < gain < _PAYING_GAIN * memory.gain
        if local_move is not None and is_slow and iteration + 1 >= _TRIAL_ITERATIONS:
            local_from = iteration + 1 + pause
            pause *= 2
        memory = SubspaceMemory(
            span=span, curvatures=curvatures, gain=gain, local_from=local_from, next_rest=pause
        )
        return model.direction(coefficients), memory

    def _bands(self, vector: Array, curvatures: Array | None) -> list[Array]:
        """Split a vector into one for each band of curvature, if the span has room for them."""
        if curvatures is None or self.capacity < _LEAST_VECTORS:
            return [vector]
        bands = np.searchsorted(_BAND_EDGES, curvatures)
        return [vector * (bands == band) for band in range(len(_BAND_EDGES) + 1)]

    def _affordable(self) -> int:
        affordable = self.objective.affordable_span(self.dtype)
        return min(max(affordable, _LEAST_VECTORS), MOST_VECTORS)


def _newton_step(gradient: Array, hessian: Array, precision: float) -> Array:
    """Return Newton's step by the pseudo-inverse of the Hessian, scaled to a unit diagonal."""
    scale = hessian.diagonal() ** -0.5
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian * scale * scale[:, None]))
    kept = values > 100 * precision  # The rest say only that some vectors repeat others.
    return -scale * (vectors[:, kept] @ (vectors[:, kept].T @ (scale * gradient) / values[kept]))


def _minimum(
    model: SpanModel, start_value: float, precision: float, space: Space
) -> tuple[Array, float]:
    """Return the coefficients of the model's minimum and their gain, by damped Newton steps.

    A last, small step is taken unchecked, since a line search follows.
    """
    c = np.zeros(model.slopes.size)
    value, gradient, hessian = model.expand(c)
    for _ in range(_NEWTON_STEPS):
        step = space.agreed(_newton_step(gradient, hessian, precision))
        predicted_gain = -math.fsum(gradient * step) / 2
        if predicted_gain <= max(-0.01 * value, 1e-9 * start_value):
            return c + step, predicted_gain - value
        previous_value = value
        for _ in range(_MAX_HALVINGS):
            value, gradient, hessian = model.expand(c + step)
            if value < previous_value:
                break
            step /= 2
        c = c + step
    return c, -value
