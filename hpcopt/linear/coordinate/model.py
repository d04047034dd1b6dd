"""Coordinate descent minimises the quadratic model of a loss, with the penalty, on some columns.

    w_j = clip(soft_threshold(h_j * w_j - slope_j, lasso) / h_j, lower_j, upper_j)

Weights that rest at zero or at a bound are left out until the others have settled. Momentum
carries the epochs further. Correlated columns slow both down, so once the epochs have taken as long
as a direct solve would, one is made.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hpcopt.linear.coordinate import descent_kernels, momentum_kernels
from hpcopt.linear.coordinate.gathering import Lines
from hpcopt.linear.direct.hessian import Arrowhead
from hpcopt.linear.direct.quadratic import Quadratic
from hpcopt.linear.objective.penalty import Penalty
from hpcopt.parallel.threads import Threads

Array = np.ndarray

_MOST_EPOCHS = 500
_WAKING = 0.06  # the chance that the weights at rest are visited after an epoch
_STEPS = 3  # that momentum mixes; more hardly save an epoch
_MOMENTUM_COST = 4  # entries for each row that take as long as a step of momentum
_LEAST_CURVATURE = 1e-10  # of the largest, so that the margins follow from the slopes' changes
_ROUNDING = 1e-6  # of a float32 sum
_THREADS_FROM = 1 << 19  # entries
_SHARED_FROM = {True: 1 << 23, False: 1 << 20}  # entries, dense or not, that take over 2 ms
_RELAXATION = 1.4
_DENSE_ENTRY, _SPARSE_ENTRY = 8, 40  # multiplications by BLAS that take as long as one
_TABLE_ENTRY = 60  # the same, for an entry of the columns as a table
_FACTORINGS = 8  # times the cube of the columns, as a direct solve tries one face after another
_MOST_DIRECT = 1 << 24  # entries of the columns as a table


class Iterate(NamedTuple):
    """These are weights, with what their move from the model's centre has changed."""

    w: Array
    slope_changes: Array  # curvatures * (X @ move)
    shift: float  # couplings @ move


class _Steps:
    """These are the differences between the last few iterates, field by field."""

    def __init__(self, start: Iterate) -> None:
        self.last, self.count = _copies(start), 0
        self.tables = [np.empty((_STEPS, *part.shape), part.dtype) for part in self.last]

    def up_to(self, here: Iterate) -> list[Array]:
        """Return the steps, of which the newest ends here for now."""
        ends: tuple[Any, ...] = here
        for table, now, before in zip(self.tables, ends, self.last, strict=True):
            np.subtract(now, before, out=table[self.count % _STEPS, ...])
        return [table[: self.count + 1] for table in self.tables]

    def end_at(self, here: Iterate) -> None:
        self.up_to(here)
        self.last, self.count = _copies(here), self.count + 1


def _copies(iterate: Iterate) -> list[Array]:
    return [np.array(part) for part in iterate]


@dataclass(frozen=True)
class QuadraticModel:
    """This is the second-order model of a loss about `centre`, with any intercept solved for."""

    columns: Lines
    penalty: Penalty
    centre: Array
    curvatures: Array  # of the rows
    gradient: Array
    diagonal: Array
    couplings: Array  # X.T @ curvatures / sqrt(their sum) with an intercept, else zeros
    intercept_slope: float
    intercept_curvature: float  # infinite without an intercept, which so never moves
    threads: Threads

    @staticmethod
    def of(
        columns: Lines,
        penalty: Penalty,
        w: Array,
        known_gradient: Array,
        slope_changes: Array,
        curvatures: Array,
        intercept_slope: float | None,
        threads: Threads,
    ) -> QuadraticModel:
        """Build the model where the rows' slopes have changed so much from a known gradient's."""
        least = _LEAST_CURVATURE * (curvatures.max(initial=0) or 1.0)
        curvatures = curvatures.clip(min=least).astype(np.float32)
        slopes, squares, means = _column_sums(columns, slope_changes, curvatures, threads)
        total = np.inf if intercept_slope is None else float(curvatures.sum(dtype=np.float64))
        return QuadraticModel(
            columns=columns,
            penalty=penalty,
            centre=w,
            curvatures=curvatures,
            gradient=known_gradient + slopes - means * ((intercept_slope or 0.0) / total),
            diagonal=np.maximum(squares - means * means / total, _ROUNDING * squares + 1e-100),
            couplings=means / total**0.5,
            intercept_slope=intercept_slope or 0.0,
            intercept_curvature=total,
            threads=threads,
        )

    def start(self) -> Iterate:
        return Iterate(self.centre.copy(), np.zeros_like(self.curvatures), 0.0)

    def minimum(self, tolerance: float, rng: np.random.Generator) -> Iterate:
        """Run epochs until the violations of all columns are within the tolerance."""
        here = self.start()
        violations = self.penalty.violations(self.centre, self.gradient)
        steps, spent, unaided = _Steps(here), 0.0, 0.0
        for _ in range(_MOST_EPOCHS):
            is_awake = violations >= -0.1 * violations.max()
            order = rng.permutation(np.flatnonzero(is_awake))
            here = self._epoch(order, here, violations)
            is_settled = self.penalty.size_of(violations[order]) <= tolerance
            if is_settled or rng.random() < _WAKING:
                here = self._epoch(np.flatnonzero(~is_awake), here, violations)
                if self.penalty.size_of(violations) <= tolerance:
                    break
            entries = float(self._sizes[order].sum())
            spent, unaided = spent + entries, unaided + entries
            if spent >= self._direct_cost(order):
                here, spent = self._solved(here, order), 0.0
                steps = _Steps(here)
            elif unaided >= _MOMENTUM_COST * self.curvatures.size:
                here, unaided = self._carried_on(here, steps), 0.0
        return here

    def moves(self, end: Iterate) -> tuple[float, Array]:
        """Return how the intercept and the margins move from the centre to an iterate."""
        total = self.intercept_curvature
        intercept = -self.intercept_slope / total - end.shift / total**0.5
        return intercept, np.add(end.slope_changes / self.curvatures, intercept, dtype=np.float64)

    def _epoch(self, order: Array, here: Iterate, violations: Array) -> Iterate:
        """Visit the columns in `order`, on two threads if they have enough entries.

        Each thread supposes that the other moves the margins as it does itself, which is safe (Ma
        et al. 2015). That halves the steps, and over-relaxation makes up for most of it.
        """
        penalty = self.penalty

        def run(columns: Array, gain: float, relaxation: float, slope_changes: Array) -> float:
            return descent_kernels.primal_epoch(
                *self.columns, columns,
                self.gradient, self.diagonal, self.couplings, penalty.lower, penalty.upper,
                penalty.lasso, penalty.ridge, self.curvatures, gain, relaxation, here.shift,
                here.w, slope_changes, violations,
            )  # fmt: skip

        least = _SHARED_FROM[self.columns.indices is None] + 8 * self.curvatures.size
        if self.threads.count == 1 or self._sizes[order].sum() < least:
            return here._replace(shift=run(order, 1.0, 1.0, here.slope_changes))
        ends = np.cumsum(self._sizes[order])
        shares = np.split(order, [np.searchsorted(ends, ends[-1] // 2)])
        mine, theirs = views = here.slope_changes, here.slope_changes.copy()
        shifts = self.threads.map(lambda k: run(shares[k], 2.0, _RELAXATION, views[k]), range(2))
        mine += theirs
        mine /= 2
        return here._replace(shift=sum(shifts) / 2)

    @cached_property
    def _sizes(self) -> Array:
        return self.columns.stops - self.columns.starts

    def _carried_on(self, here: Iterate, steps: _Steps) -> Iterate:
        """Add momentum to an iterate, in place."""
        lasso, ridge, lower, upper = self.penalty
        shift = momentum_kernels.carry_on(
            *self.columns, self.gradient, self.couplings, lower, upper, lasso, ridge,
            self.curvatures, here.shift, here.w, here.slope_changes, *steps.up_to(here),
        )  # fmt: skip
        here = here._replace(shift=shift)
        steps.end_at(here)
        return here

    def _direct_cost(self, order: Array) -> float:
        """Return the time of a Hessian and a few factorisations, in entries that epochs visit."""
        rows, width = self.curvatures.size, order.size
        if width * max(rows, width) > _MOST_DIRECT:
            return np.inf
        products = width**2 * (rows / 2 + _FACTORINGS * width) + _TABLE_ENTRY * width * rows
        return products / (_DENSE_ENTRY if self.columns.indices is None else _SPARSE_ENTRY)

    def _solved(self, here: Iterate, order: Array) -> Iterate:
        """Return the minimum among the columns in `order`, found from their explicit Hessian."""
        penalty, roots, couplings = self.penalty, np.sqrt(self.curvatures), self.couplings[order]
        rounded = np.zeros((order.size, roots.size), np.float32)
        descent_kernels.scaled_columns(*self.columns, order, roots, rounded)
        scaled = rounded.astype(np.float64)
        hessian = Arrowhead(scaled @ scaled.T - np.outer(couplings, couplings), np.empty(0))
        hessian.add_to_diagonal(penalty.ridge + _ROUNDING * self.diagonal[order])
        slopes = self.gradient[order] + scaled @ (here.slope_changes / roots)
        slopes += penalty.ridge * here.w[order] - couplings * here.shift
        lassos = np.full(order.size, penalty.lasso)
        rest = Penalty(lassos, 0.0, penalty.lower[order], penalty.upper[order])
        w = here.w.copy()
        w[order] = Quadratic(hessian, slopes, w[order], rest, self.threads).minimum(precision=1e-3)
        return self._better(here, w)

    def _better(self, here: Iterate, w: Array) -> Iterate:
        """Return the iterate at `w` if the model is lower there, and else the present one."""
        move, change = w - here.w, np.zeros_like(self.curvatures)
        descent_kernels.add_columns(*self.columns, move, self.curvatures, change)
        shift = self.couplings @ move
        rise = self.gradient @ move + self.penalty.change(here.w, w)
        rise += (here.slope_changes + change / 2) @ (change / self.curvatures)
        rise -= shift * (here.shift + shift / 2)
        return Iterate(w, here.slope_changes + change, here.shift + shift) if rise < 0 else here


def _column_sums(
    columns: Lines, slopes: Array, curvatures: Array, threads: Threads
) -> tuple[Array, Array, Array]:
    """Return X.T @ slopes, (X * X).T @ curvatures and X.T @ curvatures."""
    sums, rounded = np.empty((columns.starts.size, 3)), slopes.astype(np.float32)
    ends = np.cumsum(columns.stops - columns.starts)
    count = threads.count if ends.size and ends[-1] >= _THREADS_FROM else 1
    cuts = [0, *np.searchsorted(ends, ends[-1:] * np.arange(1, count) / count), ends.size]

    def fill(k: int) -> None:
        some = slice(cuts[k], cuts[k + 1])
        descent_kernels.column_sums(
            columns.starts[some], columns.stops[some], columns.indices, columns.values,
            rounded, curvatures, sums[some],
        )  # fmt: skip

    threads.map(fill, range(count))
    return sums[:, 0], sums[:, 2], sums[:, 1]
