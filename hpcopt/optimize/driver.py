"""The driver is the loop that runs every method: it measures, reports, saves and stops it."""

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
from hpcopt.optimize.state import DualState, State
from hpcopt.optimize.stopping import Stalled, StopReason, StopRules, Target, relative
from hpcopt.parallel.communicator import Counters

# Iterations without a new lowest objective or gradient, after which the solve stops for rounding.
_PATIENCE = 50
# An intercept alone may fit perfectly. No relative gap can be proved to an optimum of 0, so a
# gradient and an objective that have shrunk this much must do.
_FLAT, _VANISHED = 1e-14, 1e-24

Callback = Callable[[Progress, Point], None]


@dataclass(frozen=True)
class Monitor:
    """A monitor follows a solve from outside: it is told of each iteration, and may stop it."""

    callbacks: Sequence[Callback] = ()
    interruption: Callable[[], StopReason | None] | None = None  # why to stop now, if at all
    checkpointer: Checkpointer | None = None
    has_had_enough: Callable[[], bool] | None = None  # by held-out rows, so alike on all ranks


class _Votes(NamedTuple):
    """Clocks and signals differ between ranks, so they vote. One vote is enough for each."""

    interrupted: float = 0
    signalled: float = 0
    out_of_time: float = 0
    checkpoint_is_due: float = 0


class Outcome(NamedTuple):
    """An outcome says where a solve ended, what it cost and why it stopped."""

    point: Point
    progress: Progress
    reason: StopReason


class Driver:
    """A driver runs one solver on one objective until a stop rule is met.

    `seconds` is the stopwatch of this run. A resumed solve adds the time of the runs before it.
    """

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
        self.solver = solver
        self.earlier_seconds = 0.0

    @np.errstate(all="ignore")  # Overflow shows in the values, where the methods deal with it.
    def start(
        self, start: np.ndarray | Point, monitor: Monitor, cold_gradient_norm: float | None = None
    ) -> Outcome:
        """Solve from some weights, or from a point at which the objective is already evaluated.

        The gradient tolerance is relative to `cold_gradient_norm`, by default the first norm.
        """
        point = self.evaluated(start)
        norm = self.space.norm(point.gradient)
        if not math.isfinite(point.value + norm):
            raise InputError(
                "the objective or its gradient is not finite at the start. Scale the data."
            )
        scale = norm if cold_gradient_norm is None else cold_gradient_norm
        self._prepare(scale)
        state = self.method.start(point)
        progress, votes = self._measure(0, state, monitor)
        record = BestSoFar(progress.objective, progress.gradient_norm, iteration=0)
        return self._run(
            Snapshot(state, progress, record, cold_gradient_norm=scale), votes, monitor
        )

    def evaluated(self, start: np.ndarray | Point) -> Point:
        return self.objective.at(start) if isinstance(start, np.ndarray) else start

    @np.errstate(all="ignore")
    def resume(self, snapshot: Snapshot, monitor: Monitor) -> Outcome:
        """Continue a saved solve, with its clock and counters where they stood."""
        self._prepare(snapshot.cold_gradient_norm)
        done = snapshot.progress
        self.earlier_seconds = done.seconds
        votes = _Votes(*self.comm.total(*self._cast(monitor)))
        self.objective.passes = done.data_passes
        self.context.search.evaluations = done.line_search_evaluations
        self.comm.counters = Counters(
            rounds=done.comm_rounds,
            reductions=done.comm_vector_rounds,
            broadcasts=done.comm_vector_rounds,
            bytes=done.comm_bytes,
            seconds=done.comm_seconds,
        )
        return self._run(snapshot, votes, monitor)

    def _prepare(self, cold_gradient_norm: float) -> None:
        target = Target.of(self.rules, self.objective, cold_gradient_norm)
        self.context = MethodContext(self.objective, self.options, target)
        self.method = self.solver.build(self.context)

    def _run(self, now: Snapshot, votes: _Votes, monitor: Monitor) -> Outcome:
        """Take steps until there is a reason to stop, and save a solve that has not converged."""
        first = now.progress.iteration
        while True:
            self._report(now, monitor)
            # A job that is always signalled early must still get on, one iteration at a time.
            has_moved = now.progress.iteration > first
            reason = self._reason_to_stop(now) or _interruption(votes, monitor, has_moved)
            if reason:
                break
            if monitor.checkpointer and votes.checkpoint_is_due:
                monitor.checkpointer.save(now)
            try:
                state = self.method.step(now.state)
            except Stalled as stalled:
                reason = stalled.reason
                break
            progress, votes = self._measure(now.progress.iteration + 1, state, monitor)
            now = replace(now, state=state, progress=progress, record=now.record.after(progress))
        progress = now.progress
        if progress.gap_bound is None:  # A costly proof may have been put off.
            bound = _gap_bound(now.state, progress.gradient_norm, math.inf)
            progress = replace(progress, gap_bound=bound)
            if reason in (StopReason.ROUNDING, StopReason.MAX_ITER, StopReason.MAX_TIME):
                reason = self.context.target.met(bound, progress.gradient_norm) or reason
        if monitor.checkpointer and not reason.converged:
            monitor.checkpointer.save(now)
        return Outcome(now.state.point, progress, reason)

    def _report(self, now: Snapshot, monitor: Monitor) -> None:
        """Run the callbacks, which may score held-out rows, off the clock and the counters."""
        counters = replace(self.comm.counters)
        before = self.seconds()
        for callback in monitor.callbacks:
            callback(now.progress, now.state.point)
        self.comm.counters = counters
        self.earlier_seconds -= self.seconds() - before

    def _reason_to_stop(self, now: Snapshot) -> StopReason | None:
        """Apply the stop rules on which all ranks agree without communication."""
        progress = now.progress
        if reason := self.context.target.met(progress.gap_bound, progress.gradient_norm):
            return reason
        if progress.gap_bound is None and self.rules.tol is None and self._has_vanished(now):
            return StopReason.TOL
        max_iter = self.solver.max_iter if self.rules.max_iter is None else self.rules.max_iter
        if progress.iteration >= max_iter:
            return StopReason.MAX_ITER
        is_stuck = progress.iteration - now.record.iteration >= _PATIENCE
        return StopReason.ROUNDING if is_stuck and self.solver.descends else None

    def _has_vanished(self, now: Snapshot) -> bool:
        """Return whether the objective has reached 0, but for rounding."""
        if now.progress.gradient_norm > _FLAT * now.cold_gradient_norm:
            return False
        scale = now.cold_gradient_norm * self.space.norm(now.state.point.w)
        return now.progress.objective <= _VANISHED * scale

    def _cast(self, monitor: Monitor) -> _Votes:
        """Return this rank's votes."""
        asked = monitor.interruption() if monitor.interruption else None
        max_time = self.rules.max_time
        return _Votes(
            interrupted=asked is StopReason.INTERRUPTED,
            signalled=asked is StopReason.SIGNAL,
            out_of_time=max_time is not None and self.seconds() >= max_time,
            checkpoint_is_due=bool(monitor.checkpointer and monitor.checkpointer.is_due()),
        )

    def _measure(self, iteration: int, state: State, monitor: Monitor) -> tuple[Progress, _Votes]:
        """Return the state's objective, gradient norm, proved gap and cost, and all votes."""
        point, counters = state.point, self.comm.counters
        square = self.space.partial_dots((point.gradient, point.gradient))
        votes = _Votes()
        if self.rules.max_time is not None or monitor.interruption or monitor.checkpointer:
            square, tallies = self.space.total_with(square, np.array(self._cast(monitor), float))
            votes = _Votes(*tallies)
        else:
            square = self.space.total(square)
        norm = float(square[0]) ** 0.5
        bound = _gap_bound(state, norm, wanted=(self.context.target.gap or 0.0) * point.value)
        progress = Progress(
            iteration=iteration,
            seconds=self.earlier_seconds + self.seconds(),
            objective=point.value,
            gradient_norm=norm,
            gap_bound=bound,
            line_search_evaluations=self.context.search.evaluations,
            data_passes=self.objective.passes,
            comm_rounds=counters.rounds,
            comm_vector_rounds=counters.vector_rounds,
            comm_bytes=counters.bytes,
            comm_seconds=counters.seconds,
        )
        return progress, votes


def _interruption(votes: _Votes, monitor: Monitor, has_moved: bool) -> StopReason | None:
    """Return the most pressing reason to cut the solve short, if there is one."""
    if votes.interrupted:
        return StopReason.INTERRUPTED
    if votes.signalled and has_moved:
        return StopReason.SIGNAL
    if monitor.has_had_enough and monitor.has_had_enough():
        return StopReason.HELD_OUT
    return StopReason.MAX_TIME if votes.out_of_time else None


def _gap_bound(state: State, gradient_norm: float, wanted: float) -> float | None:
    """Return the best proved bound on (f - f*) / f*, from the point or from a method's duals."""
    point = state.point
    lower_bound = state.lower_bound if isinstance(state, DualState) else -math.inf
    excess = min(point.value - lower_bound, point.excess(gradient_norm, wanted))
    return relative(excess, point.value)
