"""The method of multipliers solves losses with corners where coordinate descent is slow.

    w = argmin of penalty(w) + sum of cost * rounded_hinge(y * margin - dual / (sharpness * cost))

That is a proximal step on the dual, whose new duals are the slopes at the minimum. Newton's method
finds the minimum however the features are scaled.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hpcopt.backends.partitions import Partitions
from hpcopt.linear.objective import tasks
from hpcopt.linear.objective.duality import dual_value
from hpcopt.linear.objective.local import PartitionedLinearObjective
from hpcopt.linear.objective.smooth import LinearObjective, LinearPoint
from hpcopt.matrices.partition import Partition
from hpcopt.optimize.method import MethodContext
from hpcopt.optimize.methods.descent import Descent
from hpcopt.optimize.methods.newton import Newton
from hpcopt.optimize.protocols import Point
from hpcopt.optimize.state import checkpointed
from hpcopt.optimize.stopping import Stalled
from hpcopt.parallel.tasks import PerPartition, Sum

_BLUNTEST, _GROWTH, _SHARPEST = 0.5, 3.0, 1e6
_NEWTON_STEPS = 12


@checkpointed
@dataclass(frozen=True)
class MultipliersState:
    """This is the state of the method of multipliers between two iterations."""

    point: Point
    sharpness: float = _BLUNTEST
    duals: PerPartition | None = None
    lower_bound: float = 0.0


def _unit(objective: LinearObjective) -> float:
    """Return the size of a typical error, in which sharpness is measured. A class's is 1."""
    if objective.loss.classifies:
        return 1.0
    _, (costs, sums, squares) = objective.partitions.sum(_target_moments)
    mean = 0.0 if objective.free is None else sums / costs
    return float(max(squares / costs - mean * mean, 1e-12 * squares / costs) ** 0.5) or 1.0


def _target_moments(partition: Partition) -> Sum:
    costs, targets = partition.costs, partition.targets
    return Sum(scalars=np.array([costs.sum(), costs @ targets, costs @ np.square(targets)]))


def _damping(objective: LinearObjective, unit: float) -> float:
    """Return a curvature for the intercepts, to which the loss may give none.

    It is no more than the penalty that the weights would pay to stand in for them.
    """
    _, (costs, squares) = objective.sweep(tasks.costs_and_squares)
    mean_cost = costs / (objective.shape.rows * objective.space.n_outputs)
    return float(min(0.01 * mean_cost / unit, objective.ridge * costs / (squares or 1e-300)))


class Multipliers:
    """An iteration minimises one rounded hinge, and then sharpens it."""

    def __init__(self, context: MethodContext[PartitionedLinearObjective]) -> None:
        self.context, self.objective = context, context.objective
        self.unit, self.free_curvature = _unit(self.objective), 0.0
        if self.objective.free is not None:
            self.free_curvature = _damping(self.objective, self.unit)

    def start(self, point: Point) -> MultipliersState:
        return MultipliersState(point)

    def step(self, state: MultipliersState) -> MultipliersState:
        objective, sharpness = self.objective, state.sharpness if state.duals else _BLUNTEST
        rounded = self._rounded(state.duals, sharpness / self.unit)
        enough = 0.01 * (state.point.value - state.lower_bound)
        point, is_solved = self._minimum(rounded, state.point.w, enough)
        rows = point.at_best_intercepts()[2]
        objective.passes += rounded.passes
        duals, own = PerPartition(), rounded.partitions.own
        duals.update({part.number: -rows.on(part).slopes for part in own})
        lower_bound = max(state.lower_bound, dual_value(objective, duals))
        if is_solved:
            sharpness = min(_GROWTH * sharpness, _SHARPEST)
        elif state.duals:
            duals = state.duals
        else:
            duals = PerPartition({part.number: np.zeros(part.costs.size) for part in own})
        # On separable data, a margin that rounding leaves short of 1 outweighs the whole penalty.
        best = min(objective.at(point.w), objective.at((1 + 1e-9) * point.w), key=lambda p: p.value)
        return MultipliersState(best, sharpness, duals, lower_bound)

    def _rounded(self, duals: PerPartition | None, sharpness: float) -> LinearObjective:
        """Return the objective whose hinge is rounded off, and shifted in each row by its dual."""
        whole, own = self.objective, self.objective.partitions.own
        if duals:
            shifts = (duals[p.number] / (sharpness * p.costs.clip(1e-300)) for p in own)
            own = [replace(p, targets=p.targets + s) for p, s in zip(own, shifts, strict=True)]
        partitions = Partitions(own, whole.partitions.count, whole.space)
        rounded = LinearObjective(
            partitions, whole.loss.rounded(sharpness), whole.ridge, whole.shape, whole.free
        )
        rounded.free_curvature = self.free_curvature
        return rounded

    def _minimum(
        self, rounded: LinearObjective, w: np.ndarray, enough: float
    ) -> tuple[LinearPoint, bool]:
        """Take Newton steps, and say whether they came within `enough` of the least value.

        A point that rounding keeps from improving counts as near enough.
        """
        context = MethodContext(rounded, self.context.options, self.context.target)
        method, is_solved = Descent(context, Newton(context, np.float64)), True
        state = method.start(rounded.at(w))
        with suppress(Stalled):
            for _ in range(_NEWTON_STEPS):
                state = method.step(state)
                if context.space.norm(state.point.gradient) <= math.sqrt(
                    2 * rounded.ridge * enough
                ):
                    break
            else:
                is_solved = False
        assert isinstance(state.point, LinearPoint)
        return state.point, is_solved
