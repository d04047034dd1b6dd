"""Consensus ADMM (Boyd et al., section 7.1), over-relaxed, with three ways to choose rho."""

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
_IMBALANCE, _ADAPTING_ITERATIONS = 3.0, 40  # The theory wants rho to settle in the end.
_SEARCH_FACTORS = (0.01, 0.1, 1.0, 10.0)


@checkpointed
@dataclass(frozen=True)
class AdmmState:
    point: Point  # the consensus
    rho: float
    iteration: int = 0
    own: PerPartition | None = None  # each partition's weights and multipliers


class Admm:
    def __init__(self, context: MethodContext[PartitionedObjective]) -> None:
        self.objective, self.options = context.objective, context.options

    def start(self, point: Point) -> AdmmState:
        return AdmmState(point, math.nan)

    def step(self, state: AdmmState) -> AdmmState:
        if state.iteration == 0:
            state = replace(state, rho=self._analytic_rho(state.point))
            if self.options.rho == "search":  # Ten rounds with each; go on with the best.
                starts = (replace(state, rho=state.rho * factor) for factor in _SEARCH_FACTORS)
                trials = (self._iterate(self._iterate(start)) for start in starts)
                return min(trials, key=lambda trial: trial.point.value)
        return self._iterate(state)

    def _iterate(self, state: AdmmState) -> AdmmState:
        objective, z, rho = self.objective, state.point.w, state.rho
        own, holders = state.own or PerPartition(), objective.partitions.holders
        if state.own is None:
            objective.sum_local(_begin, own, objective.position(state.point), holders)
        for turn in range(ROUNDS_PER_ITERATION):
            round_ = state.iteration * ROUNDS_PER_ITERATION + turn
            total, _ = objective.sum_local(_solve, own, z, rho, self.options, round_)
            z, before = total / (objective.ridges() + rho * holders), z
            _, (apart, weights, multipliers) = objective.sum_local(_update, own, before, z, rho)
        if self.options.rho == "adaptive" and state.iteration < _ADAPTING_ITERATIONS:
            # Balance the two residuals, each relative to its own scale.
            moved = rho * rho * objective.space.dot(holders * (z - before), z - before)
            primal, dual = apart * multipliers, moved * weights
            rho *= (
                2 if primal > _IMBALANCE**2 * dual else 0.5 if dual > _IMBALANCE**2 * primal else 1
            )
        return AdmmState(objective.at(z), rho, state.iteration + 1, own)

    def _analytic_rho(self, point: Point) -> float:
        """The geometric mean of a partition's least and greatest curvature (Deng and Yin)."""
        objective, count = self.objective, self.objective.partitions.count
        least = objective.ridge / count
        _, (greatest,) = objective.sum_local(_greatest_curvature, objective.position(point), least)
        return math.sqrt(least * greatest / count)


def _greatest_curvature(local: LocalObjective, point: Position, ridge: float) -> Sum:
    hessian = local.curvature_at(point, ridge).hessian_times
    v, size = np.ones(local.space.size), ridge
    for _ in range(8 * (v.size > 0)):
        v = hessian(v / np.linalg.norm(v))
        size = float(np.linalg.norm(v))
    return Sum(scalars=np.array([size]))


def _begin(local: LocalObjective, own: PerPartition, point: Position, holders: Array | int) -> Sum:
    """Multipliers that would be right if the point were the optimum."""
    own[local.number] = np.array(
        [point.w, point.gradient / holders - local.objective(0.0).at(point.w).gradient]
    )
    return Sum()


def _solve(
    local: LocalObjective,
    own: PerPartition,
    z: Array,
    rho: float,
    options: SolverOptions,
    round_: int,
) -> Sum:
    w, multipliers = own[local.number]
    model = LocalModel(local.objective(rho).at(w), multipliers - rho * z, exact=1.0)
    w += minimise_locally(local, model, options, options.local_steps or _LOCAL_STEPS, round_)
    return Sum(rho * _relaxed(w, z) + multipliers)


def _update(local: LocalObjective, own: PerPartition, before: Array, z: Array, rho: float) -> Sum:
    w, multipliers = own[local.number]
    multipliers += rho * (_relaxed(w, before) - z)
    return Sum(scalars=np.array([(w - z) @ (w - z), w @ w, multipliers @ multipliers]))


def _relaxed(w: Array, z: Array) -> Array:
    return z + _RELAXATION * (w - z)
