"""TERA warm-starts a method with averaged local SGD (Mahajan et al., section 4.3).

Each partition p runs five epochs of AdaGrad from w to w_p. The moves are averaged column by
column, weighted by the partitions' sums of squared gradients G_p (Agarwal et al. 2011):

    d = sum of G_p (w_p - w) / sum of G_p.

A line search along d then gives the method its starting point.
"""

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

_EPOCHS = 5
_TRIAL_ROWS = 4000  # on which each learning rate is tried
_RATES = 4.0 ** np.arange(-5, 2)


@checkpointed
class ColdState(NamedTuple):
    """A cold state is the starting point, before the warm start has run."""

    point: Point


class SgdWarmStart:
    """The warm start takes the first iteration, and leaves all the others to `method`."""

    def __init__(self, context: MethodContext[PartitionedObjective], method: Method) -> None:
        self.context, self.method = context, method
        self.objective = context.objective

    def start(self, point: Point) -> State:
        return ColdState(point)

    def step(self, state: State) -> State:
        """Run the warm start from a cold state, and the method from any other."""
        if not isinstance(state, ColdState):
            return self.method.step(state)
        point, objective = state.point, self.objective
        squares = PerPartition()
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
    local: LocalObjective, start: Array, ridge: float, seed: int, kept_squares: PerPartition
) -> Sum:
    """Run AdaGrad on one partition, keep its G_p, and return G_p (w_p - w)."""
    rng = local.random(seed)
    shrink = ridge / np.maximum(1, local.column_counts())

    def run(rate: float, epochs: list[Array]) -> tuple[Array, Array]:
        w, squares = start.copy(), local.space.zeros()
        for order in epochs:
            local.adagrad(order, rate, shrink, w, squares)
        return w, squares

    trial_rows, unseen_rows = np.array_split(rng.permutation(local.rows)[: 2 * _TRIAL_ROWS], 2)

    def unseen_loss(rate: float) -> float:
        w, _ = run(rate, [trial_rows])
        return local.loss_of(unseen_rows, w)

    rate = min(_RATES, key=unseen_loss)
    w, squares = run(rate, [rng.permutation(local.rows) for _ in range(_EPOCHS)])
    kept_squares[local.number] = squares
    return Sum(squares * (w - start))
