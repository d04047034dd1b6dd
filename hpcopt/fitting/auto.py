"""What `auto` chooses. It looks at the data's size and shape and, across hosts, at the network."""

from __future__ import annotations

import socket
from dataclasses import replace

import numpy as np

from hpcopt.data.shape import Shape
from hpcopt.fitting.problem import Problem
from hpcopt.kernels.jit import clock
from hpcopt.objectives import linear_tasks as tasks
from hpcopt.objectives.conditioning import is_narrow
from hpcopt.objectives.linear import LinearObjective
from hpcopt.solvers.settings import Settings
from hpcopt.solvers.table import SOLVERS

# With fewer non-zeros a pass takes under a millisecond, and float32 has nothing to save.
_LARGE = 1 << 20
# FADL saves about a third of the rounds, at the price of some ten more passes for each.
_FADL_FROM_RATIO = 40.0
_LOCAL_STEPS = 10, 30


def before_packing(settings: Settings, problem: Problem, shape: Shape, depth: int) -> Settings:
    """Fill in what depends on the problem and the data's size alone."""
    if settings.solver == "auto" and problem.has_kinks:
        settings = replace(settings, solver="newton")
    elif settings.solver == "auto" and problem.loss == "hinge":
        settings = replace(settings, solver="multipliers")
    solver = settings.solver
    if solver == "tera":
        settings = replace(settings, preconditioner="none", warm_start=settings.warm_start or "sgd")
    # `--preconditioner none` asks for the methods as published, so it keeps float64 too.
    capable = (solver == "auto" or SOLVERS[solver].float32) and settings.preconditioner != "none"
    search = "pels" if settings.line_search == "auto" else settings.line_search
    search = "backtracking" if problem.has_kinks else search
    return replace(
        settings, line_search=search, float32=capable and shape.nonzeros * depth >= _LARGE
    )


def goes_by_row(settings: Settings) -> bool:
    named = settings.solver in SOLVERS and SOLVERS[settings.solver].by_row
    return named or settings.warm_start == "sgd" or settings.inner_solver == "svrg"


def choose(settings: Settings, objective: LinearObjective) -> tuple[Settings, str]:
    """Settings with a solver in place of `auto`, and the reason for it."""
    space = objective.space
    if objective.shape.nonzeros * space.depth < _LARGE:
        reason = "the data is small" + " and its Hessian can be factored" * is_narrow(space)
        return replace(settings, solver="newton"), reason
    fewest_passes = replace(settings, solver="mixed-lbfgs")
    if len(set(space.comm.gather(socket.gethostname()))) == 1:
        return fewest_passes, "the data is large, and this needs the fewest passes over it"

    ratio = _round_over_pass(objective)
    reason = f"a round takes {ratio:.2g} times as long as a pass; pin it with --solver "
    if ratio < _FADL_FROM_RATIO or objective.ridge == 0 or not objective.partitions.look_alike():
        return fewest_passes, reason + "mixed-lbfgs"
    steps = int(np.clip(5 * round(ratio / 20), *_LOCAL_STEPS))
    return replace(
        settings, solver="fadl", local_steps=steps
    ), reason + f"fadl --local-steps {steps}"


def _round_over_pass(objective: LinearObjective) -> float:
    """The better of two tries of each, since the first also opens connections and fills caches."""
    space, partitions = objective.space, objective.partitions
    local, times = np.zeros(partitions.own[0].width, np.float32), np.empty((2, 2))
    for attempt in times:
        start = clock()
        space.threads.map(
            lambda p: tasks.transposed_times(p, tasks.times(p, local) + 1), partitions.own
        )
        attempt[0] = clock() - start
        space.comm.total(0)
        start = clock()
        space.spread(space.collect(local, np.empty(0))[0])
        attempt[1] = clock() - start
    objective.passes += 4
    pass_seconds, round_seconds = space.comm.max(times).min(axis=0)
    return float(round_seconds / pass_seconds)
