"""What every kind of fit shares: starting or resuming the solve, and its result."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.fitting.checkpoint import Checkpoint
from hpcopt.fitting.held_out import Referee
from hpcopt.kernels.jit import clock
from hpcopt.parallel.communicator import Counters
from hpcopt.parallel.threads import Team
from hpcopt.solvers.driver import Driver, Outcome, Progress, Watch
from hpcopt.solvers.settings import Settings
from hpcopt.solvers.stopping import StopReason, StopRules
from hpcopt.solvers.table import in_use


class Fit(NamedTuple):
    model: Any
    progress: Progress
    reason: StopReason
    settings: Settings  # with `auto` resolved
    facts: Mapping[str, Any] = MappingProxyType({})  # more for the summary


def begin(data: Any, classes: list[Any] | None, team: Team, checkpoint: Checkpoint | None) -> float:
    """Start the counters, and return the time. A solve includes all packing of its data."""
    if checkpoint:
        size = {name: getattr(data.shape, name) for name in ("rows", "features", "nonzeros")}
        checkpoint.require(size | {"labels": classes})
    team.comm.counters = Counters()
    return clock()


class Course(NamedTuple):
    """Where a solve starts, and what attends it."""

    watch: Watch = Watch()
    init: Any = None  # a model of the kind that is fitted
    checkpoint: Checkpoint | None = None
    referee: Referee | None = None


def solve(
    driver: Driver,
    course: Course,
    cold: np.ndarray,
    warm: np.ndarray | None,
    model_at: Callable[[Any], Any],
    source: str,
) -> Outcome:
    """From the checkpoint if there is one, else from `warm` if that is given, else from `cold`."""
    (watch, _, checkpoint, referee), objective, snapshot = course, driver.objective, None
    if referee:
        watch = referee.watching(watch, model_at)
    if checkpoint:
        snapshot = checkpoint.attach(objective, driver.settings)
        watch = replace(watch, keeper=checkpoint)
    try:
        if snapshot:
            outcome = driver.resume(snapshot, watch)
        elif warm is None:
            outcome = driver.start(cold, watch)
        else:
            outcome = driver.start(warm, watch, objective.space.norm(objective.at(cold).gradient))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return referee.choose(outcome) if referee else outcome


def record_of(settings: Settings, rules: StopRules, progress: Progress) -> dict[str, Any]:
    """What a model remembers of its solve."""
    reached = {"objective": progress.objective, "gap_bound": progress.gap_bound}
    return in_use(settings) | asdict(rules) | reached
