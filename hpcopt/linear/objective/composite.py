"""A composite objective is a smooth linear one plus an L1 penalty, within bounds on the weights."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hpcopt.linear.losses.base import Loss
from hpcopt.linear.objective.smooth import LinearObjective, LinearPoint
from hpcopt.linear.objective.tasks import RowState
from hpcopt.matrices.partition import Partition
from hpcopt.optimize.nonsmooth.objective import NonsmoothObjective, NonsmoothPoint
from hpcopt.parallel.tasks import RowCache, Sum

Array = np.ndarray


class Composite(NonsmoothObjective):
    """This is smooth(w) + lasso * |w|_1 for lower <= w <= upper. Intercepts are left free."""

    smooth: LinearObjective

    def __init__(self, smooth: LinearObjective, lasso: float, lower: Array, upper: Array) -> None:
        super().__init__(smooth, smooth.penalised(np.full(smooth.space.size, lasso)), lower, upper)
        self.lasso, self.partitions = lasso, smooth.partitions
        self.has_proof = smooth.has_proof or lasso > 0

    def at(self, w: Array) -> CompositePoint:
        return CompositePoint(**vars(super().at(w)))


@dataclass(frozen=True, eq=False)
class CompositePoint(NonsmoothPoint):
    """A composite objective's point can prove how near the optimum it is."""

    objective: Composite
    smooth: LinearPoint

    def excess(self, gradient_norm: float, wanted: float) -> float:
        """Return the duality gap at the loss's slopes, shrunk until they are feasible."""
        objective, smooth, w = self.objective, self.objective.smooth, self.w
        space, ridge, lasso = objective.space, smooth.ridge, objective.lasso
        if not objective.has_proof:
            return math.inf
        gain, gradient, state = self.smooth.at_best_intercepts()
        pull, shrink = smooth.penalised(ridge * w - gradient), 1.0
        if ridge:
            best = np.sign(pull) * (abs(pull) - lasso).clip(min=0) / ridge
        else:
            unchecked = np.isinf(np.where(pull > 0, objective.upper, objective.lower))
            shrink = lasso / max(lasso, space.largest(abs(pull) * unchecked))
            pull *= shrink
            best = np.where(unchecked | (abs(pull) <= lasso), 0, np.copysign(np.inf, pull))
        best = best.clip(objective.lower, objective.upper)
        gaps = (w - best) * (ridge * (w + best) / 2 - pull) + lasso * (abs(w) - abs(best))
        if shrink < 1:
            gain += objective.partitions.sum(_loss_gap, smooth.loss, state, shrink)[1][0]
        return float(gain) + space.sum(smooth.penalised(gaps))


def _loss_gap(partition: Partition, loss: Loss, state: RowCache[RowState], shrink: float) -> Sum:
    """Sum the loss's Fenchel-Young gap, which is 0 if the slopes are not shrunk."""
    value, margins, slopes, _ = state.on(partition)
    conjugate = loss.conjugate(shrink * slopes, partition.targets, partition.costs)
    return Sum(scalars=np.array([value + conjugate - shrink * slopes @ margins]))
