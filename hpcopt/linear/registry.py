"""This registry lists the solvers of linear models, with what each of them needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from hpcopt.linear.coordinate import dual
from hpcopt.linear.coordinate.gram import gram
from hpcopt.linear.coordinate.working_set import working_set
from hpcopt.linear.direct.cholesky import cholesky
from hpcopt.linear.methods.cocoa import Cocoa
from hpcopt.linear.methods.multipliers import Multipliers
from hpcopt.linear.methods.projected_newton import projected_newton
from hpcopt.linear.methods.sgd import Sgd
from hpcopt.linear.objective.local import PartitionedLinearObjective
from hpcopt.linear.problem import LinearProblem
from hpcopt.optimize import registry as general
from hpcopt.optimize.distributed.admm import Admm
from hpcopt.optimize.distributed.dane import Dane
from hpcopt.optimize.distributed.fadl import fadl
from hpcopt.optimize.distributed.tera import SgdWarmStart
from hpcopt.optimize.method import Method, MethodContext, Solver
from hpcopt.optimize.methods.tron import tron
from hpcopt.optimize.nonsmooth.owlqn import OwlQn
from hpcopt.optimize.options import SEARCH_OPTIONS, SolverOptions
from hpcopt.parallel.space import Sharding

Build = Callable[[MethodContext[Any]], Method]


@dataclass(frozen=True)
class LinearSolver(Solver):
    """This is a solver together with what it needs of a linear problem and of its data."""

    projected: Build | None = None  # its form for an L1 penalty or bounds
    takes_hinge: bool = False
    only_losses: tuple[str, ...] = ()  # if it is for these alone
    only_nonsmooth: bool = False
    takes_softmax: bool = True
    needs_penalty: bool = False
    works_locally: bool = False  # It takes each partition for a fair sample of the rows.
    by_row: bool = False  # It visits single rows, which needs a second copy of them.
    keeps_rows_state: bool = False  # such as duals, which a lost executor could not rebuild
    reads_entries: bool = False  # It makes few passes, and wants plain rows.

    def takes(self, loss: str) -> bool:
        return not self.only_losses or loss in self.only_losses


_LOCAL_OPTIONS = ("inner_solver", "local_steps", "warm_start")
_local = partial(LinearSolver, works_locally=True, needs_penalty=True)
_by_entries = partial(LinearSolver, takes_softmax=False, reads_entries=True)

SOLVERS = {name: LinearSolver(**vars(solver)) for name, solver in general.SOLVERS.items()}
SOLVERS |= {
    "tron": replace(SOLVERS["tron"], option_names=("warm_start",)),
    "newton": replace(SOLVERS["newton"], projected=projected_newton),
    "lbfgs": replace(SOLVERS["lbfgs"], projected=OwlQn),
    "fadl": _local(
        fadl,
        (*SEARCH_OPTIONS, *_LOCAL_OPTIONS, "approximation", "subspace", "variant"),
        float32=True,
    ),
    "tera": LinearSolver(tron, ("warm_start",)),
    "admm": _local(Admm, (*_LOCAL_OPTIONS, "rho"), descends=False, keeps_rows_state=True),
    "cocoa": _local(
        Cocoa,
        ("local_steps",),
        descends=False,
        takes_hinge=True,
        by_row=True,
        keeps_rows_state=True,
    ),
    "multipliers": LinearSolver(
        Multipliers,
        descends=False,
        max_iter=1000,
        takes_hinge=True,
        only_losses=("hinge", "epsilon-insensitive"),
        keeps_rows_state=True,
    ),
    "dane": _local(Dane, _LOCAL_OPTIONS),
    "sgd": LinearSolver(
        Sgd,
        ("local_steps", "batch_size", "step_size", "staleness"),
        descends=False,
        max_iter=100,
        works_locally=True,
        by_row=True,
    ),
    "cholesky": _by_entries(cholesky, projected=cholesky, sharding=Sharding.WHOLE),
    "gram": _by_entries(gram, needs_penalty=True, keeps_rows_state=True),
    "working-set": _by_entries(
        working_set, projected=working_set, only_nonsmooth=True, keeps_rows_state=True
    ),
    "dual-cd": _by_entries(
        dual.dual_descent,
        descends=False,
        max_iter=1000,
        takes_hinge=True,
        only_losses=dual.LOSSES,
        needs_penalty=True,
        keeps_rows_state=True,
    ),
}


def solver_for(options: SolverOptions, problem: LinearProblem) -> LinearSolver:
    """Return the named solver, in its projected form or behind the warm start where those apply."""
    solver = SOLVERS[options.solver]
    if problem.is_nonsmooth and solver.projected:
        return replace(solver, build=solver.projected)

    def after_warm_start(context: MethodContext[PartitionedLinearObjective]) -> Method:
        return SgdWarmStart(context, solver.build(context))

    return replace(solver, build=after_warm_start) if options.warm_start == "sgd" else solver


def goes_by_row(options: SolverOptions) -> bool:
    """Return whether the solve visits single rows."""
    is_named = options.solver in SOLVERS and SOLVERS[options.solver].by_row
    start = options.warm_start or ("sgd" if options.variant else None)
    return is_named or start == "sgd" or options.inner_solver == "svrg"


def sharding_for(options: SolverOptions, problem: LinearProblem) -> Sharding:
    """Return how the solver wants a wide model's vectors spread over the ranks."""
    if options.solver == "auto":
        return Sharding.OWNED
    solver = SOLVERS[options.solver]
    is_projected = problem.is_nonsmooth and solver.sharding is not Sharding.WHOLE
    return Sharding.OWNED if is_projected else solver.sharding
