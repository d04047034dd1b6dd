"""The one loop that runs every method: it measures, reports, saves and decides when to stop."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from hpcopt.errors import InputError
from hpcopt.objectives.protocols import Objective, Point
from hpcopt.parallel.communicator import Counters
from hpcopt.solvers.method import Stalled, State
from hpcopt.solvers.settings import Context, Settings
from hpcopt.solvers.stopping import StopReason, StopRules, Target, relative
from hpcopt.solvers.table import build_method, solver_named

# Iterations without a new lowest objective or gradient, after which rounding has won.
_PATIENCE = 50
# An intercept alone may fit perfectly. No relative gap can be proved to an optimum of 0, so a
# gradient that has shrunk this much must do.
_FLAT = 1e-14
_INTERRUPTIONS = [
    StopReason.INTERRUPTED,
    StopReason.SIGNAL,
    StopReason.HELD_OUT,
    StopReason.MAX_TIME,
]


@dataclass(frozen=True)
class Progress:
    """One line of the trace."""

    iteration: int
    seconds: float
    objective: float
    gradient_norm: float
    gap_bound: float | None
    line_search_evaluations: int
    data_passes: int
    comm_rounds: int
    comm_vector_rounds: int
    comm_bytes: int
    comm_seconds: float


class Record(NamedTuple):
    """The lowest objective and gradient norm so far, and when either was last lowered."""

    value: float
    gradient_norm: float
    iteration: int

    def after(self, progress: Progress) -> Record:
        lowest = (
            min(self.value, progress.objective),
            min(self.gradient_norm, progress.gradient_norm),
        )
        return self if lowest == self[:2] else Record(*lowest, progress.iteration)


@dataclass(frozen=True)
class Snapshot:
    """All that a solve needs to go on."""

    state: Any
    progress: Progress
    record: Record
    cold_gradient_norm: float


class Keeper(Protocol):
    """Checkpoints. Ranks may answer differently; the driver makes them agree."""

    def is_due(self) -> bool: ...

    def save(self, snapshot: Snapshot) -> None: ...


Monitor = Callable[[Progress, Point], None]


@dataclass(frozen=True)
class Watch:
    """What looks on while a solve runs."""

    monitors: Sequence[Monitor] = ()
    interruption: Callable[[], StopReason | None] | None = None  # what has asked for a stop
    keeper: Keeper | None = None


class Outcome(NamedTuple):
    point: Point
    progress: Progress
    reason: StopReason


class Driver:
    def __init__(
        self,
        objective: Objective,
        settings: Settings,
        rules: StopRules,
        seconds: Callable[[], float],
    ) -> None:
        self.objective = objective
        self.settings = settings
        self.rules = rules
        self.seconds = seconds
        self.space, self.comm = objective.space, objective.space.comm
        self.solver, self.earlier_seconds = solver_named(settings.solver), 0.0

    @np.errstate(all="ignore")  # Overflow shows in the values, where the methods deal with it.
    def start(
        self, w: np.ndarray, watch: Watch, cold_gradient_norm: float | None = None
    ) -> Outcome:
        point = self.objective.at(w)
        norm = self.space.norm(point.gradient)
        if not math.isfinite(point.value + norm):
            raise InputError(
                "the objective or its gradient is not finite at the start. Scale the data."
            )
        scale = norm if cold_gradient_norm is None else cold_gradient_norm
        self._prepare(scale)
        state = self.method.start(point)
        progress = self._measure(0, state)
        record = Record(progress.objective, progress.gradient_norm, 0)
        return self._run(Snapshot(state, progress, record, scale), watch)

    @np.errstate(all="ignore")
    def resume(self, snapshot: Snapshot, watch: Watch) -> Outcome:
        self._prepare(snapshot.cold_gradient_norm)
        done = snapshot.progress
        self.earlier_seconds, self.objective.passes = done.seconds, done.data_passes
        self.context.search.evaluations = done.line_search_evaluations
        vectors = done.comm_vector_rounds
        self.comm.counters = Counters(
            done.comm_rounds, vectors, vectors, done.comm_bytes, done.comm_seconds
        )
        return self._run(snapshot, watch)

    def _prepare(self, cold_gradient_norm: float) -> None:
        target = Target.of(self.rules, self.objective, cold_gradient_norm)
        self.context = Context(self.objective, self.settings, target)
        self.method = build_method(self.context)

    def _run(self, now: Snapshot, watch: Watch) -> Outcome:
        first = now.progress.iteration
        while True:
            self._report(now, watch)
            # A job that is always signalled early must still get on, one iteration at a time.
            reason = self._reason_to_stop(now) or self._poll(
                now, watch, now.progress.iteration > first
            )
            if reason:
                break
            try:
                state = self.method.step(now.state)
            except Stalled as stalled:
                reason = stalled.reason
                break
            progress = self._measure(now.progress.iteration + 1, state)
            now = replace(now, state=state, progress=progress, record=now.record.after(progress))
        if watch.keeper and not reason.converged:
            watch.keeper.save(now)
        progress = now.progress
        if progress.gap_bound is None:  # A costly proof may have been put off.
            bound = _gap_bound(now.state, progress.gradient_norm, math.inf)
            progress = replace(progress, gap_bound=bound)
        return Outcome(now.state.point, progress, reason)

    def _report(self, now: Snapshot, watch: Watch) -> None:
        """The clock and the counters stand still, since a monitor may score held-out rows."""
        counters, before = replace(self.comm.counters), self.seconds()
        for monitor in watch.monitors:
            monitor(now.progress, now.state.point)
        self.comm.counters = counters
        self.earlier_seconds -= self.seconds() - before

    def _reason_to_stop(self, now: Snapshot) -> StopReason | None:
        progress, max_iter = now.progress, self.rules.max_iter
        if reason := self.context.target.met(progress.gap_bound, progress.gradient_norm):
            return reason
        is_flat = progress.gradient_norm <= _FLAT * now.cold_gradient_norm
        if is_flat and progress.gap_bound is None and self.rules.tol is None:
            return StopReason.TOL
        if progress.iteration >= (self.solver.max_iter if max_iter is None else max_iter):
            return StopReason.MAX_ITER
        is_stuck = progress.iteration - now.record.iteration >= _PATIENCE
        return StopReason.ROUNDING if is_stuck and self.solver.descends else None

    def _poll(self, now: Snapshot, watch: Watch, has_moved: bool) -> StopReason | None:
        """Clocks and signals differ between ranks, so they vote, in one small reduction."""
        max_time = self.rules.max_time
        if max_time is None and not watch.interruption and not watch.keeper:
            return None
        asked = watch.interruption() if watch.interruption else None
        *votes, is_due = self.comm.total(
            asked is StopReason.INTERRUPTED,
            asked is StopReason.SIGNAL and has_moved,
            asked is StopReason.HELD_OUT,
            max_time is not None and self.seconds() >= max_time,
            bool(watch.keeper and watch.keeper.is_due()),
        )
        reason = next((r for r, vote in zip(_INTERRUPTIONS, votes, strict=True) if vote), None)
        if watch.keeper and is_due and not reason:
            watch.keeper.save(now)
        return reason

    def _measure(self, iteration: int, state: State) -> Progress:
        point, counters = state.point, self.comm.counters
        norm = self.space.norm(point.gradient)
        bound = _gap_bound(state, norm, (self.context.target.gap or 0.0) * point.value)
        return Progress(
            iteration,
            self.earlier_seconds + self.seconds(),
            point.value,
            norm,
            bound,
            self.context.search.evaluations,
            self.objective.passes,
            counters.rounds,
            counters.vector_rounds,
            counters.bytes,
            counters.seconds,
        )


def _gap_bound(state: State, gradient_norm: float, wanted: float) -> float | None:
    """A dual method brings a lower bound of its own."""
    point = state.point
    from_duals = point.value - getattr(state, "lower_bound", -math.inf)
    return relative(min(from_duals, point.excess(gradient_norm, wanted)), point.value)
