"""This module finds the best intercepts for given weights, from the margins alone.

The proof needs them: the loss's slopes are a feasible dual point only if they sum to zero.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpcopt.backends.partitions import Partitions
from hpcopt.linear.losses.base import Loss
from hpcopt.linear.objective import tasks
from hpcopt.linear.objective.tasks import RowState
from hpcopt.matrices.partition import Partition
from hpcopt.parallel.tasks import RowCache, Sum

Array = np.ndarray
_MOST_STEPS = 100
_SETTLED = 1e-22  # The share of the loss that a further step may promise.
_BALANCED = 1e-9  # The share of the slopes' sizes that their sum may have, and count as zero.
_MARGIN_ROUNDING = 1e-15


class _Expansion(NamedTuple):
    """This is the loss as a function of the intercepts, about some values of them."""

    value: float
    step: Array  # Newton's
    promise: float  # twice the decrease that the step predicts
    is_feasible: bool  # whether each output's slopes sum to zero, but for rounding


def best_intercepts(
    partitions: Partitions, loss: Loss, start: RowCache[RowState]
) -> tuple[float, RowCache[RowState]]:
    """Return the loss that the best intercepts save, and the rows' state there.

    The saving is infinite, which proves nothing, unless the slopes there sum to zero. A short
    Newton step is no sign of that, since a saturated loss has a slope and no curvature.
    """
    here = first = _expand(partitions, loss, start)
    state, step, shifts = start, first.step, np.zeros(partitions.space.n_outputs)
    for _ in range(_MOST_STEPS):
        if not here.promise > _SETTLED * here.value:
            break
        trial = RowCache(_shifted, loss, start, shifts + step)
        there = _expand(partitions, loss, trial)
        if here.is_feasible and not there.promise < here.promise:
            break  # Rounding has the last word.
        if there.value <= here.value * (1 + 1e-13):
            state, here, shifts, step = trial, there, shifts + step, there.step
        else:
            step = step / 2
    return max(0.0, first.value - here.value) if here.is_feasible else math.inf, state


def _expand(partitions: Partitions, loss: Loss, state: RowCache[RowState]) -> _Expansion:
    n_outputs, classes = partitions.space.n_outputs, loss.classes
    _, sums = partitions.sum(_expansion, loss, state)
    if not np.isfinite(sums).all():
        return _Expansion(math.inf, np.zeros(n_outputs), math.inf, is_feasible=False)
    gradient, tolerance, hessians = np.split(sums[1:], [n_outputs, 2 * n_outputs])
    inverses = np.linalg.pinv(hessians.reshape(-1, classes, classes), 1e-13)
    step = (inverses @ -gradient.reshape(-1, classes, 1)).ravel()
    is_feasible = bool((abs(gradient) <= tolerance).all())
    return _Expansion(float(sums[0]), step, float(-gradient @ step), is_feasible)


def _shifted(
    partition: Partition, loss: Loss, start: RowCache[RowState], shifts: Array
) -> RowState:
    margins = start.on(partition).margins.reshape(-1, shifts.size) + shifts
    return tasks.state_at_margins(partition, loss, margins.ravel())


def _expansion(partition: Partition, loss: Loss, state: RowCache[RowState]) -> Sum:
    """Sum the loss, its gradient in the intercepts with that sum's tolerance, and its Hessians."""
    value, margins, slopes, curvatures = state.on(partition)
    hessians = diagonal = tasks.by_output(partition, curvatures)
    if (classes := loss.classes) > 1:
        costs, places = partition.costs, np.arange(classes)
        roots = (slopes + costs * partition.targets) / np.sqrt(costs.clip(1e-300))
        roots = roots.reshape(-1, partition.n_outputs // classes, classes).transpose(1, 0, 2)
        hessians = -roots.transpose(0, 2, 1) @ roots
        hessians[:, places, places] = diagonal.reshape(-1, classes)
    gradient = tasks.by_output(partition, slopes)
    tolerance = _BALANCED * tasks.by_output(partition, abs(slopes))
    tolerance += _MARGIN_ROUNDING * tasks.by_output(partition, curvatures * abs(margins))
    return Sum(scalars=np.concatenate([[value], gradient, tolerance, hessians.ravel()]))
