"""A first iteration of averaged local SGD (Agarwal et al.), as TERA has it, before any method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcopt.optimize.distributed.protocols import LocalObjective, PartitionedObjective
from hpcopt.optimize.method import Method, MethodContext
from hpcopt.optimize.protocols import Point
from hpcopt.optimize.state import State, checkpointed
from hpcopt.optimize.stopping import Stalled
from hpcopt.parallel.tasks import PerPartition, Sum

Array = np.ndarray

_EPOCHS, _TRIAL_ROWS = 5, 4000
_RATES = 4.0 ** np.arange(-5, 2)


@checkpointed
class ColdState(NamedTuple):
    point: Point


class SgdWarmStart:
    def __init__(self, context: MethodContext[PartitionedObjective], method: Method) -> None:
        self.context, self.objective, self.method = context, context.objective, method

    def start(self, point: Point) -> State:
        return ColdState(point)

    def step(self, state: State) -> State:
        if not isinstance(state, ColdState):
            return self.method.step(state)
        point, objective, squares = state.point, self.objective, PerPartition()
        ridge = objective.ridge / objective.partitions.count
        # Each column's mean is weighted by how much the partition has learnt of it.
        total, _ = objective.sum_local(
            _local_sgd, point.w, ridge, self.context.options.seed, squares
        )
        weights, _ = objective.sum_local(lambda local: Sum(squares[local.number]))
        line = point.along(np.divide(total, weights, out=0 * total, where=weights > 0))
        try:
            warm = line.point(self.context.search(line, 1.0))
        except Stalled:
            warm = point
        return self.method.start(warm if warm.value <= point.value else point)


def _local_sgd(
    local: LocalObjective, start: Array, ridge: float, seed: int, kept: PerPartition
) -> Sum:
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
