"""CoCoA+ runs dual coordinate ascent on each of K partitions, and adds the changes (Ma et al.).

    w = w + sum over the partitions k of X_k.T @ (change of duals_k) / ridge

Each partition multiplies its problem's curvature by K, which makes adding safe but slow. Nesterov's
momentum on the duals, dropped whenever it overshoots, wins much of that back.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcopt.linear.objective.duality import dual_value
from hpcopt.linear.objective.local import LinearLocalObjective, PartitionedLinearObjective
from hpcopt.linear.objective.smooth import LinearPoint
from hpcopt.optimize.method import MethodContext
from hpcopt.optimize.protocols import Point
from hpcopt.optimize.state import checkpointed
from hpcopt.parallel.space import Vector
from hpcopt.parallel.tasks import PerPartition, Sum

Array = np.ndarray

ROUNDS_PER_ITERATION = 5  # The method has no use for the gradient, which the proof needs.


@checkpointed
@dataclass(frozen=True)
class CocoaState:
    """This is the state of CoCoA between two iterations."""

    point: Point  # w = X.T @ duals / ridge
    iteration: int = 0
    duals: PerPartition | None = None  # the latest, and the ones before
    earlier: Vector | None = None  # the w of the ones before
    streak: int = 0  # rounds since the momentum was dropped
    lower_bound: float = 0.0


class Cocoa:
    """An iteration of CoCoA is a few rounds of local ascent, and then a lower bound."""

    def __init__(self, context: MethodContext[PartitionedLinearObjective]) -> None:
        self.objective, self.options = context.objective, context.options
        self.gap = context.target.gap

    def start(self, point: Point) -> CocoaState:
        return CocoaState(point)

    def step(self, state: CocoaState) -> CocoaState:
        objective, ridge = self.objective, self.objective.ridge
        duals, w, earlier, streak = state.duals, state.point.w, state.earlier, state.streak
        if duals is None or earlier is None:
            duals, streak = PerPartition(), 0
            is_cold = objective.space.norm(w) == 0
            total, _ = objective.sum_local(_begin, duals, None if is_cold else state.point)
            w = earlier = w if is_cold else total / ridge + (w - objective.penalised(w))
        elif objective.free is not None:
            shift = self._recentring(duals)
            w, earlier = w + shift, earlier + shift
        epochs, gain = self.options.local_steps or 1, objective.partitions.count / ridge
        for round_number in range(ROUNDS_PER_ITERATION):
            momentum = streak / (streak + 3)
            seeds = (self.options.seed, state.iteration, round_number)
            ahead = w + momentum * (w - earlier)
            change, (agreement,) = objective.sum_local(
                _ascend, duals, ahead, momentum, gain, epochs, seeds
            )
            w, earlier = ahead + change / ridge, w
            streak = streak + 1 if agreement > 0 else 0
        latest = PerPartition({number: both[0] for number, both in duals.items()})
        point, bound = objective.at(w), dual_value(objective, latest, w)
        if point.value - bound <= 2 * (self.gap or 0.0) * point.value:
            bound = dual_value(objective, latest)  # The last word must not rest on a recurrence.
        lower_bound = max(state.lower_bound, bound)
        return CocoaState(point, state.iteration + 1, duals, earlier, streak, lower_bound)

    def _recentring(self, duals: PerPartition) -> Array:
        """Return the move of the centre about which a free intercept is penalised.

        The centre moves to where the intercept is.
        """
        shift = self.objective.space.zeros()
        free, (_, sums) = self.objective.free, self.objective.sum_local(_sums, duals)
        shift[free] = sums / self.objective.ridge
        return shift


def _begin(local: LinearLocalObjective, duals: PerPartition, point: LinearPoint | None) -> Sum:
    """Set the duals to those of `point`, or to zero, and return X.T @ duals."""
    first = local.duals_at(point) if point else np.zeros(local.rows)
    duals[local.number] = np.array([first, first])
    return Sum(local.transposed_times(first) if point else None)


def _sums(local: LinearLocalObjective, duals: PerPartition) -> Sum:
    return Sum(scalars=duals[local.number][0].reshape(-1, local.space.n_outputs).sum(axis=0))


def _ascend(
    local: LinearLocalObjective,
    duals: PerPartition,
    w: Array,
    momentum: float,
    gain: float,
    epochs: int,
    seeds: tuple[int, ...],
) -> Sum:
    """Run the local epochs. Return X.T @ the duals' change, and whether the momentum helped."""
    latest, before = duals[local.number]
    ahead = latest + momentum * (latest - before)
    new, v, rng = ahead.copy(), w.copy(), local.random(*seeds)
    for _ in range(epochs):
        local.dual_ascent(rng.permutation(local.rows), gain, new, v)
    duals[local.number] = np.array([new, latest])
    return Sum((v - w) / gain, np.array([(new - ahead) @ (new - latest)]))
