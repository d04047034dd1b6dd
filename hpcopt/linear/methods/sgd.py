"""Mini-batch SGD steps along the gradient of a few rows. An iteration is one epoch.

    w = (w - rate * rows * mean gradient of the batch's losses) / (1 + rate * ridge)

Each partition takes `local_steps` steps, and then the moves are averaged; with one step, that is
the same as averaging the gradients. With a `staleness`, the moves go to a parameter server, and a
rank may run that many rounds ahead of the slowest.
"""

from __future__ import annotations

import math
import operator
from functools import reduce
from typing import NamedTuple

import numpy as np

from hpcopt.linear.objective.local import LinearLocalObjective, PartitionedLinearObjective
from hpcopt.matrices.partition import Partition
from hpcopt.optimize.method import MethodContext
from hpcopt.optimize.protocols import Point
from hpcopt.optimize.state import checkpointed
from hpcopt.optimize.stopping import Diverged
from hpcopt.parallel.server import Move, run_stale_synchronous
from hpcopt.parallel.tasks import RowCache, Sum

Array = np.ndarray

_STEPS_PER_EPOCH = 32  # unless the user sets the batch size


@checkpointed
class SgdState(NamedTuple):
    """This is the state of SGD between two epochs."""

    point: Point
    iteration: int = 0
    rate: float | None = None


class _Steps(NamedTuple):
    """These settings hold for all steps of an epoch."""

    batch: int
    rate: float
    ridge: float
    free: Array  # the places of the unpenalised weights
    rows: int  # of all partitions


class Sgd:
    """An iteration runs one epoch, and halves the rate if the objective has not fallen."""

    def __init__(self, context: MethodContext[PartitionedLinearObjective]) -> None:
        self.objective, self.options = context.objective, context.options
        self.rows = self.objective.shape.rows * context.space.n_outputs
        most = max(self.objective.partitions.gather(_rows))
        self.batch = min(most, self.options.batch_size or math.ceil(most / _STEPS_PER_EPOCH))
        self.rounds = math.ceil(most / (self.batch * (self.options.local_steps or 1)))

    def start(self, point: Point) -> SgdState:
        return SgdState(point)

    def step(self, state: SgdState) -> SgdState:
        objective, space, staleness = self.objective, self.objective.space, self.options.staleness
        rate = state.rate or self._first_rate(state.point)
        shares = RowCache(_shuffled, self.options.seed, state.iteration, self.rounds)
        free = np.empty(0, np.intp) if objective.free is None else objective.free
        steps = _Steps(self.batch, rate, objective.ridge, free, self.rows)

        def own_move(w: Array, round_number: int) -> Move:
            moves = space.threads.map(
                lambda local: _move(local, shares, round_number, steps, w), objective.own_locals()
            )
            added, (kept, share) = reduce(operator.add, moves)
            return Move(np.asarray(added), kept - share)

        w, passes = state.point.w, objective.passes
        if staleness is None or space.comm.size == 1:
            for round_number in range(self.rounds):
                added, (kept, _) = objective.sum_local(_move, shares, round_number, steps, w)
                w = kept * w + added
        else:
            w = run_stale_synchronous(
                space.comm, space.servers, w, self.rounds, staleness, own_move
            )
        objective.passes = passes + 1
        point = objective.at(w)
        is_steep = objective.loss.link == "log" and not self.options.step_size
        if is_steep and not point.value < state.point.value:
            # exp's curvature has no bound, so no smaller rate would lead back from an overshoot.
            return SgdState(state.point, state.iteration + 1, rate / 2)
        if not math.isfinite(point.value):
            raise Diverged
        # An epoch without gain means that the noise has the upper hand.
        return SgdState(
            point, state.iteration + 1, rate if point.value < state.point.value else rate / 2
        )

    def _first_rate(self, point: Point) -> float:
        """Return the user's rate, or the inverse of the curvature that a batch should have."""
        if self.options.step_size:
            _, (cost,) = self.objective.sum_local(_total_cost)
            return self.options.step_size * self.objective.space.n_outputs / cost
        space, v = self.objective.space, np.ones(self.objective.space.size)
        for _ in range(5):
            v = point.hessian_times(v / space.norm(v))
        _, (rows,) = self.objective.sum_local(_total_steepness)
        return 1 / (
            (space.norm(v) + rows / self.batch) * (1 + (self.options.staleness or 0)) ** 0.5
        )


def _rows(partition: Partition) -> int:
    return partition.targets.size


def _shuffled(partition: Partition, seed: int, epoch: int, rounds: int) -> list[Array]:
    """Shuffle a partition's rows, and cut them into one share for each round."""
    rng = np.random.default_rng([seed, epoch, partition.number])
    return np.array_split(rng.permutation(partition.targets.size), rounds)


def _move(
    local: LinearLocalObjective,
    shares: RowCache[list[Array]],
    round_number: int,
    steps: _Steps,
    w: Array,
) -> Sum:
    """Take one round's steps, and return this partition's share of their averaged end.

    The penalty shrinks even the weights that the partition lacks. So the end is given as a vector
    to add and the factor on `w`, and then comes the share itself.
    """
    order, moved = local.recall(shares)[round_number], w.copy()
    local.minibatches(order, steps.batch, steps.rate, steps.ridge, steps.free, steps.rows, moved)
    share = local.rows / steps.rows
    kept = (1 + steps.rate * steps.ridge) ** -math.ceil(order.size / steps.batch)
    return Sum(share * (moved - kept * w), np.array([share * kept, share]))


def _total_steepness(local: LinearLocalObjective) -> Sum:
    return Sum(scalars=np.array([local.steepest_rows().sum()]))


def _total_cost(local: LinearLocalObjective) -> Sum:
    return Sum(scalars=np.array([local.total_cost]))
