"""This module restricts a linear objective to the span of a few vectors.

With the vectors' margins kept, its derivatives take no pass over the data and no vector round.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcopt.linear.losses.base import Loss
from hpcopt.linear.objective import tasks
from hpcopt.linear.objective.smooth import LinearObjective, LinearPoint
from hpcopt.linear.objective.tasks import RowState
from hpcopt.matrices.partition import Partition
from hpcopt.optimize.state import checkpointed
from hpcopt.parallel.space import Vector
from hpcopt.parallel.tasks import RowCache, RowCaches, Sum

Array = np.ndarray


@checkpointed
@dataclass(frozen=True, eq=False)
class Span:
    """A span holds the latest vectors, scaled to unit length, in a ring buffer."""

    vectors: Vector
    overlaps: Array
    count: int = 0
    images: RowCaches[Array] | None = None  # X @ each vector

    @property
    def used(self) -> slice:
        return slice(min(self.count, len(self.vectors)))

    def including(self, objective: LinearObjective, new: list[Array]) -> Span:
        """Return the span with new vectors in place of the oldest. It reuses this one's buffers."""
        space, vectors, count = objective.space, self.vectors, self.count
        images, slots = self.images or RowCaches(RowCache(tasks.times, v) for v in vectors), []
        for vector, square in zip(new, space.dots(*((v, v) for v in new)), strict=True):
            if 0 < square < np.inf:
                slots.append(count % len(vectors))
                vectors[slots[-1]] = vector * square**-0.5
                images[slots[-1]] = RowCache(tasks.times, vectors[slots[-1]])
                count += 1
        span = Span(vectors, self.overlaps, count, images)
        if slots:
            rows = space.overlaps(vectors[slots], vectors[span.used])
            self.overlaps[slots, span.used] = rows
            self.overlaps[span.used, slots] = rows.T
        objective.passes += len(slots)
        return span

    def model_at(self, point: LinearPoint) -> LinearSpanModel:
        return LinearSpanModel(point, self)


class LinearSpanModel:
    """This is phi(c) = f(w + c @ vectors) - f(w)."""

    def __init__(self, point: LinearPoint, span: Span) -> None:
        self.point, self.span, self.objective = point, span, point.objective
        self.vectors = span.vectors[span.used]
        gradient = point.gradient.astype(self.vectors.dtype)
        self.slopes = np.array(self.objective.space.dots((self.vectors, gradient)))
        self.penalty = self.objective.ridge * span.overlaps[span.used, span.used]

    def expand(self, c: Array) -> tuple[float, Array, Array]:
        """Return phi's value, gradient and Hessian, which take one small reduction."""
        objective, k = self.objective, c.size
        images = (self.span.images or [])[:k]
        _, sums = objective.partitions.sum(
            _beyond_tangent, objective.loss, self.point.state, images, c
        )
        pull = (self.penalty * c).sum(axis=1)  # not by BLAS, which may round otherwise elsewhere
        value = sums[0] + (c * (self.slopes + pull / 2)).sum()
        gradient = sums[1 : k + 1] + self.slopes + pull
        return float(value), gradient, sums[k + 1 :].reshape(k, k) + self.penalty

    def direction(self, c: Array) -> Array:
        return self.objective.space.combine(c, self.vectors)


def _beyond_tangent(
    partition: Partition,
    loss: Loss,
    start: RowCache[RowState],
    caches: list[RowCache[Array]],
    c: Array,
) -> Sum:
    """Sum the value, gradient and Hessian in c of the loss less its tangent at c = 0."""
    before, images = start.on(partition), [cache.on(partition) for cache in caches]
    value, gradient, hessian = -before.loss, np.zeros(c.size), np.zeros((c.size, c.size))
    for rows in tasks.runs(partition):
        some = np.array([image[rows] for image in images])
        changes = (c.astype(some.dtype) @ some).astype(np.float64)
        slopes, curvatures = np.empty((2, changes.size))
        labels = partition.targets[rows], partition.costs[rows]
        value += loss.derivatives(before.margins[rows] + changes, *labels, slopes, curvatures)
        value -= before.slopes[rows] @ changes
        gradient += some @ (slopes - before.slopes[rows]).astype(some.dtype)
        some *= np.sqrt(curvatures).astype(some.dtype)
        hessian += some @ some.T
    return Sum(scalars=np.concatenate([[value], gradient, hessian.ravel()]))
