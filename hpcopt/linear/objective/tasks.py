"""These tasks do a linear objective's work on one partition, as functions of their arguments."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpcopt.linear.losses.base import Loss
from hpcopt.linear.losses.softmax import Softmax
from hpcopt.matrices.matrix import Matrix
from hpcopt.matrices.partition import Partition
from hpcopt.parallel.tasks import RowCache, Sum

Array = np.ndarray
Blocks = list[tuple[slice, Matrix]]

_RUN = 1 << 14


class RowState(NamedTuple):
    """This is a partition's summed loss, and each row's margin with the loss's derivatives."""

    loss: float
    margins: Array
    slopes: Array
    curvatures: Array


class RowChanges(NamedTuple):
    """This is how the margins move along a direction, and the loss's slope along it."""

    changes: Array
    slope: float


def runs(partition: Partition) -> list[slice]:
    """Cut the rows into short runs, since long sums lose digits that a line search needs."""
    run = max(1, _RUN // partition.n_outputs) * partition.n_outputs
    return [slice(start, start + run) for start in range(0, partition.targets.size + 1, run)]


def by_output(partition: Partition, values: Array) -> Array:
    """Sum values over the rows, for each output."""
    table = values.reshape(-1, partition.n_outputs)
    return np.ones(len(table)) @ table


def times(partition: Partition, v: Array) -> Array:
    out = np.empty(partition.targets.size, v.dtype)
    for rows, matrix in partition.blocks:
        matrix.times(v, out[rows])
    return out


def margins_at(partition: Partition, w: Array) -> Array:
    """Return X @ w plus the rows' offsets."""
    margins = times(partition, w)
    return margins if partition.offsets is None else margins + partition.offsets


def transposed_times(partition: Partition, factors: Array) -> Array:
    out = np.zeros(partition.width, factors.dtype)
    for rows, matrix in partition.blocks:
        matrix.add_transposed(factors[rows], out)
    return out


def state_at_margins(partition: Partition, loss: Loss, margins: Array) -> RowState:
    slopes, curvatures = np.empty_like(margins), np.empty_like(margins)
    arrays = margins, partition.targets, partition.costs, slopes, curvatures
    total = sum(loss.derivatives(*(a[rows] for a in arrays)) for rows in runs(partition))
    return RowState(total, margins, slopes, curvatures)


def state_at(partition: Partition, loss: Loss, w: Array) -> RowState:
    return state_at_margins(partition, loss, margins_at(partition, w))


def state_along(
    partition: Partition,
    loss: Loss,
    start: RowCache[RowState],
    line: RowCache[RowChanges],
    step: float,
) -> RowState:
    """Return the rows' state at a step along a line, without the curvatures that estimates lack."""
    margins = start.on(partition).margins + step * line.on(partition).changes
    return state_at_margins(partition, loss, margins)._replace(curvatures=np.empty(0))


def changes_along(partition: Partition, state: RowCache[RowState], direction: Array) -> RowChanges:
    changes = times(partition, direction).astype(np.float64, copy=False)
    return RowChanges(changes, float(np.dot(state.on(partition).slopes, changes)))


def value_and_gradient(
    partition: Partition, loss: Loss, w: Array, state: RowCache[RowState]
) -> Sum:
    """Sum the loss and its gradient in one pass, using each block while it is still in cache."""
    margins, slopes, curvatures = np.zeros((3, partition.targets.size))
    total, gradient, moved = 0.0, np.zeros(partition.width), w.any()
    for rows, matrix in partition.blocks:
        if moved:
            matrix.times(w, margins[rows])
        if partition.offsets is not None:
            margins[rows] += partition.offsets[rows]
        labels = partition.targets[rows], partition.costs[rows]
        total += loss.derivatives(margins[rows], *labels, slopes[rows], curvatures[rows])
        matrix.add_transposed(slopes[rows], gradient)
    state.keep(partition, RowState(total, margins, slopes, curvatures))
    return Sum(gradient, np.array([total]))


def value_and_change(
    partition: Partition, start: RowCache[RowState], end: RowCache[RowState]
) -> Sum:
    """Sum the loss at one point, and in float32 its gradient's change from another."""
    before, after = start.on(partition), end.on(partition)
    changes = (after.slopes - before.slopes).astype(np.float32)
    return Sum(transposed_times(partition, changes), np.array([after.loss]))


def total_loss(partition: Partition, state: RowCache[RowState]) -> Sum:
    return Sum(scalars=np.array([state.on(partition).loss]))


def gradient_in(partition: Partition, state: RowCache[RowState]) -> Sum:
    return Sum(transposed_times(partition, state.on(partition).slopes))


def gradient_change(
    partition: Partition,
    loss: Loss,
    start: RowCache[RowState],
    line: RowCache[RowChanges],
    step: float,
    end: RowCache[RowState],
    dtype: Any,
) -> Sum:
    """Sum the gradient's change over a step, in half a pass.

    Its rounding is relative to the change, not to the gradient's large terms.
    """
    before, after = start.on(partition), state_along(partition, loss, start, line, step)
    end.keep(partition, after)
    changes = np.subtract(after.slopes, before.slopes, out=np.empty(after.slopes.size, dtype))
    return Sum(transposed_times(partition, changes))


def taylor_beyond_tangent(
    partition: Partition,
    loss: Loss,
    start: RowCache[RowState],
    line: RowCache[RowChanges],
    step: float,
    degree: int,
) -> Sum:
    """Sum the Taylor coefficients about `step` of the loss less its tangent at step 0."""
    state, (changes, slope) = start.on(partition), line.on(partition)
    margins, targets, costs = state.margins, partition.targets, partition.costs
    parts = [
        loss.taylor(margins[r], changes[r], step, targets[r], costs[r]) for r in runs(partition)
    ]
    terms = np.sum(parts, axis=0)
    terms[:2] -= state.loss + step * slope, slope
    return Sum(scalars=terms[: degree + 1])


def within(partition: Partition, weights: Array, dtype: Any) -> Blocks:
    """Return blocks that may leave out the columns whose weights are not marked."""
    columns = weights[:: partition.n_outputs] != 0
    return [(rows, matrix.within(columns, dtype)) for rows, matrix in partition.blocks]


def hessian_times(
    partition: Partition,
    loss: Loss,
    state: RowCache[RowState],
    v: Array,
    some: RowCache[Blocks] | None,
) -> Sum:
    _, _, slopes, curvatures = state.on(partition)
    out = np.zeros(partition.width, v.dtype)
    for rows, matrix in some.on(partition) if some else partition.blocks:
        if isinstance(loss, Softmax):
            matrix.times(v, changes := np.empty(rows.stop - rows.start, v.dtype))
            loss.hessian_times(
                slopes[rows], partition.targets[rows], partition.costs[rows], changes
            )
            matrix.add_transposed(changes, out)
        else:
            matrix.add_gram(curvatures[rows].astype(v.dtype, copy=False), v, out)
    return Sum(out)


def hessian_diagonal(
    partition: Partition,
    state: RowCache[RowState],
    dtype: Any,
    some: RowCache[Blocks] | None = None,
) -> Sum:
    curvatures = state.on(partition).curvatures.astype(dtype, copy=False)
    out = np.zeros(partition.width, dtype)
    for rows, matrix in some.on(partition) if some else partition.blocks:
        matrix.add_squares(curvatures[rows], out)
    return Sum(out)


def total_curvature(partition: Partition, state: RowCache[RowState]) -> Sum:
    return Sum(scalars=by_output(partition, state.on(partition).curvatures))


def weighted_rows(partition: Partition, dtype: Any) -> Sum:
    costs = partition.costs
    return Sum(transposed_times(partition, costs.astype(dtype)), by_output(partition, costs))


def weighted_squares(partition: Partition) -> Sum:
    """Sum each column's squares, weighted by the costs."""
    squares = np.zeros(partition.width)
    for rows, matrix in partition.blocks:
        matrix.add_squares(partition.costs[rows], squares)
    return Sum(squares)


def costs_and_squares(partition: Partition) -> Sum:
    """Sum the rows' costs, and their squared lengths weighted by the costs."""
    squares, _ = weighted_squares(partition)
    assert squares is not None
    return Sum(scalars=np.array([partition.costs.sum(), squares.sum()]))
