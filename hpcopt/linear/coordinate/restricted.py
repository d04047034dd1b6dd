"""Proximal Newton steps solve one output's problem on a working set.

    w = w + step * argmin of gradient.d + d.Hessian.d / 2 + penalty(w + d)

Coordinate descent minimises each of those models.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcopt.linear.coordinate.gathering import Lines
from hpcopt.linear.coordinate.model import QuadraticModel
from hpcopt.linear.losses.base import Loss
from hpcopt.linear.objective.penalty import Penalty
from hpcopt.optimize.stopping import ROUNDING
from hpcopt.parallel.threads import Threads

Array = np.ndarray
_MOST_NEWTON_STEPS, _MOST_HALVINGS, _ARMIJO = 20, 30, 1e-3


class Aim(NamedTuple):
    """An aim says how small the violations on a working set must become."""

    enough: float
    gap: float  # A size that would prove this relative gap is enough too,
    most: float  # if it is below this.

    def tolerance(self, penalty: Penalty, w: Array, loss: float) -> float:
        allowed = 0.7 * self.gap * (loss + penalty.change(np.zeros(1), w))
        if penalty.ridge:
            proving = (2 * penalty.ridge * allowed) ** 0.5
        else:
            proving = allowed / (abs(w).sum() or 1.0)
        return min(max(self.enough, proving), self.most)


class _Rows(NamedTuple):
    """This is one output's loss at some margins."""

    loss: float
    margins: Array
    slopes: Array
    curvatures: Array


@dataclass(frozen=True)
class Restricted:
    """This is one output's problem on its working set."""

    loss: Loss
    targets: Array
    costs: Array
    columns: Lines
    penalty: Penalty
    has_intercept: bool
    threads: Threads

    def minimum(
        self, w: Array, margins: Array, gradient: Array, aim: Aim, rng: np.random.Generator
    ) -> tuple[Array, float]:
        """Take proximal Newton steps, and return the weights and the intercept's move.

        `gradient` is the loss's exact one at the start, so rounding touches only its changes.
        """
        rows = first = self._at(margins)
        intercept, forcing, expected = 0.0, 0.1, 0.0
        for number in range(_MOST_NEWTON_STEPS):
            imbalance = float(rows.slopes.sum()) if self.has_intercept else None
            model = QuadraticModel.of(
                self.columns, self.penalty, w, gradient,
                rows.slopes - first.slopes, rows.curvatures, imbalance, self.threads,
            )  # fmt: skip
            violation = self.penalty.size_of(self.penalty.violations(w, model.gradient))
            tolerance = aim.tolerance(self.penalty, w, rows.loss)
            is_settled = violation <= tolerance
            if is_settled and not imbalance:
                break
            if number:  # A model that foretold the violation well is worth solving further.
                forcing = forcing / 5 if violation <= 1.2 * expected else 0.1
            expected = max(forcing * violation, tolerance)
            end = model.start() if is_settled else model.minimum(expected, rng)
            intercept_move, margin_moves = model.moves(end)
            step, rows = self._backtrack(rows, margin_moves, w, end.w)
            w = end.w if step == 1 else w + step * (end.w - w)
            intercept += step * intercept_move
            is_balanced = abs(rows.slopes.sum()) <= 1e-12 * abs(rows.slopes).sum()
            if step == 0 or (is_settled and is_balanced):
                break
        return w, intercept

    def _at(self, margins: Array) -> _Rows:
        slopes, curvatures = np.empty((2, margins.size))
        loss = self.loss.derivatives(margins, self.targets, self.costs, slopes, curvatures)
        return _Rows(loss, margins, slopes, curvatures)

    def _backtrack(self, rows: _Rows, moves: Array, w: Array, target: Array) -> tuple[float, _Rows]:
        """Halve the step until Armijo's condition holds. The step is 0 if it never does."""
        promise = min(0.0, rows.slopes @ moves + self.penalty.change(w, target))
        for step in 0.5 ** np.arange(_MOST_HALVINGS):
            trial = self._at(rows.margins + step * moves)
            rise = trial.loss - rows.loss + self.penalty.change(w, w + step * (target - w))
            if rise <= _ARMIJO * step * promise + ROUNDING * rows.loss:
                return float(step), trial
        return 0.0, rows
