"""Consensus ADMM gives each partition p its own weights w_p, and draws them to a consensus z.

With multipliers y_p, one round is (Boyd et al. 2011, section 7.1)

    w_p = argmin of L_p(w) + y_p.w + rho / 2 * |w - z|^2
    v_p = z + 1.6 (w_p - z)
    z = sum of (rho v_p + y_p) / (ridge + rho P)
    y_p += rho (v_p - z)

where v_p is over-relaxed, and P counts the partitions that hold a column. The three rules for rho
are those of Mahajan et al., section 4.4.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcopt.optimize.distributed.local_model import LocalModel, minimise_locally
from hpcopt.optimize.distributed.protocols import LocalObjective, PartitionedObjective, Position
from hpcopt.optimize.method import MethodContext
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.protocols import Point
from hpcopt.optimize.state import checkpointed
from hpcopt.parallel.tasks import PerPartition, Sum

Array = np.ndarray

RULES = ["adaptive", "analytic", "search"]
ROUNDS_PER_ITERATION = 5  # The method has no use for the gradient, which the proof needs.
_LOCAL_STEPS = 10
_RELAXATION = 1.6
_IMBALANCE = 3.0  # the ratio of the residuals beyond which rho adapts
_ADAPTING_ITERATIONS = 40  # The theory wants rho to settle in the end.
_SEARCH_FACTORS = (0.01, 0.1, 1.0, 10.0)
_POWER_ITERATIONS = 8


@checkpointed
@dataclass(frozen=True)
class AdmmState:
    """ADMM's state is the consensus, with every partition's weights and multipliers."""

    point: Point  # the consensus
    rho: float
    iteration: int = 0
    own: PerPartition | None = None  # each partition's weights and multipliers


class Admm:
    """An iteration of ADMM is several rounds, and then one evaluation at the consensus."""

    def __init__(self, context: MethodContext[PartitionedObjective]) -> None:
        self.objective, self.options = context.objective, context.options

    def start(self, point: Point) -> AdmmState:
        return AdmmState(point, rho=math.nan)

    def step(self, state: AdmmState) -> AdmmState:
        """Take one iteration. The first also chooses rho."""
        if state.iteration == 0:
            state = replace(state, rho=self._analytic_rho(state.point))
            if self.options.rho == "search":  # Ten rounds with each; go on with the best.
                starts = (replace(state, rho=state.rho * factor) for factor in _SEARCH_FACTORS)
                trials = (self._iterate(self._iterate(start)) for start in starts)
                return min(trials, key=lambda trial: trial.point.value)
        return self._iterate(state)

    def _iterate(self, state: AdmmState) -> AdmmState:
        """Run an iteration's rounds, and then adapt rho if the rule says so."""
        objective, holders = self.objective, self.objective.partitions.holders
        z, rho = state.point.w, state.rho
        own = state.own or PerPartition()
        if state.own is None:
            objective.sum_local(_initialise, own, objective.position(state.point), holders)

        first_round = state.iteration * ROUNDS_PER_ITERATION
        for round_ in range(first_round, first_round + ROUNDS_PER_ITERATION):
            total, _ = objective.sum_local(_update_weights, own, z, rho, self.options, round_)
            old_z = z
            z = total / (objective.ridges() + rho * holders)
            _, squares = objective.sum_local(_update_multipliers, own, old_z, z, rho)

        if self.options.rho == "adaptive" and state.iteration < _ADAPTING_ITERATIONS:
            # Balance the squared residuals, each relative to its own scale, without dividing.
            primal_residual, primal_scale, dual_scale = squares
            dual_residual = rho * rho * objective.space.dot(holders * (z - old_z), z - old_z)
            primal, dual = primal_residual * dual_scale, dual_residual * primal_scale
            if primal > _IMBALANCE**2 * dual:
                rho *= 2
            elif dual > _IMBALANCE**2 * primal:
                rho *= 0.5
        return AdmmState(objective.at(z), rho, iteration=state.iteration + 1, own=own)

    def _analytic_rho(self, point: Point) -> float:
        """Return the geometric mean of a partition's extreme curvatures (Deng and Yin 2012)."""
        objective, count = self.objective, self.objective.partitions.count
        least = objective.ridge / count
        _, (greatest,) = objective.sum_local(_greatest_curvature, objective.position(point), least)
        return math.sqrt(least * greatest / count)


def _greatest_curvature(local: LocalObjective, point: Position, ridge: float) -> Sum:
    """Estimate the largest eigenvalue of the partition's Hessian, by power iteration."""
    hessian_times = local.curvature_at(point, ridge).hessian_times
    v = np.ones(local.space.size)
    eigenvalue = ridge
    if v.size > 0:
        for _ in range(_POWER_ITERATIONS):
            v = hessian_times(v / np.linalg.norm(v))
            eigenvalue = float(np.linalg.norm(v))
    return Sum(scalars=np.array([eigenvalue]))


def _initialise(
    local: LocalObjective, own: PerPartition, point: Position, holders: Array | int
) -> Sum:
    """Start from the point, with the multipliers that would be right if it were the optimum."""
    multipliers = point.gradient / holders - local.objective(0.0).at(point.w).gradient
    own[local.number] = np.array([point.w, multipliers])
    return Sum()


def _update_weights(
    local: LocalObjective,
    own: PerPartition,
    z: Array,
    rho: float,
    options: SolverOptions,
    round_: int,
) -> Sum:
    """Minimise the partition's augmented Lagrangian, and return its term of the next consensus."""
    w, multipliers = own[local.number]
    model = LocalModel(local.objective(rho).at(w), multipliers - rho * z, exact=1.0)
    w += minimise_locally(local, model, options, options.local_steps or _LOCAL_STEPS, round_)
    return Sum(rho * _relaxed(w, z) + multipliers)


def _update_multipliers(
    local: LocalObjective, own: PerPartition, old_z: Array, z: Array, rho: float
) -> Sum:
    """Update the multipliers, and return the squared norms by which rho adapts."""
    w, multipliers = own[local.number]
    multipliers += rho * (_relaxed(w, old_z) - z)
    return Sum(scalars=np.array([(w - z) @ (w - z), w @ w, multipliers @ multipliers]))


def _relaxed(w: Array, z: Array) -> Array:
    return z + _RELAXATION * (w - z)
