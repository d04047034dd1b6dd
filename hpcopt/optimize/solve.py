"""A solve starts or resumes a driver, in the same way for every model family."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from hpcopt.errors import InputError
from hpcopt.kernels.jit import clock
from hpcopt.optimize.checkpoints.checkpointer import Checkpointer
from hpcopt.optimize.driver import Driver, Monitor, Outcome
from hpcopt.optimize.early_stopping import EarlyStopping
from hpcopt.optimize.method import Solver
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.progress import Progress
from hpcopt.optimize.protocols import Point
from hpcopt.optimize.stopping import StopReason
from hpcopt.parallel.communicator import Communicator, Counters

ModelT = TypeVar("ModelT")


@dataclass(frozen=True)
class SolveContext:
    """A context holds the starting model, monitor, checkpoint and early stopping of one solve."""

    monitor: Monitor = Monitor()
    init: Any = None  # a model of the family that is fitted
    checkpointer: Checkpointer | None = None
    early_stopping: EarlyStopping | None = None

    def require(self, identity: dict[str, Any]) -> None:
        """Refuse a checkpoint, if there is one, that was saved with other values of these."""
        if self.checkpointer:
            self.checkpointer.require(identity)


@dataclass(frozen=True)
class Fit(Generic[ModelT]):
    """A fit is a model together with the account of the solve that made it."""

    model: ModelT
    progress: Progress
    reason: StopReason
    solver: Solver
    options: SolverOptions  # with `auto` resolved
    facts: Mapping[str, Any] = field(default_factory=dict)  # more for the summary


def start_measuring(comm: Communicator) -> Callable[[], float]:
    """Reset the counters of communication, and return a stopwatch that leaves out compiling."""
    comm.counters = Counters()
    start = clock()
    return lambda: clock() - start


def solve(
    driver: Driver,
    context: SolveContext,
    *,
    cold: np.ndarray | Point,
    warm: np.ndarray | Point | None,
    model_at: Callable[[Any], Any],
    source: str,
) -> Outcome:
    """Run a driver from the checkpoint if there is one, else from `warm`, else from `cold`.

    `model_at` turns a point into a model for early stopping. `source` names the data in errors.
    """
    objective = driver.objective
    monitor = context.monitor
    snapshot = None
    if context.early_stopping:
        monitor = context.early_stopping.attached_to(monitor, model_at)
    if context.checkpointer:
        snapshot = context.checkpointer.attach(objective, driver.options)
        monitor = replace(monitor, checkpointer=context.checkpointer)
    try:
        if snapshot:
            outcome = driver.resume(snapshot, monitor)
        elif warm is None:
            outcome = driver.start(cold, monitor)
        else:  # A tolerance means the same from any start.
            cold_gradient_norm = objective.space.norm(driver.evaluated(cold).gradient)
            outcome = driver.start(warm, monitor, cold_gradient_norm)
            if objective.is_convex and _is_stranded(outcome):
                again = driver.start(cold, monitor)
                outcome = min(outcome, again, key=lambda end: end.progress.objective)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return context.early_stopping.choose(outcome) if context.early_stopping else outcome


def _is_stranded(outcome: Outcome) -> bool:
    """Return whether a solve has stalled far from any proof, as where a loss has saturated."""
    gap_bound = outcome.progress.gap_bound
    return outcome.reason is StopReason.ROUNDING and (gap_bound is None or gap_bound > 1e-3)


def record_of(driver: Driver, progress: Progress) -> dict[str, Any]:
    """Return what a model remembers of its solve: the options, the stop rules and the result."""
    reached = {"objective": progress.objective, "gap_bound": progress.gap_bound}
    return driver.solver.options_in_use(driver.options) | asdict(driver.rules) | reached
