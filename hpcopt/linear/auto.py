"""These rules choose what the user has left to `auto`.

Some choices are needed to pack the data, and follow from the problem and the data's size. The
solver is chosen after packing, when a round over the network can be timed against a pass.
"""

from __future__ import annotations

import socket
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcopt.backends.interface import Packed
from hpcopt.backends.partitions import Partitions
from hpcopt.kernels.jit import clock
from hpcopt.linear.compatibility import check_compatibility
from hpcopt.linear.features import FeatureMap
from hpcopt.linear.objective import tasks
from hpcopt.linear.objective.conditioning import is_narrow
from hpcopt.linear.registry import SOLVERS
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.solve import SolveContext
from hpcopt.parallel.space import Sharding

# With fewer non-zeros a pass takes under a millisecond, and float32 has nothing to save.
_LARGE = 1 << 20
# FADL saves about a third of the rounds, at the price of some ten more passes for each.
_FADL_FROM_RATIO = 40.0
_FEWEST_LOCAL_STEPS, _MOST_LOCAL_STEPS = 10, 30
_TRIAL_PASSES = 4


class Choice(NamedTuple):
    """This is a set of options that names a solver, with the reason for it."""

    options: SolverOptions
    reason: str = ""  # empty if the user named the solver, or only one can take the problem
    passes: int = 0  # over the data, that choosing took


def before_packing(
    options: SolverOptions, features: FeatureMap, context: SolveContext = SolveContext()
) -> SolverOptions:
    """Fill in the options that follow from the problem and the data's size alone."""
    problem, label_map = features.problem, features.label_map
    check_compatibility(problem, options, label_map.is_softmax)
    solver = options.solver
    if solver == "auto" and problem.pointwise_loss.is_piecewise_linear:
        solver = "multipliers"
    elif solver == "auto" and context.early_stopping and context.early_stopping.patience:
        solver = "lbfgs"  # Its short steps give more models to choose from.
    elif solver == "auto" and problem.is_nonsmooth:
        solver = "newton"
    elif solver == "tera":
        options = replace(options, preconditioner="none", warm_start=options.warm_start or "sgd")

    search = "pels" if options.line_search == "auto" else options.line_search
    # `--preconditioner none` asks for the methods as published, so it keeps float64 too.
    can_round = (solver == "auto" or SOLVERS[solver].float32) and options.preconditioner != "none"
    options = replace(
        options,
        solver=solver,
        line_search="backtracking" if problem.is_nonsmooth else search,
        float32=can_round and _is_large(features),
    )
    return context.checkpointer.earlier_choices(options) if context.checkpointer else options


def choose_solver(options: SolverOptions, features: FeatureMap, packed: Packed) -> Choice:
    """Put a solver in the place of `auto`."""
    if options.solver != "auto":
        return Choice(options)
    space = packed.space(Sharding.OWNED, features.label_map.n_outputs)
    if not _is_large(features):
        factored = " and its Hessian can be factored" if is_narrow(space) else ""
        return Choice(replace(options, solver="newton"), f"the data is small{factored}")

    fewest_passes = replace(options, solver="mixed-lbfgs")
    if len(set(space.comm.gather(socket.gethostname()))) == 1:
        return Choice(fewest_passes, "the data is large, and this needs the fewest passes over it")

    partitions = packed.partitions(space)
    ratio = _round_over_pass(partitions)
    reason = f"a round takes {ratio:.2g} times as long as a pass; pin it with --solver"
    if ratio < _FADL_FROM_RATIO or features.problem.penalty == 0 or not partitions.look_alike():
        return Choice(fewest_passes, f"{reason} mixed-lbfgs", _TRIAL_PASSES)
    steps = int(np.clip(5 * round(ratio / 20), _FEWEST_LOCAL_STEPS, _MOST_LOCAL_STEPS))
    fewest_rounds = replace(options, solver="fadl", local_steps=steps)
    return Choice(fewest_rounds, f"{reason} fadl --local-steps {steps}", _TRIAL_PASSES)


def _is_large(features: FeatureMap) -> bool:
    return features.shape.nonzeros * features.label_map.n_outputs >= _LARGE


def _round_over_pass(partitions: Partitions) -> float:
    """Measure how many passes' time a vector round takes.

    Each is the better of two tries, since the first also opens connections and fills caches.
    """
    space = partitions.space
    local, times = np.zeros(partitions.own[0].width, np.float32), np.empty((2, 2))
    for attempt in times:
        start = clock()
        space.threads.map(
            lambda p: tasks.transposed_times(p, tasks.times(p, local) + 1), partitions.own
        )
        attempt[0] = clock() - start
        space.comm.total(0)  # A barrier, so that waiting for a slow rank is not counted.
        start = clock()
        space.spread(space.collect(local, np.empty(0))[0])
        attempt[1] = clock() - start
    pass_seconds, round_seconds = space.comm.max(times).min(axis=0)
    return float(round_seconds / pass_seconds)
