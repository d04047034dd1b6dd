"""HAMSI (Kaya et al., algorithm 2), and mini-batch gradient descent, which is HAMSI without pairs.

An iteration steps on each subset in turn, and then on the first again. The change in that subset's
gradient gives L-BFGS a consistent pair. Beyond the paper, an iteration that raises the objective
is dropped and the step halved, so that no step needs tuning by hand; and both methods work on
vectors scaled by the roots of their counts of ratings, to which their curvatures are proportional.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcopt.factors.objective import FactorObjective, FactorPoint
from hpcopt.factors.subsets import Subsets
from hpcopt.optimize.method import MethodContext
from hpcopt.optimize.state import checkpointed
from hpcopt.optimize.stopping import Diverged
from hpcopt.parallel.space import Space, Vector

Array = np.ndarray
# Each subset costs arithmetic on whole vectors, and HAMSI's costs several times as much.
SUBSETS, GRADIENT_SUBSETS = 2, 4
_PAIRS = 5
_GROWTH, _LEAST_RATE = 1.1, 1e-30
_LEAST_DAMPING, _FIRST_DAMPING = 0.02, 0.5


@checkpointed
@dataclass(frozen=True)
class HamsiState:
    point: FactorPoint
    pairs: Vector  # steps and changes by turns, in a ring buffer
    products: Array  # of each of them with each
    count: int = 0  # pairs stored
    iteration: int = 0
    rate: float | None = None  # for steps along the gradient
    damping: float = _FIRST_DAMPING  # 1 / beta, for quasi-Newton steps


class Hamsi:
    def __init__(self, context: MethodContext, pairs: int | None = None) -> None:
        self.objective: FactorObjective = context.objective
        self.options = options = context.options
        self.pairs = (options.history or _PAIRS) if pairs is None else pairs
        count = options.subsets or (SUBSETS if self.pairs else GRADIENT_SUBSETS)
        self.subsets = Subsets(self.objective, options.scheme, count, options.seed)
        power = 0.0 if options.preconditioner == "none" else -0.5
        self.scales = np.repeat(self.objective.counts**power, self.objective.problem.width)

    def start(self, point: Any) -> HamsiState:
        pairs = np.zeros((2 * self.pairs, self.objective.space.size), np.float32)
        return HamsiState(point, pairs, np.zeros((2 * self.pairs,) * 2))

    def step(self, state: HamsiState) -> HamsiState:
        start, space, scales = state.point, self.objective.space, self.scales
        # The exact step along the whole gradient gives the scale of a first step.
        rate = state.rate or self.options.step_size
        rate = rate or self.subsets.count * abs(start.best_step(-(scales**2) * start.gradient)) / 2
        move = _inverse_hessian(space, state) if state.count else lambda gradient: rate * gradient
        schedule, w = self._schedule(state.iteration), start.w.copy()
        for turn, number in enumerate(schedule):
            gradient = self.subsets.gradient(number, w)
            gradient *= scales
            if turn == 0:
                first = gradient
            if turn == self.subsets.count:
                pair = (w - start.w) / scales, gradient - first
            w -= scales * move(gradient)
        self.objective.passes += 1
        point, state = self.objective.at(w), replace(state, iteration=state.iteration + 1)
        factor = _GROWTH if point.value < start.value else 0.5
        if state.count:
            state = replace(state, damping=min(factor * state.damping, 1.0))
        else:
            state = replace(state, rate=factor * rate)
        if rate < _LEAST_RATE:
            raise Diverged
        if state.damping < _LEAST_DAMPING:  # The pairs mislead: start afresh.
            state = replace(state, count=0, damping=_FIRST_DAMPING)
        elif self.pairs and factor > 1:
            state = _remembering(space, state, *pair)
        return replace(state, point=point) if factor > 1 else state

    def _schedule(self, iteration: int) -> list[int]:
        order = np.roll(np.arange(self.subsets.count), -iteration)
        if self.options.schedule == "stochastic":
            order = np.random.default_rng([self.options.seed, iteration]).permutation(order)
        return [*order, *order[: bool(self.pairs)]]


def _remembering(space: Space, state: HamsiState, step: Array, change: Array) -> HamsiState:
    if not space.dot(step, change) > 0:
        return state
    slot = 2 * state.count % len(state.pairs)
    state.pairs[slot], state.pairs[slot + 1] = step, change
    for row in slot, slot + 1:
        state.products[row] = state.products[:, row] = space.dots((state.pairs, state.pairs[row]))
    return replace(state, count=state.count + 1)


def _inverse_hessian(space: Space, state: HamsiState) -> Callable[[Array], Array]:
    """Times the damping, in the compact form of Byrd, Nocedal and Schnabel."""
    capacity = len(state.pairs) // 2
    s = 2 * (np.arange(max(0, state.count - capacity), state.count) % capacity)  # oldest first
    y, used = s + 1, state.pairs[: 2 * s.size]
    upper, squares = np.triu(state.products[np.ix_(s, y)]), state.products[np.ix_(y, y)]
    sigma, inverse = upper[-1, -1] / squares[-1, -1], np.linalg.pinv(upper)
    middle = np.diag(upper.diagonal()) + sigma * squares

    def times(gradient: Array) -> Array:
        products = np.array(space.dots((used, gradient.astype(np.float32))))
        factors, along = np.empty(len(used)), inverse @ products[s]
        factors[s], factors[y] = inverse.T @ (middle @ along - sigma * products[y]), -sigma * along
        return state.damping * sigma * gradient + space.combine(state.damping * factors, used)

    return times
