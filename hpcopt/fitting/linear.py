"""Fitting a linear model: data, partitions, objective, solver, model."""

from __future__ import annotations

import logging
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from hpcopt.data.columns import ColumnIndex
from hpcopt.data.dataset import Dataset
from hpcopt.data.partition import pack
from hpcopt.errors import InputError
from hpcopt.fitting import auto
from hpcopt.fitting.checkpoint import Checkpoint
from hpcopt.fitting.problem import Labelling, Problem
from hpcopt.kernels.jit import clock
from hpcopt.models.linear import LinearModel
from hpcopt.objectives.linear import LinearObjective
from hpcopt.objectives.losses import LOSSES
from hpcopt.objectives.partitions import Partitions
from hpcopt.objectives.space import space_for
from hpcopt.parallel.communicator import Counters
from hpcopt.parallel.threads import Team
from hpcopt.solvers.driver import Driver, Progress, Watch
from hpcopt.solvers.settings import Settings
from hpcopt.solvers.stopping import StopReason, StopRules
from hpcopt.solvers.table import SOLVERS

log = logging.getLogger(__name__)


class Fit(NamedTuple):
    model: LinearModel
    progress: Progress
    reason: StopReason
    settings: Settings  # with `auto` resolved


def fit_linear(
    data: Dataset,
    team: Team,
    problem: Problem,
    labelling: Labelling,
    settings: Settings,
    rules: StopRules,
    watch: Watch = Watch(),  # noqa: B008
    init: LinearModel | None = None,
    checkpoint: Checkpoint | None = None,
) -> Fit:
    """Consumes the data's blocks. The clock and the counters start here, before any packing."""
    start, shape = clock(), data.shape
    if checkpoint:
        size = {"rows": shape.rows, "features": shape.features, "nonzeros": shape.nonzeros}
        checkpoint.require(size | {"labels": labelling.classes})
    team.comm.counters = Counters()
    objective = build_objective(data, team, problem, labelling, auto.uses_float32(settings, shape))
    space, snapshot = objective.space, None
    settings, reason = auto.resolve(settings, shape, space.width)
    if checkpoint:
        counters = replace(team.comm.counters)
        settings, snapshot = checkpoint.attach(objective, settings)
        team.comm.counters, watch = counters, replace(watch, keeper=checkpoint)
    log.info(
        "solver: %s%s",
        describe(settings),
        f", chosen because {reason}" * bool(reason and not snapshot),
    )

    driver = Driver(objective, settings, rules, lambda: clock() - start)
    try:
        if snapshot:
            point, progress, stop = driver.resume(snapshot, watch)
        elif init:
            sign = -1 if labelling.classes and init.labels == labelling.classes[::-1] else 1
            w = sign * np.append(init.weights[0], 0.0)[ColumnIndex(init.ids).find(space.ids)]
            cold_norm = space.norm(objective.at(space.zeros()).gradient)
            point, progress, stop = driver.start(w, watch, cold_norm)
        else:
            point, progress, stop = driver.start(space.zeros(), watch)
    except InputError as error:
        raise InputError(f"{data.name}: {error}") from None

    record = problem.as_settings() | asdict(settings) | asdict(rules)
    record |= {"objective": progress.objective, "gap_bound": progress.gap_bound}
    model = LinearModel(
        problem.loss,
        space.whole(space.ids),
        space.whole(point.w)[None],
        np.zeros(1),
        labelling.classes,
        shape.index_base,
        shape.features,
        record,
        data.encoding,
    )
    return Fit(model, progress, stop, settings)


def build_objective(
    data: Dataset, team: Team, problem: Problem, labelling: Labelling, float32: bool
) -> LinearObjective:
    with np.errstate(over="ignore"):  # The solver notices values beyond float32, and does without.
        packed = pack(data, team, labelling, float32)
    partitions = Partitions(packed.partitions, packed.count, space_for(team, packed.columns))
    return LinearObjective(partitions, LOSSES[problem.loss], problem.ridge, data.shape)


def describe(settings: Settings) -> str:
    search = {"pels": " with PELS", "wolfe": " with a Wolfe search"}[settings.line_search]
    return settings.solver + search * SOLVERS[settings.solver].line_search
