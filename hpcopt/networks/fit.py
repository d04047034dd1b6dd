"""A network is fitted here. To the driver and the solvers, it is one more objective."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpcopt.backends.interface import Dataset
from hpcopt.io.shape import Shape
from hpcopt.networks.batches import BatchOptions
from hpcopt.networks.inputs import Inputs
from hpcopt.networks.memory import solve_bytes
from hpcopt.networks.model import NetworkModel
from hpcopt.networks.objective import NetworkObjective
from hpcopt.networks.preconditioner import FirstLayer
from hpcopt.networks.problem import NetworkProblem
from hpcopt.networks.space import network_space
from hpcopt.networks.tasks import Architecture
from hpcopt.optimize.driver import Driver
from hpcopt.optimize.methods.mixed_lbfgs import RUN_LENGTH
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.protocols import Point
from hpcopt.optimize.registry import SOLVERS
from hpcopt.optimize.solve import Fit, SolveContext, record_of, solve, start_measuring
from hpcopt.optimize.stopping import StopRules
from hpcopt.supervised.label_map import LabelMap
from hpcopt.supervised.scaling import Scaling

Array = np.ndarray
log = logging.getLogger(__name__)
DEFAULT_TOL = 1e-4
DEFAULT_STEPS = 1024
_LARGE = 1 << 25  # multiplications in a pass; with fewer, float32 has nothing to save

# A model's `settings` has the same keys in every family that `train` fits.
_LINEAR_SETTINGS = {"l1_ratio": 0.0, "intercept": False} | dict.fromkeys(
    ["bias", "multiclass", "lower", "upper", "epsilon"]
)


def fit_network(
    data: Dataset,
    problem: NetworkProblem,
    options: SolverOptions = SolverOptions(),
    rules: StopRules = StopRules(),
    context: SolveContext = SolveContext(),
    *,
    label_map: LabelMap | None = None,
    may_shard: bool = False,
    require_memory: Callable[[float], float] | None = None,
) -> Fit[NetworkModel]:
    """Fit a network to the rows that a back end has read. The data set is used up.

    With `may_shard`, each rank gets only its range of a wide first layer.
    `require_memory` is told what the solve will add, and returns the estimate of the peak.
    """
    label_map = label_map or LabelMap.of(problem, data)
    context.require(label_map.identity(data.shape))
    seconds = start_measuring(data.workers.comm)

    options = _choose_options(options, problem, data.shape, context)
    solver = SOLVERS[options.solver]
    log.info("solver: %s", solver.describe(options))

    scaling = Scaling(data, may_shard=True)
    widest = max(*problem.hidden, label_map.outputs)
    packing = BatchOptions(label_map, n_outputs=widest, float32=options.float32)
    scaled = scaling.applied_to(data) if problem.standardize else data
    packed = scaled.pack(packing, may_shard=True)

    sizes = (packed.columns.width, *problem.hidden, label_map.outputs)
    network = Architecture(sizes, problem.activation, problem.output)
    space = network_space(data.workers, network, packed)
    inputs = Inputs.of(space, scaling, problem.standardize)
    objective = NetworkObjective(
        packed.partitions(space),
        network.with_inputs(packed.columns.ids.size),
        problem.penalty,
        FirstLayer(space, inputs.means, inverses=inputs.scales**-2),
    )
    facts = {}
    if require_memory:
        facts["estimated_rss_bytes"] = require_memory(solve_bytes(objective, options))

    def model_at(point: Point) -> NetworkModel:
        ids, layers = inputs.to_layers(point.w)
        return NetworkModel(
            loss=problem.loss,
            ids=ids,
            layers=layers,
            activation=problem.activation,
            labels=label_map.classes,
            index_base=data.shape.index_base,
            features=data.shape.features,
            encoding=data.encoding,
            ranges=space.ranges,
        )

    driver = Driver(objective, solver, options, _with_defaults(rules, options), seconds)
    cold = inputs.random_start(options.seed)
    warm = inputs.to_vector(context.init) if context.init else None
    point, progress, reason = solve(
        driver, context, cold=cold, warm=warm, model_at=model_at, source=data.name
    )
    settings = _LINEAR_SETTINGS | problem.as_settings() | record_of(driver, progress)
    model = replace(model_at(point), settings=settings)
    return Fit(model if may_shard else model.whole(), progress, reason, solver, options, facts)


def _choose_options(
    options: SolverOptions, problem: NetworkProblem, shape: Shape, context: SolveContext
) -> SolverOptions:
    """Fill in what the user has left to `auto`."""
    hidden = problem.hidden
    work = shape.nonzeros * hidden[0] + shape.rows * int(np.dot(hidden[:-1], hidden[1:]))
    float32_pays = work >= _LARGE and options.preconditioner != "none"
    solver = options.solver
    if solver == "auto":
        stops_early = context.early_stopping and context.early_stopping.patience
        solver = "mixed-lbfgs" if float32_pays and not stops_early else "lbfgs"
    # PELS saves iterations, but an expansion costs several gradients, so Wolfe is faster.
    search = "wolfe" if options.line_search == "auto" else options.line_search
    float32 = float32_pays and SOLVERS[solver].float32
    return replace(options, solver=solver, line_search=search, float32=float32)


def _with_defaults(rules: StopRules, options: SolverOptions) -> StopRules:
    """Fill in the stop rules. A network has no proof, so it stops by gradient or by steps."""
    steps_in_iteration = RUN_LENGTH if options.solver == "mixed-lbfgs" else 1
    return replace(
        rules,
        tol=DEFAULT_TOL if rules.tol is None else rules.tol,
        max_iter=DEFAULT_STEPS // steps_in_iteration if rules.max_iter is None else rules.max_iter,
    )
