"""This module fits a linear model. The command line, the estimators and Spark all come here."""

from __future__ import annotations

import logging
from dataclasses import replace

from hpcopt.backends.interface import Dataset, Packed
from hpcopt.backends.partitions import Partitions
from hpcopt.linear import auto
from hpcopt.linear.features import FeatureMap
from hpcopt.linear.model import LinearModel
from hpcopt.linear.objective.composite import Composite
from hpcopt.linear.objective.local import PartitionedLinearObjective
from hpcopt.linear.packing import PackingOptions
from hpcopt.linear.problem import LinearProblem
from hpcopt.linear.registry import LinearSolver, goes_by_row, sharding_for, solver_for
from hpcopt.linear.standard_errors import require_few_weights, with_standard_errors
from hpcopt.optimize.driver import Driver
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.protocols import Point
from hpcopt.optimize.solve import Fit, SolveContext, record_of, solve, start_measuring
from hpcopt.optimize.stopping import StopReason, StopRules
from hpcopt.parallel.space import Sharding
from hpcopt.supervised.label_map import LabelMap

log = logging.getLogger(__name__)


def fit_linear(
    data: Dataset,
    problem: LinearProblem,
    options: SolverOptions = SolverOptions(),
    rules: StopRules = StopRules(),
    context: SolveContext = SolveContext(),
    *,
    label_map: LabelMap | None = None,
    standard_errors: bool = False,
) -> Fit[LinearModel]:
    """Fit a linear model to the rows that a back end has read. The data set is used up."""
    label_map = label_map or LabelMap.of(problem, data)
    context.require(label_map.identity(data.shape))
    seconds = start_measuring(data.workers.comm)

    features = FeatureMap.of(data, problem, label_map)
    options = auto.before_packing(options, features, context)
    packed = pack(data, features, options)
    choice = auto.choose_solver(options, features, packed)

    objective = build_objective(packed, features, choice)
    space, solver = objective.space, solver_for(choice.options, problem)
    _announce(solver, choice, objective.partitions)
    if standard_errors:
        require_few_weights(space, data.name)

    def model_at(point: Point) -> LinearModel:
        return features.to_models(space, point.w)[0]

    driver = Driver(objective, solver, choice.options, rules, seconds)
    warm = features.to_vector(space, context.init) if context.init else None
    point, progress, reason = solve(
        driver, context, cold=space.zeros(), warm=warm, model_at=model_at, source=data.name
    )

    model = replace(model_at(point), settings=problem.as_settings() | record_of(driver, progress))
    if standard_errors and reason not in (StopReason.SIGNAL, StopReason.INTERRUPTED):
        model = with_standard_errors(model, features, point)
    return Fit(model, progress, reason, solver, choice.options)


def pack(data: Dataset, features: FeatureMap, options: SolverOptions) -> Packed:
    """Scale the rows, and lay them out for the solver's kernels."""
    packing = PackingOptions(
        targets_and_costs=features.label_map,
        n_outputs=features.label_map.n_outputs,
        constant=features.constant,
        float32=options.float32,
        by_row=goes_by_row(options),
        forced=features.forced,
    )
    if features.scaling:
        data = features.scaling.applied_to(data)
    return data.pack(packing, sharding_for(options, features.problem) is not Sharding.WHOLE)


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
    if not problem.is_nonsmooth:
        return smooth
    return Composite(smooth, penalty * problem.l1_ratio, *features.bounds(space))


def _announce(solver: LinearSolver, choice: auto.Choice, partitions: Partitions) -> None:
    because = f", chosen because {choice.reason}" if choice.reason else ""
    log.info("solver: %s%s", solver.describe(choice.options), because)
    if solver.works_locally and not partitions.look_alike():
        log.warning(
            "the partitions' labels differ more than chance explains, which slows "
            f"{choice.options.solver}. If the rows are sorted, mix them with: "
            "hpcopt convert --shuffle"
        )
