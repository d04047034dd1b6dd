"""A linear objective within the span of a few vectors.

With the vectors' margins kept, its derivatives take no pass over the data and no vector round.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcopt.data.partition import Partition
from hpcopt.objectives import linear_tasks as tasks
from hpcopt.objectives.linear import LinearObjective, LinearPoint
from hpcopt.objectives.linear_tasks import RowState
from hpcopt.objectives.losses import Loss
from hpcopt.objectives.partitions import Memo, Sum
from hpcopt.objectives.space import Vector

Array = np.ndarray

_ROWS_AT_ONCE = 1 << 12


@dataclass(frozen=True, eq=False)
class Span:
    """The latest vectors, of unit length, in a ring buffer."""

    vectors: Vector
    overlaps: Array
    count: int = 0
    images: Memo[Array] | None = None  # X @ each vector

    @staticmethod
    def empty(objective: LinearObjective, capacity: int, dtype: type) -> Span:
        return Span(
            np.zeros((capacity, objective.space.size), dtype), np.zeros((capacity, capacity))
        )

    @property
    def used(self) -> slice:
        return slice(min(self.count, len(self.vectors)))

    def including(self, objective: LinearObjective, new: list[Array]) -> Span:
        """Reuses this span's buffers. The oldest vectors make way."""
        space, vectors, count = objective.space, self.vectors, self.count
        images, slots = self.images or Memo(_all_images, vectors), []
        for vector, square in zip(new, space.dots(*((v, v) for v in new)), strict=True):
            if 0 < square < np.inf:
                slots.append(count % len(vectors))
                vectors[slots[-1]] = vector * square**-0.5
                count += 1
        span = Span(vectors, self.overlaps, count, images)
        if slots:
            products = space.dots(*((vectors[span.used], vectors[slot]) for slot in slots))
            for slot, row in zip(slots, np.reshape(products, (len(slots), -1)), strict=True):
                self.overlaps[slot, span.used] = self.overlaps[span.used, slot] = row
        space.threads.map(lambda p: _renew(p, images, vectors, slots), objective.partitions.own)
        objective.passes += len(slots)
        return span


class SpanModel:
    """phi(c) = f(w + c @ vectors) - f(w)"""

    def __init__(self, point: LinearPoint, span: Span) -> None:
        self.point, self.span, self.objective = point, span, point.objective
        self.vectors = span.vectors[span.used]
        gradient = point.gradient.astype(self.vectors.dtype)
        self.slopes = np.array(self.objective.space.dots((self.vectors, gradient)))
        self.penalty = self.objective.ridge * span.overlaps[span.used, span.used]

    def expand(self, c: Array) -> tuple[float, Array, Array]:
        """Value, gradient and Hessian, in one small reduction."""
        objective, k = self.objective, c.size
        arguments = objective.loss, self.point.state, self.span.images, c
        _, sums = objective.partitions.sum(_beyond_tangent, *arguments)
        value = sums[0] + c @ (self.slopes + self.penalty @ c / 2)
        gradient = sums[1 : k + 1] + self.slopes + self.penalty @ c
        return float(value), gradient, sums[k + 1 :].reshape(k, k) + self.penalty

    def direction(self, c: Array) -> Array:
        return self.objective.space.combine(c, self.vectors)


def _all_images(partition: Partition, vectors: Array) -> Array:
    images = np.zeros((len(vectors), partition.targets.size), vectors.dtype)
    for image, vector in zip(images, vectors, strict=True):
        if vector.any():
            image[:] = tasks.times(partition, vector)
    return images


def _renew(partition: Partition, images: Memo[Array], vectors: Array, slots: list[int]) -> None:
    if images.is_kept(partition):
        for slot in slots:
            images.on(partition)[slot] = tasks.times(partition, vectors[slot])


def _beyond_tangent(
    partition: Partition, loss: Loss, start: Memo[RowState], all_images: Memo[Array], c: Array
) -> Sum:
    before, images = start.on(partition), all_images.on(partition)[: c.size]
    changes = (c.astype(images.dtype) @ images).astype(np.float64)
    after = tasks.state_at_margins(partition, loss, before.margins + changes)
    value = after.loss - before.loss - before.slopes @ changes
    gradient = images @ (after.slopes - before.slopes).astype(images.dtype)
    hessian, roots = np.zeros((c.size, c.size)), np.sqrt(after.curvatures).astype(images.dtype)
    for row in range(0, roots.size, _ROWS_AT_ONCE):
        scaled = images[:, row : row + _ROWS_AT_ONCE] * roots[row : row + _ROWS_AT_ONCE]
        hessian += scaled @ scaled.T
    return Sum(scalars=np.concatenate([[value], gradient, hessian.ravel()]))
