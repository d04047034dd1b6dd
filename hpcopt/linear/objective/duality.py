"""Dual variables, one for each row and output, give a lower bound on a linear objective.

bound = -conjugate of the loss at -duals - |X.T @ duals|^2 / (2 * ridge)
"""

from __future__ import annotations

import numpy as np

from hpcopt.linear.objective.local import LinearLocalObjective, PartitionedLinearObjective
from hpcopt.parallel.tasks import PerPartition, Sum

Array = np.ndarray


def dual_value(
    objective: PartitionedLinearObjective, duals: PerPartition, w: Array | None = None
) -> float:
    """Return the lower bound that these duals prove.

    `w` is X.T @ duals / ridge, if that is known. It saves a pass unless an intercept is free.
    """
    scales = np.ones((2, objective.space.n_outputs))
    if objective.free is not None:  # The duals must sum to zero: shrink the heavier sign's.
        sums = objective.sum_local(_sums_by_sign, duals)[1].reshape(2, -1)
        scales, w = sums.min(axis=0) / sums.clip(1e-300), None
    total, (conjugate,) = objective.sum_local(_conjugate, duals, scales, w is None)
    w = objective.penalised(total / objective.ridge if w is None else w)
    return -float(conjugate) - objective.ridge / 2 * objective.space.dot(w, w)


def weights_of(objective: PartitionedLinearObjective, duals: PerPartition) -> Array:
    """Return X.T @ duals / ridge, the weights that these duals stand for."""
    return objective.sum_local(_weighted_rows, duals)[0] / objective.ridge


def _weighted_rows(local: LinearLocalObjective, duals: PerPartition) -> Sum:
    return Sum(local.transposed_times(duals[local.number]))


def _sums_by_sign(local: LinearLocalObjective, duals: PerPartition) -> Sum:
    table = duals[local.number].reshape(-1, local.space.n_outputs)
    return Sum(scalars=np.concatenate([(sign * table).clip(min=0).sum(axis=0) for sign in (1, -1)]))


def _conjugate(
    local: LinearLocalObjective, duals: PerPartition, scales: Array, with_weights: bool
) -> Sum:
    table = duals[local.number].reshape(-1, local.space.n_outputs)
    scaled = (table * np.where(table > 0, *scales)).ravel()
    weights = local.transposed_times(scaled) if with_weights else None
    return Sum(weights, np.array([local.conjugate(scaled)]))
