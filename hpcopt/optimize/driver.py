"""The one loop that runs every method: it measures, reports, saves and decides when to stop."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.optimize.checkpoints.checkpointer import Checkpointer
from hpcopt.optimize.method import MethodContext, Solver
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.progress import BestSoFar, Progress, Snapshot
from hpcopt.optimize.protocols import Objective, Point
from hpcopt.optimize.state import State
from hpcopt.optimize.stopping import Stalled, StopReason, StopRules, Target, relative
from hpcopt.parallel.communicator import Counters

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


Callback = Callable[[Progress, Point], None]


@dataclass(frozen=True)
class Monitor:
    """What looks on while a solve runs."""

    callbacks: Sequence[Callback] = ()
    interruption: Callable[[], StopReason | None] | None = None  # what has asked for a stop
    checkpointer: Checkpointer | None = None


class Outcome(NamedTuple):
    point: Point
    progress: Progress
    reason: StopReason


class Driver:
    def __init__(
        self,
        objective: Objective,
        solver: Solver,
        options: SolverOptions,
        rules: StopRules,
        seconds: Callable[[], float],
    ) -> None:
        self.objective = objective
        self.options = options
        self.rules = rules
        self.seconds = seconds
        self.space, self.comm = objective.space, objective.space.comm
        self.solver, self.earlier_seconds = solver, 0.0

    @np.errstate(all="ignore")  # Overflow shows in the values, where the methods deal with it.
    def start(
        self, w: np.ndarray, monitor: Monitor, cold_gradient_norm: float | None = None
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
        record = BestSoFar(progress.objective, progress.gradient_norm, 0)
        return self._run(Snapshot(state, progress, record, scale), monitor)

    @np.errstate(all="ignore")
    def resume(self, snapshot: Snapshot, monitor: Monitor) -> Outcome:
        self._prepare(snapshot.cold_gradient_norm)
        done = snapshot.progress
        self.earlier_seconds, self.objective.passes = done.seconds, done.data_passes
        self.context.search.evaluations = done.line_search_evaluations
        vectors = done.comm_vector_rounds
        self.comm.counters = Counters(
            done.comm_rounds, vectors, vectors, done.comm_bytes, done.comm_seconds
        )
        return self._run(snapshot, monitor)

    def _prepare(self, cold_gradient_norm: float) -> None:
        target = Target.of(self.rules, self.objective, cold_gradient_norm)
        self.context = MethodContext(self.objective, self.options, target)
        self.method = self.solver.build(self.context)

    def _run(self, now: Snapshot, monitor: Monitor) -> Outcome:
        first = now.progress.iteration
        while True:
            self._report(now, monitor)
            # A job that is always signalled early must still get on, one iteration at a time.
            reason = self._reason_to_stop(now) or self._poll(
                now, monitor, now.progress.iteration > first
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
        if monitor.checkpointer and not reason.converged:
            monitor.checkpointer.save(now)
        progress = now.progress
        if progress.gap_bound is None:  # A costly proof may have been put off.
            bound = _gap_bound(now.state, progress.gradient_norm, math.inf)
            progress = replace(progress, gap_bound=bound)
        return Outcome(now.state.point, progress, reason)

    def _report(self, now: Snapshot, monitor: Monitor) -> None:
        """The clock and the counters stand still, since a monitor may score held-out rows."""
        counters, before = replace(self.comm.counters), self.seconds()
        for callback in monitor.callbacks:
            callback(now.progress, now.state.point)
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

    def _poll(self, now: Snapshot, monitor: Monitor, has_moved: bool) -> StopReason | None:
        """Clocks and signals differ between ranks, so they vote, in one small reduction."""
        max_time = self.rules.max_time
        if max_time is None and not monitor.interruption and not monitor.checkpointer:
            return None
        asked = monitor.interruption() if monitor.interruption else None
        *votes, is_due = self.comm.total(
            asked is StopReason.INTERRUPTED,
            asked is StopReason.SIGNAL and has_moved,
            asked is StopReason.HELD_OUT,
            max_time is not None and self.seconds() >= max_time,
            bool(monitor.checkpointer and monitor.checkpointer.is_due()),
        )
        reason = next((r for r, vote in zip(_INTERRUPTIONS, votes, strict=True) if vote), None)
        if monitor.checkpointer and is_due and not reason:
            monitor.checkpointer.save(now)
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
