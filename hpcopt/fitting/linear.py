"""Fitting a linear model: data, partitions, objective, solver, model."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from hpcopt.data.dataset import Dataset
from hpcopt.errors import InputError
from hpcopt.fitting.checkpoint import Checkpoint
from hpcopt.fitting.labelling import Labelling
from hpcopt.fitting.problem import Problem
from hpcopt.fitting.setup import Setup
from hpcopt.fitting.standard_errors import require_standard_errors, with_standard_errors
from hpcopt.kernels.jit import clock
from hpcopt.models.linear import LinearModel
from hpcopt.objectives.protocols import Objective, Point
from hpcopt.parallel.communicator import Counters
from hpcopt.parallel.threads import Team
from hpcopt.solvers.driver import Driver, Outcome, Progress, Watch
from hpcopt.solvers.settings import Settings
from hpcopt.solvers.stopping import StopReason, StopRules

log = logging.getLogger(__name__)


class Fit(NamedTuple):
    model: Any
    progress: Progress
    reason: StopReason
    settings: Settings  # with `auto` resolved


class EarlyStopping:
    """Keeps the point whose model has the least error, and gives up after `patience` worse ones."""

    def __init__(self, error: Callable[[Any], float], patience: int) -> None:
        self.error, self.patience = error, patience
        self.least, self.waited = np.inf, 0
        self.best: tuple[Point, Progress] | None = None

    def watching(self, watch: Watch, model_at: Callable[[Point], Any]) -> Watch:
        def monitor(progress: Progress, point: Point) -> None:
            self.waited += 1
            if (error := self.error(model_at(point))) < self.least:
                self.least, self.waited, self.best = error, 0, (point, progress)

        def interruption() -> StopReason | None:
            asked = watch.interruption() if watch.interruption else None
            return asked or (StopReason.HELD_OUT if self.waited >= self.patience else None)

        return replace(watch, monitors=[*watch.monitors, monitor], interruption=interruption)

    def choose(self, last: Outcome) -> Outcome:
        if self.best is None or self.best[0] is last.point:
            return last
        point, then = self.best
        log.info("the held-out rows were predicted best at iteration %d", then.iteration)
        state = {name: getattr(then, name) for name in ("objective", "gradient_norm", "gap_bound")}
        reason = StopReason.HELD_OUT if last.reason.converged else last.reason
        return Outcome(point, replace(last.progress, **state), reason)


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
    early: EarlyStopping | None = None,
    standard_errors: bool = False,
) -> Fit:
    """Consumes the data's blocks. The clock and the counters start here, before any packing."""
    start, shape = clock(), data.shape
    if checkpoint:
        size = {"rows": shape.rows, "features": shape.features, "nonzeros": shape.nonzeros}
        checkpoint.require(size | {"labels": labelling.classes})
    team.comm.counters = Counters()
    if early and settings.solver == "auto" and problem.loss != "hinge":
        settings = replace(settings, solver="lbfgs")  # Its short steps give more to choose from.
    setup = Setup(data, team, problem, labelling, settings, checkpoint)
    objective, settings = setup.objective(), setup.settings
    setup.announce()
    if standard_errors:
        require_standard_errors(setup)
    if early:
        watch = early.watching(watch, lambda point: setup.models(point.w)[0])
    first = setup.weights_of(init) if init else None
    driver = Driver(objective, settings, rules, lambda: clock() - start)
    outcome = solve(driver, first, watch, checkpoint, data.name)
    point, progress, stop = early.choose(outcome) if early else outcome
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
