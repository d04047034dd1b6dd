"""Fitting a multilayer perceptron. To the driver and the directions, it is one more objective."""

from __future__ import annotations

import logging
import math
from dataclasses import replace

import numpy as np

from hpcopt.data.batches import BatchRecipe
from hpcopt.data.columns import ColumnIndex
from hpcopt.errors import InputError
from hpcopt.fitting.labelling import Labelling
from hpcopt.fitting.placing import place
from hpcopt.fitting.problem import Problem
from hpcopt.fitting.scaling import Scaling
from hpcopt.fitting.solving import Course, Fit, begin, record_of, solve
from hpcopt.kernels.jit import clock
from hpcopt.models.network import NetworkModel
from hpcopt.objectives.network import NetworkObjective
from hpcopt.objectives.network_tasks import Architecture
from hpcopt.objectives.preconditioners import FirstLayer
from hpcopt.objectives.protocols import Point
from hpcopt.objectives.space import Space
from hpcopt.parallel.threads import Team
from hpcopt.solvers.driver import Driver
from hpcopt.solvers.mixed_lbfgs import RUN_LENGTH
from hpcopt.solvers.settings import Settings
from hpcopt.solvers.stopping import StopRules
from hpcopt.solvers.table import SOLVERS, describe
from hpcopt.spark.dataset import AnyDataset

Array = np.ndarray
log = logging.getLogger(__name__)
DEFAULT_TOL, DEFAULT_STEPS = 1e-4, 1024
_LARGE = 1 << 25  # multiplications in a pass; with fewer, float32 has nothing to save


def fit_network(
    data: AnyDataset,
    team: Team,
    problem: Problem,
    labelling: Labelling,
    settings: Settings,
    rules: StopRules,
    course: Course = Course(),  # noqa: B008
) -> Fit:
    """Consumes the data's blocks."""
    start = begin(data, labelling.classes, team, course.checkpoint)
    shape = data.shape
    hidden = problem.hidden
    work = shape.nonzeros * hidden[0] + shape.rows * int(np.dot(hidden[:-1], hidden[1:]))
    settings = _chosen(settings, work >= _LARGE, bool(course.referee and course.referee.patience))
    steps = DEFAULT_STEPS // RUN_LENGTH if settings.solver == "mixed-lbfgs" else DEFAULT_STEPS
    rules = replace(
        rules,
        tol=DEFAULT_TOL if rules.tol is None else rules.tol,
        max_iter=steps if rules.max_iter is None else rules.max_iter,
    )
    log.info("solver: %s", describe(settings))

    scaling = Scaling(data)
    recipe = BatchRecipe(labelling, max(*hidden, labelling.outputs), settings.float32)
    columns, partitions_in = place(
        data.changed(scaling) if problem.standardize else data, team, recipe, False
    )
    ids, output = columns.ids, "squared" if labelling.classes is None else "cross-entropy"
    output = "softmax-squared" if problem.squares_probabilities else output
    network = Architecture((ids.size, *hidden, labelling.outputs), problem.activation, output)
    # What the data was multiplied by; and the means and sizes of the inputs that this leaves.
    factors = scaling.factors(ids) if problem.standardize else np.ones(ids.size)
    means, sizes = scaling.means(ids) * factors, np.maximum(1, scaling.deviations(ids) * factors)
    means -= means.clip(-sizes, sizes)  # Centring small means too was faster, but predicted worse.
    partitions = partitions_in(Space(team, np.arange(network.size, dtype=np.uint32)))
    objective = NetworkObjective(
        partitions, network, problem.penalty, FirstLayer(means, sizes**-2, hidden[0])
    )

    def model_at(point: Point) -> NetworkModel:
        (weights, biases), *others = network.layers(point.w)
        layers = [(weights * factors[:, None], biases), *others]
        known = labelling.classes, shape.index_base, shape.features
        return NetworkModel(
            problem.loss, ids, layers, problem.activation, *known, {}, data.encoding
        )

    cold = _first_vector(network, settings.seed, means, sizes)
    warm = course.init and _vector_of(course.init, network, ids, factors)
    driver = Driver(objective, settings, rules, lambda: clock() - start)
    point, progress, stop = solve(driver, course, cold, warm, model_at, data.name)
    record = problem.as_settings() | record_of(settings, rules, progress)
    return Fit(replace(model_at(point), settings=record), progress, stop, settings)


def _chosen(settings: Settings, is_large: bool, stops_early: bool) -> Settings:
    """PELS saves iterations, but an expansion costs several gradients, so Wolfe is faster."""
    may_round = is_large and settings.preconditioner != "none"
    solver = settings.solver
    if solver == "auto":
        solver = "mixed-lbfgs" if may_round and not stops_early else "lbfgs"
    search = "wolfe" if settings.line_search == "auto" else settings.line_search
    return replace(
        settings, solver=solver, line_search=search, float32=may_round and SOLVERS[solver].float32
    )


def _first_vector(network: Architecture, seed: int, means: Array, sizes: Array) -> Array:
    """Glorot's, as if no input had a mean or a deviation above 1."""
    w = np.random.default_rng(seed).uniform(-1, 1, network.size)
    for level, (weights, biases) in enumerate(network.layers(w)):
        gain = 2 if network.activation == "sigmoid" and level else 1
        weights *= (bound := gain * math.sqrt(6 / sum(weights.shape)))
        biases *= bound
        if level == 0:
            weights /= sizes[:, None]
            biases -= means @ weights
    return w


def _vector_of(model: NetworkModel, network: Architecture, ids: Array, factors: Array) -> Array:
    theirs = tuple(biases.size for _, biases in model.layers), model.activation
    if theirs != (network.sizes[1:], network.activation):
        raise InputError(
            f"the model to start from has the layers {theirs[0]} of {theirs[1]}, which differ."
        )
    (weights, biases), *others = model.layers
    first = np.pad(weights, [(0, 1), (0, 0)])[ColumnIndex(model.ids).find(ids)]
    first /= np.where(factors > 0, factors, np.inf)[:, None]
    return np.concatenate([part.ravel() for layer in ((first, biases), *others) for part in layer])
