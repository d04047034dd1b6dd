"""A first iteration of averaged local SGD (Agarwal et al.), as TERA has it, before any method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcopt.objectives.linear import LinearObjective
from hpcopt.objectives.local import Local, sum_local
from hpcopt.objectives.partitions import PerPartition, Sum
from hpcopt.objectives.protocols import Point
from hpcopt.solvers.method import Method, Stalled, State
from hpcopt.solvers.settings import Context

Array = np.ndarray

_EPOCHS, _TRIAL_ROWS = 5, 4000
_RATES = 4.0 ** np.arange(-5, 2)


class ColdState(NamedTuple):
    point: Point


class WarmStart:
    def __init__(self, context: Context, method: Method) -> None:
        assert isinstance(context.objective, LinearObjective)
        self.context, self.objective, self.method = context, context.objective, method

    def start(self, point: Point) -> State:
        return ColdState(point)

    def step(self, state: State) -> State:
        if not isinstance(state, ColdState):
            return self.method.step(state)
        point, objective, squares = state.point, self.objective, PerPartition()
        ridge = objective.ridge / objective.partitions.count
        # Each column's mean is weighted by how much the partition has learnt of it.
        total, _ = sum_local(
            objective, _local_sgd, point.w, ridge, self.context.settings.seed, squares
        )
        weights, _ = sum_local(objective, lambda local: Sum(squares[local.number]))
        line = point.along(np.divide(total, weights, out=0 * total, where=weights > 0))
        try:
            warm = line.point(self.context.search(line, 1.0))
        except Stalled:
            warm = point
        return self.method.start(warm if warm.value <= point.value else point)


def _local_sgd(local: Local, start: Array, ridge: float, seed: int, kept: PerPartition) -> Sum:
    rng, shrink = local.random(seed), ridge / np.maximum(1, local.column_counts())

    def run(rate: float, epochs: list[Array]) -> tuple[Array, Array]:
        w, squares = start.copy(), local.space.zeros()
        for order in epochs:
            local.adagrad(order, rate, shrink, w, squares)
        return w, squares

    # The rate that does best on rows that its trial has not seen.
    trial, check = np.array_split(rng.permutation(local.rows)[: 2 * _TRIAL_ROWS], 2)
    rate = min(_RATES, key=lambda rate: local.loss_of(check, run(rate, [trial])[0]))
    w, kept[local.number] = run(rate, [rng.permutation(local.rows) for _ in range(_EPOCHS)])
    return Sum(kept[local.number] * (w - start))
