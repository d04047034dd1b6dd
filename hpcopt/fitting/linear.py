"""Fitting a linear model: data, partitions, objective, solver, model."""

from __future__ import annotations

import logging
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from hpcopt.data.columns import ColumnIndex
from hpcopt.data.dataset import Dataset
from hpcopt.data.partition import Packed, pack
from hpcopt.data.shape import Shape
from hpcopt.errors import InputError
from hpcopt.fitting import auto
from hpcopt.fitting.checkpoint import Checkpoint
from hpcopt.fitting.problem import Labelling, Problem
from hpcopt.kernels.jit import clock
from hpcopt.models.linear import LinearModel
from hpcopt.objectives.linear import LinearObjective
from hpcopt.objectives.losses import LOSSES
from hpcopt.objectives.partitions import Partitions
from hpcopt.objectives.space import Holding, space_for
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
    settings, reason, snapshot = auto.before_packing(settings, shape), "", None
    if checkpoint:
        settings = checkpoint.earlier_choices(settings)
    packed = pack_for(settings, data, team, labelling)
    objective = objective_for(settings, packed, team, problem, shape)
    if settings.solver == "auto":
        settings, reason = auto.choose(settings, objective)
        passes, objective = objective.passes, objective_for(settings, packed, team, problem, shape)
        objective.passes = passes
    space = objective.space
    log.info("solver: %s%s", describe(settings), f", chosen because {reason}" * bool(reason))
    if SOLVERS[settings.solver].works_locally and not objective.partitions.look_alike():
        log.warning(
            f"the partitions' labels differ more than chance explains, which slows "
            f"{settings.solver}. If the rows are sorted, mix them with: hpcopt convert --shuffle"
        )
    if checkpoint:
        snapshot, watch = checkpoint.attach(objective, settings), replace(watch, keeper=checkpoint)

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


def pack_for(settings: Settings, data: Dataset, team: Team, labelling: Labelling) -> Packed:
    shard = _holding(settings) is not Holding.WHOLE
    with np.errstate(over="ignore"):  # The solver notices values beyond float32, and does without.
        return pack(data, team, labelling, settings.float32, auto.goes_by_row(settings), shard)


def objective_for(
    settings: Settings, packed: Packed, team: Team, problem: Problem, shape: Shape
) -> LinearObjective:
    space = space_for(team, packed.columns, _holding(settings))
    partitions = Partitions(packed.partitions, packed.count, space)
    return LinearObjective(partitions, LOSSES[problem.loss], problem.ridge, shape)


def describe(settings: Settings) -> str:
    search = {"pels": " with PELS", "wolfe": " with a Wolfe search"}[settings.line_search]
    return settings.solver + search * ("line_search" in SOLVERS[settings.solver].options)


def _holding(settings: Settings) -> Holding:
    return Holding.OWNED if settings.solver == "auto" else SOLVERS[settings.solver].holding
