"""A composite objective is a smooth linear one plus an L1 penalty, within bounds on the weights."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np

from hpcopt.linear.losses.base import Loss
from hpcopt.linear.objective.smooth import LinearObjective, LinearPoint
from hpcopt.linear.objective.tasks import RowState
from hpcopt.matrices.partition import Partition
from hpcopt.parallel.tasks import RowCache, Sum

Array = np.ndarray


class Composite:
    """This is smooth(w) + lasso * |w|_1 for lower <= w <= upper. Intercepts are left free."""

    is_convex = True

    def __init__(self, smooth: LinearObjective, lasso: float, lower: Array, upper: Array) -> None:
        self.smooth, self.lasso, self.lower, self.upper = smooth, lasso, lower, upper
        self.space, self.partitions, self.convexity = smooth.space, smooth.partitions, smooth.ridge
        self.lassos = smooth.penalised(np.full(self.space.size, lasso))
        self.has_proof = smooth.has_proof or lasso > 0

    @property
    def passes(self) -> int:
        return self.smooth.passes

    @passes.setter
    def passes(self, passes: int) -> None:
        self.smooth.passes = passes

    def at(self, w: Array) -> CompositePoint:
        """Evaluate the objective at the nearest weights within the bounds."""
        w = w.clip(self.lower, self.upper)
        smooth, lassos = self.smooth.at(w), self.lassos
        upwards = smooth.gradient + np.where(w < 0, -lassos, lassos)
        downwards = smooth.gradient + np.where(w > 0, lassos, -lassos)
        gradient = upwards.clip(max=0) * (w < self.upper) + downwards.clip(min=0) * (w > self.lower)
        return CompositePoint(
            self, smooth, w, smooth.value + self.space.dot(lassos, abs(w)), gradient
        )


class Face(NamedTuple):
    """A face is the box around a point in which the objective is smooth."""

    lower: Array
    upper: Array
    moving: Array


@dataclass(frozen=True, eq=False)
class CompositePoint:
    """This is a composite objective evaluated at some weights."""

    objective: Composite
    smooth: LinearPoint
    w: Array
    value: float
    gradient: Array  # the shortest subgradient

    def face(self) -> Face:
        """Return the face that steepest descent enters, with the weights that may move in it."""
        objective, w = self.objective, self.w
        side = np.where(w == 0, -self.gradient, w) * objective.lassos
        lower = np.where(side > 0, objective.lower.clip(min=0), objective.lower)
        upper = np.where(side < 0, objective.upper.clip(max=0), objective.upper)
        inside = (lower < w) & (w < upper) & ((w != 0) | (objective.lassos == 0))
        return Face(lower, upper, inside | (self.gradient != 0))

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

    def _is_nonsmooth(self, *_: object) -> NoReturn:
        raise NotImplementedError("the registry offers only solvers for nonsmooth objectives")

    along = hessian_times = preconditioner = _is_nonsmooth


def _loss_gap(partition: Partition, loss: Loss, state: RowCache[RowState], shrink: float) -> Sum:
    """Sum the loss's Fenchel-Young gap, which is 0 if the slopes are not shrunk."""
    value, margins, slopes, _ = state.on(partition)
    conjugate = loss.conjugate(shrink * slopes, partition.targets, partition.costs)
    return Sum(scalars=np.array([value + conjugate - shrink * slopes @ margins]))
