"""This module minimises an explicit quadratic model plus an L1 penalty, within bounds.

    minimise gradient.d + d.Hessian.d / 2 + lasso * |w + d|_1

Coordinate descent finds which weights are in use, and a direct solve then settles those, however
ill-conditioned they are.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcopt.linear.direct import kernels
from hpcopt.linear.direct.hessian import Arrowhead
from hpcopt.linear.objective.penalty import Penalty
from hpcopt.parallel.threads import Threads

Array = np.ndarray
_EPOCHS, _MOST_ROUNDS, _MOST_PINNINGS = 4, 30, 4


@dataclass(frozen=True)
class Quadratic:
    """This is a model about `centre`. Its Hessian and gradient include the L2 penalty."""

    hessian: Arrowhead
    gradient: Array
    centre: Array
    penalty: Penalty
    threads: Threads

    def minimum(self, precision: float) -> Array:
        """Return the best weights, or ones that a round betters by under this share of the gain."""
        penalty, w, value = self.penalty, self.centre.copy(), 0.0
        for _ in range(_MOST_ROUNDS):
            kernels.epochs(
                self.hessian.table, self.hessian.diagonal, self.gradient,
                penalty.lasso, penalty.lower, penalty.upper, self.centre, _EPOCHS, w,
            )  # fmt: skip
            w = self._on_face(w)
            before, value = value, self.value(w)
            violations = penalty.violations(w, self._slopes(w)).clip(min=0)
            within_reach = np.square(violations) @ (1 / self.hessian.whole_diagonal())
            if not min(before - value, 100 * within_reach) > precision * -value:
                break
        return w

    def value(self, w: Array) -> float:
        move = w - self.centre
        rise = move @ (self.gradient + self.hessian.times(move) / 2)
        return float(rise) + self.penalty.change(self.centre, w)

    def _slopes(self, w: Array) -> Array:
        return self.gradient + self.hessian.times(w - self.centre)

    def _on_face(self, w: Array) -> Array:
        """Solve for the weights in use. Pin those that cross an edge to it, and solve again."""
        lower, upper = self.penalty.face(w)
        pull, is_free = self.penalty.lasso * np.sign(w), (lower < w) & (w < upper)
        here, candidates = w, [w]
        for _ in range(_MOST_PINNINGS):
            step = np.zeros(w.size)
            solve = self.hessian.among(is_free).inverse(self.threads)
            step[is_free] = -solve((self._slopes(here) + pull)[is_free])
            edges = np.where(step > 0, upper, lower)
            room = np.where(step != 0, (edges - here) / step, np.inf)
            if here is w:  # Going as far as the first edge is sure to help.
                first = room.min(initial=1.0)
                candidates.append(np.where(room <= first, edges, w + first * step))
            is_free &= room > 1
            candidates.append(np.where(room <= 1, edges, here + step))
            if not (room <= 1).any():
                break
            here = np.where(room <= 1, edges, here)
        return min(candidates, key=self.value)
