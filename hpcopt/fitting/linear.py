"""Fitting a linear model: data, partitions, objective, solver, model."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.fitting.checkpoint import Checkpoint
from hpcopt.fitting.held_out import Referee
from hpcopt.fitting.labelling import Labelling
from hpcopt.fitting.problem import Problem
from hpcopt.fitting.setup import Setup
from hpcopt.fitting.standard_errors import require_standard_errors, with_standard_errors
from hpcopt.kernels.jit import clock
from hpcopt.models.linear import LinearModel
from hpcopt.objectives.protocols import Objective
from hpcopt.parallel.communicator import Counters
from hpcopt.parallel.threads import Team
from hpcopt.solvers.driver import Driver, Outcome, Progress, Watch
from hpcopt.solvers.settings import Settings
from hpcopt.solvers.stopping import StopReason, StopRules
from hpcopt.spark.dataset import AnyDataset


class Fit(NamedTuple):
    model: Any
    progress: Progress
    reason: StopReason
    settings: Settings  # with `auto` resolved


def fit_linear(
    data: AnyDataset,
    team: Team,
    problem: Problem,
    labelling: Labelling,
    settings: Settings,
    rules: StopRules,
    watch: Watch = Watch(),  # noqa: B008
    init: LinearModel | None = None,
    checkpoint: Checkpoint | None = None,
    referee: Referee | None = None,
    standard_errors: bool = False,
) -> Fit:
    """Consumes the data's blocks. The clock and the counters start here, before any packing."""
    start, shape = clock(), data.shape
    if checkpoint:
        size = {"rows": shape.rows, "features": shape.features, "nonzeros": shape.nonzeros}
        checkpoint.require(size | {"labels": labelling.classes})
    team.comm.counters = Counters()
    if referee and referee.patience and settings.solver == "auto" and problem.loss != "hinge":
        settings = replace(settings, solver="lbfgs")  # Its short steps give more to choose from.
    setup = Setup(data, team, problem, labelling, settings, checkpoint)
    objective, settings = setup.objective(), setup.settings
    setup.announce()
    if standard_errors:
        require_standard_errors(setup)
    if referee:
        watch = referee.watching(watch, lambda point: setup.models(point.w)[0])
    first = setup.weights_of(init) if init else None
    driver = Driver(objective, settings, rules, lambda: clock() - start)
    outcome = solve(driver, first, watch, checkpoint, data.name)
    point, progress, stop = referee.choose(outcome) if referee else outcome
    record = problem.as_settings() | asdict(settings) | asdict(rules)
    record |= {"objective": progress.objective, "gap_bound": progress.gap_bound}
    model = replace(setup.models(point.w)[0], settings=record)
    if standard_errors and stop not in (StopReason.SIGNAL, StopReason.INTERRUPTED):
        model = with_standard_errors(model, setup, point)
    return Fit(model, progress, stop, settings)


def solve(
    driver: Driver, w: np.ndarray | None, watch: Watch, checkpoint: Checkpoint | None, source: str
) -> Outcome:
    """From the checkpoint if there is one, else from `w`, else from zero."""
    objective: Objective = driver.objective
    snapshot, space = None, objective.space
    if checkpoint:
        snapshot = checkpoint.attach(objective, driver.settings)
        watch = replace(watch, keeper=checkpoint)
    try:
        if snapshot:
            return driver.resume(snapshot, watch)
        if w is None:
            return driver.start(space.zeros(), watch)
        return driver.start(w, watch, space.norm(objective.at(space.zeros()).gradient))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
