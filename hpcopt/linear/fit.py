"""This module fits a linear model. The command line, the estimators and Spark all come here."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hpcopt.backends.interface import Dataset, Packed
from hpcopt.backends.partitions import Partitions
from hpcopt.linear import auto
from hpcopt.linear.features import FeatureMap
from hpcopt.linear.losses.base import Loss
from hpcopt.linear.losses.squared import Squared
from hpcopt.linear.memory import solve_bytes
from hpcopt.linear.model import LinearModel
from hpcopt.linear.objective.composite import Composite
from hpcopt.linear.objective.local import PartitionedLinearObjective
from hpcopt.linear.packing import PackingOptions
from hpcopt.linear.problem import LinearProblem
from hpcopt.linear.registry import SOLVERS, LinearSolver, goes_by_row, sharding_for, solver_for
from hpcopt.linear.statistics.standard_errors import require_few_weights, with_standard_errors
from hpcopt.linear.statistics.summary import (
    deviations,
    goodness_of_fit,
    mean_intercepts,
    typical_curvature,
)
from hpcopt.optimize.driver import Driver
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.protocols import Point
from hpcopt.optimize.solve import Fit, SolveContext, record_of, solve, start_measuring
from hpcopt.optimize.stopping import StopReason, StopRules
from hpcopt.parallel.shares import Share
from hpcopt.parallel.space import Sharding
from hpcopt.supervised.label_map import LabelMap

log = logging.getLogger(__name__)
_INTERCEPT_DAMPING = 1e-3


def fit_linear(
    data: Dataset,
    problem: LinearProblem,
    options: SolverOptions = SolverOptions(),
    rules: StopRules = StopRules(),
    context: SolveContext = SolveContext(),
    *,
    label_map: LabelMap | None = None,
    standard_errors: bool = False,
    summarize: bool = False,
    may_shard: bool = False,
    require_memory: Callable[[float], float] | None = None,
) -> Fit[LinearModel]:
    """Fit a linear model to the rows that a back end has read. The data set is used up.

    With `summarize`, two more passes find the features' deviations and a regression's deviance.
    With `may_shard`, each rank gets only its range of a wide model's features.
    `require_memory` is told what the solve will add, and returns the estimate of the peak.
    """
    label_map = label_map or LabelMap.of(problem, data)
    context.require(label_map.identity(data.shape))
    seconds = start_measuring(data.workers.comm)

    features = FeatureMap.of(data, problem, label_map)
    choice = auto.by_rules(options, features, data, context)
    packed = pack(data, features, choice.options)
    choice = auto.by_network(choice, features, packed)

    objective = build_objective(packed, features, choice)
    space, solver = objective.space, solver_for(choice.options, problem)
    _announce(solver, choice, objective.partitions)
    facts: dict[str, Any] = {}
    if require_memory:
        facts["estimated_rss_bytes"] = require_memory(
            solve_bytes(objective.partitions, choice.options, features.shape)
        )
    if standard_errors:
        require_few_weights(space, data.name)

    def model_at(point: Point) -> LinearModel:
        return features.to_models(space, point.w)[0]

    driver = Driver(objective, solver, choice.options, rules, seconds)
    cold = cold_start(objective.partitions, features)
    warm = features.to_vector(space, context.init) if context.init else None
    point, progress, reason = solve(
        driver, context, cold=cold, warm=warm, model_at=model_at, source=data.name
    )

    model = model_at(point)
    model = replace(model, settings=model.settings | record_of(driver, progress))
    was_cut_off = reason in (StopReason.SIGNAL, StopReason.INTERRUPTED)
    if standard_errors and not was_cut_off:
        model = with_standard_errors(model.with_names(), features, point)
    if summarize and not was_cut_off:
        model = replace(model, deviations=deviations(objective.partitions, features))
        facts |= goodness_of_fit(objective.partitions, features, point.w)
    return Fit(
        model if may_shard else model.whole(), progress, reason, solver, choice.options, facts
    )


def pack(
    data: Dataset, features: FeatureMap, options: SolverOptions, shares_values: bool = False
) -> Packed:
    """Scale the rows, and lay them out for the solver's kernels."""
    packing = PackingOptions(
        targets_and_costs=features.label_map,
        n_outputs=features.label_map.n_outputs,
        constant=features.constant,
        float32=options.float32,
        by_row=goes_by_row(options),
        plain=options.solver in SOLVERS and SOLVERS[options.solver].reads_entries,
        shares_values=shares_values,
        forced=features.forced[Share.of(data.workers.comm).run(len(features.forced))],
    )
    may_shard = sharding_for(options, features.problem) is not Sharding.WHOLE
    return features.applied_to(data).pack(packing, may_shard)


def build_objective(
    packed: Packed, features: FeatureMap, choice: auto.Choice
) -> PartitionedLinearObjective | Composite:
    """Return the problem's objective on the packed rows, in the space that the solver wants."""
    space = packed.space(
        sharding_for(choice.options, features.problem), features.label_map.n_outputs
    )
    objective = penalised(packed.partitions(space), features, features.problem.penalty)
    objective.passes = choice.passes
    return objective


def penalised(
    partitions: Partitions, features: FeatureMap, penalty: float
) -> PartitionedLinearObjective | Composite:
    """Return the loss on these partitions, plus the problem's penalty times `penalty`."""
    problem, space = features.problem, partitions.space
    smooth = PartitionedLinearObjective(
        partitions,
        problem.loss_for(features.label_map),
        ridge=penalty * (1 - problem.l1_ratio),
        shape=features.shape,
        free=features.free_places(space),
    )
    if problem.intercept and _is_robust(smooth.loss):
        smooth.free_curvature = _INTERCEPT_DAMPING * typical_curvature(partitions, smooth.loss)
    if not problem.is_nonsmooth:
        return smooth
    return Composite(smooth, penalty * problem.l1_ratio, *features.bounds(space))


def cold_start(partitions: Partitions, features: FeatureMap) -> np.ndarray:
    """Return zero weights, with each intercept at the targets' mean where that matters.

    From an intercept of 0, a log link or a bounded slope is far from quadratic for large targets.
    """
    w, loss = partitions.space.zeros(), features.problem.pointwise_loss
    free = features.free_places(partitions.space)
    if free is not None and not loss.classifies and not isinstance(loss, Squared):
        intercepts = mean_intercepts(partitions, loss)
        w[free] = intercepts[: free.size]  # A rank holds all of them or none.
    return w


def _is_robust(loss: Loss) -> bool:
    """Return whether this is a smooth regression loss that may be straight for large errors."""
    is_other = loss.classifies or loss.is_piecewise_linear or isinstance(loss, Squared)
    return loss.link == "identity" and not is_other


def _announce(solver: LinearSolver, choice: auto.Choice, partitions: Partitions) -> None:
    because = f", chosen because {choice.reason}" if choice.reason else ""
    log.info("solver: %s%s", solver.describe(choice.options), because)
    if solver.works_locally and not partitions.look_alike():
        log.warning(
            "the partitions' labels differ more than chance explains, which slows "
            f"{choice.options.solver}. If the rows are sorted, mix them with: "
            "hpcopt convert --shuffle"
        )
