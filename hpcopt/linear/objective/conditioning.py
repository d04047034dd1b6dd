"""This module chooses the preconditioner of a linear objective by the shape of its data."""

from __future__ import annotations

from functools import partial
from typing import Any, Protocol

import numpy as np

from hpcopt.backends.columns import FEW
from hpcopt.backends.partitions import Partitions
from hpcopt.io.shape import Shape
from hpcopt.linear.losses.base import Loss
from hpcopt.linear.objective import preconditioners, tasks
from hpcopt.optimize.protocols import Preconditioner
from hpcopt.parallel.space import Space, times_each_output
from hpcopt.parallel.tasks import RowCache

Array = np.ndarray

_NARROW = 384  # Up to here, factoring the Hessian takes a few milliseconds.
_FACTORED_ENTRIES = 1 << 24
_INTERCEPT_VARIANCE = 0.01  # It has none, but the inverse must stay within float32's digits.


class _Objective(Protocol):
    """This is what a preconditioner is built from, of a `LinearObjective`."""

    partitions: Partitions
    space: Space
    shape: Shape
    loss: Loss
    ridge: float
    free: Array | None

    def ridges(self, dtype: type = np.float64) -> Any: ...

    def mean_row(self, dtype: type) -> Array: ...


class _Point(Protocol):
    """This is what a preconditioner is built from, of a `LinearPoint`."""

    @property
    def objective(self) -> _Objective: ...

    @property
    def w(self) -> Array: ...

    @property
    def state(self) -> RowCache[tasks.RowState]: ...

    def loss_diagonal(self, dtype: type) -> Array: ...


def is_narrow(space: Space) -> bool:
    """Return whether one output's Hessian can be factored in a few milliseconds."""
    return space.width <= _NARROW * space.n_outputs


def can_factor(objective: _Objective) -> bool:
    """Return whether factoring the Hessian pays. The long solves of several outputs repay more."""
    space = objective.space
    width = space.width // space.n_outputs
    is_repaid = space.n_outputs > 1 and width**3 <= 50 * objective.shape.nonzeros
    fits = space.is_whole and width * space.width <= _FACTORED_ENTRIES
    return fits and (is_narrow(space) or is_repaid)


def choose(point: _Point, dtype: type, thorough: bool) -> Preconditioner:
    """Build a factored, a low-rank or a centred diagonal preconditioner: the best affordable."""
    objective, diagonal = point.objective, point.loss_diagonal(dtype)
    shape, space = objective.shape, objective.space
    width = space.width // space.n_outputs
    if thorough and can_factor(objective) and (is_narrow(space) or point.w.any()):
        root = partial(preconditioners.inverse_root, quickly=space.n_outputs > 1)
        roots = space.threads.map(root, list(sampled_hessians(point, diagonal)))
        stacked: Array = np.array(roots, np.float64 if is_narrow(space) else dtype)
        return preconditioners.Factored(stacked, objective.loss.classes)
    if thorough and space.is_whole and width <= FEW:
        sample_entries = width * min(shape.rows, preconditioners.SKETCH_ROWS)
        if sample_entries <= 4 * shape.nonzeros * space.n_outputs:
            ridges = objective.ridges()
            ridges = ridges if objective.free is None else ridges[:: space.n_outputs]
            diagonal = _mean_over_outputs(diagonal, space.n_outputs)
            return preconditioners.low_rank(objective.partitions, point.state, diagonal, ridges)
    return preconditioners.centred(space, *mean_and_rest(point, diagonal))


def sampled_hessians(point: _Point, diagonal: Array) -> Array:
    """Estimate each output's Hessian from a sample of the rows."""
    objective, space = point.objective, point.objective.space
    width = max(1, space.width // space.n_outputs)
    # The sample costs about as much as a few passes, and is all rows of a small data set.
    affordable = (50 * objective.shape.nonzeros + 10**8 // space.n_outputs) // width**2
    rows = min(max((20 if is_narrow(space) else 4) * width, affordable), 1 << 17)
    return preconditioners.sampled_hessians(
        objective.partitions, point.state, diagonal, objective.ridges(), rows
    )


def mean_and_rest(point: _Point, diagonal: Array) -> tuple[Array, Array]:
    """Approximate each output's Hessian as `outer(mean, mean)` plus a diagonal."""
    objective, space = point.objective, point.objective.space
    _, curvatures = objective.partitions.sum(tasks.total_curvature, point.state)
    if objective.loss.classes > 1:
        # Treating the classes alike keeps the weights' sum over them at its optimum, zero.
        diagonal = np.repeat(_mean_over_outputs(diagonal, space.n_outputs), space.n_outputs)
        curvatures = np.full(space.n_outputs, curvatures.mean())
    dtype = diagonal.dtype.type
    mean = times_each_output(objective.mean_row(dtype), np.sqrt(curvatures))
    # With fewer rows than columns, the loss is flat in most directions and counts for less.
    rows_per_column = objective.shape.rows * space.n_outputs / max(1, space.width)
    trust = float(np.clip(rows_per_column**2, 0.02, 1.0)) if objective.ridge else 1.0
    variances = np.maximum(diagonal - mean * mean, 0.1 * diagonal)
    if objective.free is not None:
        variances[objective.free] *= _INTERCEPT_VARIANCE
    return trust**0.5 * mean, objective.ridges(dtype) + trust * variances


def _mean_over_outputs(vector: Array, n_outputs: int) -> Array:
    if n_outputs == 1:
        return vector
    return vector.reshape(-1, n_outputs) @ np.full(n_outputs, 1 / n_outputs, vector.dtype)
