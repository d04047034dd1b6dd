"""Minimising over the span of the recent directions and gradients, not along one line."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcopt.objectives.linear import LinearObjective, LinearPoint
from hpcopt.objectives.space import Vector
from hpcopt.objectives.span import Span, SpanModel

Array = np.ndarray

MOST_VECTORS = 120
_LEAST_VECTORS, _LEAST_BYTES = 12, 256e6
_NEWTON_STEPS = 4
# The mean of the local moves is too long in rare columns and too short in frequent ones. So a
# long solve spends a round on the Hessian's diagonal, and then gives each band of columns its own
# step lengths. The edges are in units of the penalty's curvature.
_BANDS_FROM_ITERATION = 4
_BAND_EDGES = (2.0, 30.0)


class SubspaceMemory(NamedTuple):
    span: Span
    bands: Vector | None  # each column's


class Subspace:
    def __init__(self, objective: LinearObjective, capacity: int | None, dtype: type) -> None:
        self.objective, self.dtype = objective, dtype
        self.capacity = max(2, capacity or self._affordable())

    def best(
        self, point: LinearPoint, direction: Array, memory: SubspaceMemory | None, iteration: int
    ) -> tuple[Array, SubspaceMemory]:
        span, bands = memory or (Span.empty(self.objective, self.capacity, self.dtype), None)
        if iteration == _BANDS_FROM_ITERATION and len(span.vectors) >= _LEAST_VECTORS:
            relative = point.hessian_diagonal() / self.objective.ridge
            bands = np.searchsorted(_BAND_EDGES, relative).astype(np.float32)
        new = [direction, point.gradient]
        if bands is not None:
            new = [v * (bands == band) for v in new for band in range(len(_BAND_EDGES) + 1)]
        span = span.including(self.objective, new)
        model = SpanModel(point, span)
        coefficients = _minimum(model, np.finfo(span.vectors.dtype).eps)
        return model.direction(coefficients), SubspaceMemory(span, bands)

    def _affordable(self) -> int:
        """In a rank, the vectors and their margins may take as much as the data, or 256 MB."""
        shape, space = self.objective.shape, self.objective.space
        ranks, columns = space.comm.size, max(space.comm.gather(space.size))
        each = np.dtype(self.dtype).itemsize * (columns + shape.rows / ranks)
        room = max(_LEAST_BYTES, 12 * shape.nonzeros / ranks)
        return int(np.clip(room // each, _LEAST_VECTORS, MOST_VECTORS))


def _minimum(model: SpanModel, precision: float) -> Array:
    """A few Newton steps, each halved until it descends. The line search has the last word."""
    c = np.zeros(model.slopes.size)
    value, gradient, hessian = model.expand(c)
    for _ in range(_NEWTON_STEPS):
        scale = hessian.diagonal() ** -0.5
        values, vectors = np.linalg.eigh(np.nan_to_num(hessian * scale * scale[:, None]))
        kept = values > 100 * precision  # The rest say only that some vectors repeat others.
        step = -scale * (
            vectors[:, kept] @ (vectors[:, kept].T @ (scale * gradient) / values[kept])
        )
        gain = -(gradient @ step) / 2
        if gain <= max(-0.01 * value, 1e-9 * model.point.value):
            return c + step
        for _ in range(30):
            if (trial := model.expand(c + step))[0] < value:
                break
            step /= 2
        c, (value, gradient, hessian) = c + step, trial
    return c
