"""A nonsmooth objective is a smooth one plus an L1 penalty, within bounds on the weights."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np

from hpcopt.optimize.protocols import Objective

Array = np.ndarray


class NonsmoothObjective:
    """The objective is smooth(w) + lassos @ |w|, for lower <= w <= upper."""

    has_proof = False

    def __init__(self, smooth: Objective, lassos: Array, lower: Array, upper: Array) -> None:
        self.smooth, self.lassos, self.lower, self.upper = smooth, lassos, lower, upper
        self.space, self.convexity = smooth.space, smooth.convexity
        self.is_convex = smooth.is_convex
        self._is_bounded = (
            lower.max(initial=-np.inf) > -np.inf or upper.min(initial=np.inf) < np.inf
        )
        self._usual_lasso = lassos.max(initial=0)
        self._is_spared = lassos < self._usual_lasso  # such as intercepts

    @property
    def passes(self) -> int:
        return self.smooth.passes

    @passes.setter
    def passes(self, passes: int) -> None:
        self.smooth.passes = passes

    def at(self, w: Array) -> NonsmoothPoint:
        """Evaluate the objective at the nearest weights within the bounds."""
        return self.around(
            self.smooth.at(w.clip(self.lower, self.upper) if self._is_bounded else w)
        )

    def around(self, smooth: Any) -> NonsmoothPoint:
        """Add the L1 penalty to a point of the smooth part, which must lie within the bounds."""
        w = smooth.w
        awake = np.flatnonzero(
            awake_weights(w, smooth.gradient, self._usual_lasso) | self._is_spared
        )
        some, slopes, lassos = w[awake], smooth.gradient[awake], self.lassos[awake]
        upwards = (slopes + np.where(some < 0, -lassos, lassos)).clip(max=0)
        downwards = (slopes + np.where(some > 0, lassos, -lassos)).clip(min=0)
        gradient = np.zeros(w.size)
        gradient[awake] = upwards * (some < self.upper[awake])
        gradient[awake] += downwards * (some > self.lower[awake])
        value = smooth.value + float(self.space.total(np.array([lassos @ abs(some)]))[0])
        return NonsmoothPoint(self, smooth, w, value, gradient)


def awake_weights(w: Array, gradient: Array, lasso: float) -> Array:
    """Mark all weights but those that rest at zero, which in a sparse model are nearly all."""
    return ~((w == 0) & (gradient <= lasso) & (gradient >= -lasso))


class Face(NamedTuple):
    """A face is the box around a point in which the objective is smooth."""

    lower: Array
    upper: Array
    moving: Array


@dataclass(frozen=True, eq=False)
class NonsmoothPoint:
    """A point holds a nonsmooth objective's value and shortest subgradient at `w`."""

    objective: NonsmoothObjective
    smooth: Any  # the smooth part's point
    w: Array
    value: float
    gradient: Array

    def face(self) -> Face:
        """Return the face that steepest descent enters, with the weights that may move in it."""
        objective, w = self.objective, self.w
        side = np.where(w == 0, -self.gradient, w) * objective.lassos
        lower = np.where(side > 0, objective.lower.clip(min=0), objective.lower)
        upper = np.where(side < 0, objective.upper.clip(max=0), objective.upper)
        inside = (lower < w) & (w < upper) & ((w != 0) | (objective.lassos == 0))
        return Face(lower, upper, inside | (self.gradient != 0))

    def excess(self, gradient_norm: float, wanted: float) -> float:
        return math.inf

    def _is_nonsmooth(self, *_: object) -> NoReturn:
        raise NotImplementedError("the registry offers only solvers for nonsmooth objectives")

    along = hessian_times = preconditioner = _is_nonsmooth
