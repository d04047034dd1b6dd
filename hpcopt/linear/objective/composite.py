"""A composite objective is a smooth linear one plus an L1 penalty, within bounds on the weights."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcopt.linear.losses.base import Loss
from hpcopt.linear.objective.smooth import LinearObjective, LinearPoint
from hpcopt.linear.objective.tasks import RowState
from hpcopt.matrices.partition import Partition
from hpcopt.optimize.nonsmooth.objective import NonsmoothObjective, NonsmoothPoint, awake_weights
from hpcopt.parallel.tasks import RowCache, Sum

Array = np.ndarray
_LEAST_SHARE = 0.01


class Composite(NonsmoothObjective):
    """This is smooth(w) + lasso * |w|_1 for lower <= w <= upper. Intercepts are left free."""

    smooth: LinearObjective

    def __init__(self, smooth: LinearObjective, lasso: float, lower: Array, upper: Array) -> None:
        super().__init__(smooth, smooth.penalised(np.full(smooth.space.size, lasso)), lower, upper)
        self.lasso, self.partitions = lasso, smooth.partitions
        self.has_proof = smooth.has_proof or lasso > 0

    def around(self, smooth: LinearPoint) -> CompositePoint:
        return CompositePoint(**vars(super().around(smooth)))

    def adopt(self, point: CompositePoint) -> CompositePoint:
        """Return a point of the same loss under another penalty as one of this objective."""
        return self.around(self.smooth.adopt(point.smooth))


class DualPoint(NamedTuple):
    """This is a feasible dual point: the loss's slopes at the best intercepts, times `shrink`."""

    gap: float
    gradient: Array  # of the smooth part, at those slopes before they are shrunk
    shrink: float


@dataclass(frozen=True, eq=False)
class CompositePoint(NonsmoothPoint):
    """A composite objective's point can prove how near the optimum it is."""

    objective: Composite
    smooth: LinearPoint

    def excess(self, gradient_norm: float, wanted: float) -> float:
        """Return the duality gap at the loss's slopes, shrunk until they are feasible."""
        if not self.objective.has_proof:
            return math.inf
        has_intercept = self.objective.smooth.free is not None
        if has_intercept and self._penalty_gap(self.smooth.gradient)[0] > 10 * wanted:
            return math.inf  # The best intercepts cost a pass, which is not yet worth it.
        return self.dual_point(wanted).gap

    def dual_point(self, wanted: float) -> DualPoint:
        """Return the point behind the proof. Its gap is exact only where `wanted` needs that."""
        objective, smooth = self.objective, self.objective.smooth
        gain, gradient, state = self.smooth.at_best_intercepts()
        gap, shrink = self._penalty_gap(gradient)
        # The loss's gap has this bound, as the conjugate is convex, and is near 1 - shrink of it.
        loss_gap = (1 - shrink) * self.smooth.value
        is_open = gap + _LEAST_SHARE * (1 - shrink) * loss_gap <= wanted < gap + loss_gap
        if shrink < 1 and (is_open or wanted == math.inf):
            loss_gap = objective.partitions.sum(_loss_gap, smooth.loss, state, shrink)[1][0]
        return DualPoint(float(gain + gap + loss_gap), gradient, shrink)

    def _penalty_gap(self, gradient: Array) -> tuple[float, float]:
        """Return the penalty's Fenchel-Young gap, and the factor that makes the slopes feasible.

        Weights that rest at zero add nothing, and in a sparse model those are nearly all.
        """
        objective, smooth = self.objective, self.objective.smooth
        space, ridge, lasso = objective.space, smooth.ridge, objective.lasso
        is_awake = awake_weights(self.w, gradient, lasso)
        if smooth.free is not None:
            is_awake[smooth.free] = False
        awake = np.flatnonzero(is_awake)
        w, lower, upper = self.w[awake], objective.lower[awake], objective.upper[awake]
        pull, shrink = ridge * w - gradient[awake], 1.0
        if ridge:
            best = np.sign(pull) * (abs(pull) - lasso).clip(min=0) / ridge
        else:
            unchecked = np.isinf(np.where(pull > 0, upper, lower))
            shrink = lasso / max(lasso, space.largest(abs(pull) * unchecked))
            pull *= shrink
            best = np.where(unchecked | (abs(pull) <= lasso), 0, np.copysign(np.inf, pull))
        best = best.clip(lower, upper)
        gaps = (w - best) * (ridge * (w + best) / 2 - pull) + lasso * (abs(w) - abs(best))
        return float(space.total(np.array([gaps.sum()]))[0]), shrink


def _loss_gap(partition: Partition, loss: Loss, state: RowCache[RowState], shrink: float) -> Sum:
    """Sum the loss's Fenchel-Young gap, which is 0 if the slopes are not shrunk."""
    value, margins, slopes, _ = state.on(partition)
    conjugate = loss.conjugate(shrink * slopes, partition.targets, partition.costs)
    return Sum(scalars=np.array([value + conjugate - shrink * slopes @ margins]))
