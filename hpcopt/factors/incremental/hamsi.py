"""HAMSI (Kaya et al., algorithms 1 and 2), and mini-batch gradient descent, which has no memory.

An iteration takes one step on each subset k of the ratings, and then on the first again:

    x = x - (1 / beta) H g_k(x)

H is L-BFGS's inverse Hessian, or the identity. The two gradients of the first subset give it a
consistent pair. `PaperHamsi` keeps to the paper, and `Hamsi` chooses its own steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcopt.factors.incremental.memory import Memory
from hpcopt.factors.incremental.subsets import Subsets
from hpcopt.factors.objective import FactorObjective, FactorPoint
from hpcopt.optimize.method import MethodContext
from hpcopt.optimize.state import checkpointed
from hpcopt.optimize.stopping import Diverged
from hpcopt.parallel.space import Vector

Array = np.ndarray
PAIRS = 5
# Each subset costs arithmetic on whole vectors, and HAMSI's costs several times as much.
SUBSETS, GRADIENT_SUBSETS = 2, 4
_GROWTH, _LEAST_RATE = 1.1, 1e-30
_LEAST_DAMPING, _FIRST_DAMPING = 0.02, 0.5
# These are from the paper's section 5.1.
_PAPER_SUBSETS, _GAMMA, _GRADIENT_ETA, _HAMSI_ETA = 20, 0.51, 0.001, 0.06


class _Sweep(NamedTuple):
    """This is the result of one step on each subset."""

    w: Array
    pair: tuple[Array, Array] | None  # the step and the change of the first subset's gradient
    loss: float  # this rank's squared errors, each as it was when its subset came up


class Incremental:
    """This is what both variants share: the subsets, their order, and a sweep over them."""

    def __init__(self, context: MethodContext, has_memory: bool, subsets: int) -> None:
        self.objective: FactorObjective = context.objective
        self.options = options = context.options
        self.capacity = (options.history or PAIRS) if has_memory else 0
        count = options.subsets or subsets
        self.subsets = Subsets(self.objective, options.scheme, count, options.seed)

    def sweep(
        self,
        start: Array,
        iteration: int,
        step_along: Callable[[Array], tuple[float, Array]],
        scales: Array | None = None,
    ) -> _Sweep:
        """Step on each subset. `step_along` turns its gradient into a length and a direction.

        With `scales`, one for each user and item, the variables are w divided by them.
        """
        space, count = self.objective.space, self.subsets.count
        w, pair, total_loss = start, None, 0.0
        for place, number in enumerate(self._schedule(iteration)):
            loss, gradient = self.subsets.loss_and_gradient(number, w)
            space.scale_rows(gradient, scales)
            if place == 0:
                first_gradient = gradient.copy() if self.capacity else gradient
            if place < count:
                total_loss += loss
            else:
                step = space.add(w, -1, start)
                space.scale_rows(step, None if scales is None else 1 / scales)
                pair = step, space.add(gradient, -1, first_gradient)
            length, direction = step_along(gradient)
            space.scale_rows(direction, scales)
            w = space.add(w, -length, direction)
        self.objective.passes += 1
        return _Sweep(w, pair, total_loss)

    def _schedule(self, iteration: int) -> list[int]:
        """Return the paper's SetSchedule: a cyclic shift of the subsets, or a random order."""
        order = np.roll(np.arange(self.subsets.count), -iteration)
        if self.options.schedule == "stochastic":
            order = np.random.default_rng([self.options.seed, iteration]).permutation(order)
        return [*order, order[0]] if self.capacity else [*order]


@checkpointed
@dataclass(frozen=True)
class HamsiState:
    """The state is a point, the memory of pairs, and the two steps that adapt."""

    point: FactorPoint
    pairs: Vector  # This field and the next two are a `Memory`.
    products: Array
    count: int = 0
    iteration: int = 0
    rate: float | None = None  # for steps along the gradient
    damping: float = _FIRST_DAMPING  # 1 / beta, for quasi-Newton steps


class Hamsi(Incremental):
    """This variant needs no step tuned by hand.

    The step grows after an iteration that lowers the objective. One that does not is dropped, and
    the step halved. Each vector is scaled by the root of its count of ratings, to which its
    curvature is proportional.
    """

    def __init__(self, context: MethodContext, has_memory: bool) -> None:
        super().__init__(context, has_memory, SUBSETS if has_memory else GRADIENT_SUBSETS)
        is_scaled = self.options.preconditioner != "none"
        self.scales = self.objective.counts**-0.5 if is_scaled else None

    def start(self, point: FactorPoint) -> HamsiState:
        memory = Memory.empty(self.objective.space, self.capacity)
        return HamsiState(point, memory.pairs, memory.products)

    def step(self, state: HamsiState) -> HamsiState:
        space, start = self.objective.space, state.point
        memory = Memory(state.pairs, state.products, state.count)
        rate = state.rate or self.options.step_size or self._first_rate(start)
        if rate < _LEAST_RATE:
            raise Diverged

        def step_along(gradient: Array) -> tuple[float, Array]:
            if memory.n_stored:
                return state.damping, memory.inverse_hessian_times(space, gradient)
            return rate, gradient

        sweep = self.sweep(start.w, state.iteration, step_along, self.scales)
        point = self.objective.at(sweep.w)
        has_gained = point.value < start.value
        factor = _GROWTH if has_gained else 0.5
        state = replace(state, point=point if has_gained else start, iteration=state.iteration + 1)
        if memory.n_stored:
            state = replace(state, damping=min(factor * state.damping, 1.0))
        else:
            state = replace(state, rate=factor * rate)
        if state.damping < _LEAST_DAMPING:  # The pairs mislead: start afresh.
            return replace(state, count=0, damping=_FIRST_DAMPING)
        if sweep.pair and has_gained:
            return replace(state, count=memory.with_pair(space, *sweep.pair).n_stored)
        return state

    def _first_rate(self, point: FactorPoint) -> float:
        """Return half the exact step along the whole gradient, times the subsets."""
        direction = -point.gradient
        self.objective.space.scale_rows(direction, None if self.scales is None else self.scales**2)
        return self.subsets.count * abs(point.best_step(direction)) / 2


class PaperState(NamedTuple):
    """The published method's state is a point and the memory of pairs."""

    point: FactorPoint
    memory: Memory
    iteration: int = 0


class PaperHamsi(Incremental):
    """This is the published method, with beta = (eta t)^gamma in iteration t.

    It steps along the gradient until its memory is full, and never drops a step or its memory. It
    never evaluates the whole objective, so the value and the gradient that it reports are
    estimates from the last sweep.
    """

    def __init__(self, context: MethodContext, has_memory: bool) -> None:
        comm, threads = context.objective.ratings.workers
        is_strata = context.options.scheme.startswith("strata")
        subsets = comm.size * threads.count if is_strata else _PAPER_SUBSETS
        super().__init__(context, has_memory, subsets)
        usual = published_step(self.objective.ratings.size)
        self.first_rate = self.options.step_size or usual
        self.scale = self.first_rate / usual  # The user's step scales the quasi-Newton steps too.

    def start(self, point: FactorPoint) -> PaperState:
        return PaperState(point, Memory.empty(self.objective.space, self.capacity))

    def step(self, state: PaperState) -> PaperState:
        objective, memory = self.objective, state.memory
        space, t = objective.space, state.iteration + 1
        estimate, steps = space.zeros(), 0

        def step_along(gradient: Array) -> tuple[float, Array]:
            nonlocal estimate, steps
            if steps < self.subsets.count:
                estimate += gradient
            steps += 1
            if 0 < memory.capacity <= memory.n_stored:
                length = self.scale * (_HAMSI_ETA * t) ** -_GAMMA
                return length, memory.inverse_hessian_times(space, gradient)
            return self.first_rate * t**-_GAMMA, gradient

        sweep = self.sweep(state.point.w, state.iteration, step_along)
        (loss,) = space.comm.total(sweep.loss)
        value = loss + objective.penalty(sweep.w)
        if not math.isfinite(value):
            raise Diverged
        if sweep.pair:
            memory = memory.with_pair(space, *sweep.pair)
        return PaperState(FactorPoint(objective, sweep.w, value, estimate, loss, []), memory, t)


def published_step(n_ratings: int) -> float:
    """Return the paper's first gradient step. Its eta is for half the mean squared error."""
    return _GRADIENT_ETA**-_GAMMA / (2 * n_ratings)


def build(context: MethodContext, has_memory: bool) -> Hamsi | PaperHamsi:
    variant = PaperHamsi if context.options.variant == "paper" else Hamsi
    return variant(context, has_memory)
