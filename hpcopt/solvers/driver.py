"""The one loop that runs every method: it measures, reports and decides when to stop."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.objectives.protocols import Objective, Point
from hpcopt.solvers.method import Stalled
from hpcopt.solvers.settings import Context, Settings
from hpcopt.solvers.stopping import DEFAULT_MAX_ITER, StopReason, StopRules, Target
from hpcopt.solvers.table import SOLVERS

# Iterations without a new lowest objective or gradient, after which rounding has won.
_PATIENCE = 50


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


Monitor = Callable[[Progress, Point], None]


class Outcome(NamedTuple):
    point: Point
    progress: Progress
    reason: StopReason


@np.errstate(all="ignore")  # Overflow shows in the values, where the methods deal with it.
def solve(
    objective: Objective,
    w: np.ndarray,
    settings: Settings,
    rules: StopRules,
    seconds: Callable[[], float],
    monitors: Sequence[Monitor] = (),
    cold_gradient_norm: float | None = None,
) -> Outcome:
    space, counters = objective.space, objective.space.comm.counters
    point = objective.at(w)
    norm = space.norm(point.gradient)
    if not math.isfinite(point.value + norm):
        raise InputError(
            "the objective or its gradient is not finite at the start. Scale the data."
        )
    scale = norm if cold_gradient_norm is None else cold_gradient_norm
    target = Target.of(rules, objective.convexity, scale)
    context = Context(objective, settings, target)
    method = SOLVERS[settings.solver].build(context)
    max_iter = DEFAULT_MAX_ITER if rules.max_iter is None else rules.max_iter

    def measure(iteration: int) -> Progress:
        return Progress(
            iteration,
            seconds(),
            point.value,
            norm,
            target.gap_bound(point.value, norm),
            context.search.evaluations,
            objective.passes,
            counters.rounds,
            counters.vector_rounds,
            counters.bytes,
            counters.seconds,
        )

    state = method.start(point)
    lowest_value, lowest_norm, last_gain = point.value, norm, 0
    for iteration in itertools.count():
        progress = measure(iteration)
        for monitor in monitors:
            monitor(progress, point)
        if reason := target.met(point.value, norm):
            break
        if iteration >= max_iter:
            reason = StopReason.MAX_ITER
            break
        if rules.max_time is not None and space.comm.any(progress.seconds >= rules.max_time):
            reason = StopReason.MAX_TIME
            break
        try:
            if iteration - last_gain >= _PATIENCE:
                raise Stalled
            state = method.step(state)
        except Stalled:
            reason = StopReason.ROUNDING
            break
        point = state.point
        norm = space.norm(point.gradient)
        if point.value < lowest_value or norm < lowest_norm:
            lowest_value, lowest_norm = min(lowest_value, point.value), min(lowest_norm, norm)
            last_gain = iteration + 1
    assert reason
    return Outcome(point, measure(iteration), reason)
