"""The best intercepts for given weights, found from the margins without a pass over the data.

There the loss's slopes sum to zero, which makes them a feasible dual point for the proof.
"""

from __future__ import annotations

import math

import numpy as np

from hpcopt.backends.partitions import Partitions
from hpcopt.linear.losses.registry import Loss
from hpcopt.linear.objective import tasks
from hpcopt.linear.objective.tasks import RowState
from hpcopt.matrices.partition import Partition
from hpcopt.parallel.tasks import RowCache, Sum

Array = np.ndarray
_MOST_STEPS = 100
_SETTLED = 1e-22  # The share of the loss that a further step may promise.


def best_intercepts(
    partitions: Partitions, loss: Loss, start: RowCache[RowState]
) -> tuple[float, RowCache[RowState]]:
    """The loss that they save (infinite if they were not found), and the rows' state there."""
    n_outputs, classes = partitions.space.n_outputs, loss.classes

    def expand(state: RowCache[RowState]) -> tuple[float, Array, Array]:
        _, sums = partitions.sum(_expansion, loss, state)
        gradient, hessians = (
            sums[1 : 1 + n_outputs],
            sums[1 + n_outputs :].reshape(-1, classes, classes),
        )
        steps = np.linalg.pinv(hessians, 1e-13) @ -gradient.reshape(-1, classes, 1)
        return float(sums[0]), gradient, steps.ravel()

    first, gradient, step = expand(start)
    state, value, shifts = start, first, np.zeros(n_outputs)
    for _ in range(_MOST_STEPS):
        if -gradient @ step <= _SETTLED * value:
            # A rounded hinge may have a slope and no curvature, and then the step says nothing.
            is_flat = abs(gradient).max() <= 1e-8 * value
            return max(0.0, first - value) if is_flat or step.all() else math.inf, state
        trial = RowCache(_shifted, loss, start, shifts + step)
        found = expand(trial)
        if found[0] <= value * (1 + 1e-13):
            shifts, state, (value, gradient, step) = shifts + step, trial, found
        else:
            step = step / 2
    return math.inf, state


def _shifted(
    partition: Partition, loss: Loss, start: RowCache[RowState], shifts: Array
) -> RowState:
    margins = start.on(partition).margins.reshape(-1, shifts.size) + shifts
    return tasks.state_at_margins(partition, loss, margins.ravel())


def _expansion(partition: Partition, loss: Loss, state: RowCache[RowState]) -> Sum:
    """The loss, and its gradient and Hessians in the intercepts."""
    value, _, slopes, curvatures = state.on(partition)
    hessians = diagonal = tasks.by_output(partition, curvatures)
    if (classes := loss.classes) > 1:
        costs, places = partition.costs, np.arange(classes)
        roots = (slopes + costs * partition.targets) / np.sqrt(costs.clip(1e-300))
        roots = roots.reshape(-1, partition.n_outputs // classes, classes).transpose(1, 0, 2)
        hessians = -roots.transpose(0, 2, 1) @ roots
        hessians[:, places, places] = diagonal.reshape(-1, classes)
    gradient = tasks.by_output(partition, slopes)
    return Sum(scalars=np.concatenate([[value], gradient, hessians.ravel()]))
