"""The solvers, by name, and what each one needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from hpcopt.objectives.composite import Composite
from hpcopt.objectives.space import Holding
from hpcopt.solvers.admm import Admm
from hpcopt.solvers.als import Als, AlsNcg
from hpcopt.solvers.cocoa import Cocoa
from hpcopt.solvers.dane import Dane
from hpcopt.solvers.descent import Descent
from hpcopt.solvers.fadl import Fadl
from hpcopt.solvers.fallback import Fallback
from hpcopt.solvers.gradient import ConjugateGradient, Steepest
from hpcopt.solvers.hamsi import Hamsi
from hpcopt.solvers.lbfgs import Lbfgs
from hpcopt.solvers.method import Method
from hpcopt.solvers.mixed_lbfgs import MixedLbfgs
from hpcopt.solvers.multipliers import Multipliers
from hpcopt.solvers.newton import Newton
from hpcopt.solvers.projected import OwlQn, ProjectedNewton
from hpcopt.solvers.settings import Context, Settings
from hpcopt.solvers.sgd import Sgd
from hpcopt.solvers.stopping import DEFAULT_MAX_ITER
from hpcopt.solvers.tron import Tron
from hpcopt.solvers.warm_start import WarmStart

_SEARCH = ("line_search", "wolfe_curvature")
_LOCAL = ("inner_solver", "local_steps")


class Solver(NamedTuple):
    build: Callable[[Context], Method]
    options: tuple[str, ...] = ()  # the settings that only some solvers have
    needs_hessian: bool = False
    needs_data: bool = (
        False  # It looks inside the objective, so it cannot run on a user's function.
    )
    works_locally: bool = False  # It takes each partition for a fair sample of the rows.
    needs_penalty: bool = False
    by_row: bool = False
    float32: bool = False  # It has inner iterations that can use it.
    descends: bool = True  # Only rounding keeps it from lowering the objective.
    holding: Holding = Holding.TOUCHED
    projected: Callable[[Context], Method] | None = None  # its form for L1 and bounds
    keeps_rows_state: bool = False  # such as duals, which a lost executor could not rebuild
    takes_hinge: bool | str = False  # or "only"
    max_iter: int = DEFAULT_MAX_ITER


def solver_named(name: str) -> Solver:
    return SOLVERS.get(name) or FACTORISERS[name]


def build_method(context: Context) -> Method:
    solver = solver_named(context.settings.solver)
    if isinstance(context.objective, Composite) and solver.projected:
        return solver.projected(context)
    method = solver.build(context)
    return WarmStart(context, method) if context.settings.warm_start == "sgd" else method


def in_use(settings: Settings) -> dict[str, Any]:
    """Without the options that only other solvers have."""
    solvers, own = (SOLVERS | FACTORISERS).values(), solver_named(settings.solver).options
    others = {option for solver in solvers for option in solver.options} - set(own)
    return {name: value for name, value in asdict(settings).items() if name not in others}


def describe(settings: Settings) -> str:
    search = {"pels": " with PELS", "wolfe": " with a Wolfe search"}.get(settings.line_search, "")
    return settings.solver + search * ("line_search" in SOLVERS[settings.solver].options)


def _in_best_precision(context: Context, build: Callable[[type], Method]) -> Method:
    exact = build(np.float64)
    return Fallback(build(np.float32), exact) if context.settings.float32 else exact


def _newton(context: Context) -> Method:
    return _in_best_precision(context, lambda dtype: Descent(context, Newton(context, dtype)))


def _projected_newton(context: Context) -> Method:
    return _in_best_precision(context, lambda dtype: ProjectedNewton(context, dtype))


def _tron(context: Context) -> Method:
    return _in_best_precision(context, lambda dtype: Tron(context, dtype))


def _fadl(context: Context) -> Method:
    return _in_best_precision(context, lambda dtype: Descent(context, Fadl(context, dtype)))


def _mixed_lbfgs(context: Context) -> Method:
    return Fallback(MixedLbfgs(context), Descent(context, Lbfgs(context)))


_local = Solver(_fadl, needs_data=True, works_locally=True, needs_penalty=True)

SOLVERS = {
    "mixed-lbfgs": Solver(
        _mixed_lbfgs, (*_SEARCH, "history"), needs_data=True, float32=True, holding=Holding.OWNED
    ),
    "tron": Solver(_tron, ("warm_start",), needs_hessian=True, float32=True),
    "newton": Solver(
        _newton, _SEARCH, needs_hessian=True, float32=True, projected=_projected_newton
    ),
    "lbfgs": Solver(
        lambda context: Descent(context, Lbfgs(context)), (*_SEARCH, "history"), projected=OwlQn
    ),
    "ncg": Solver(lambda context: Descent(context, ConjugateGradient(context)), _SEARCH),
    "gd": Solver(lambda context: Descent(context, Steepest(context)), _SEARCH),
    "fadl": _local._replace(
        options=(*_SEARCH, *_LOCAL, "approximation", "subspace", "warm_start"), float32=True
    ),
    "tera": Solver(_tron, ("warm_start",), needs_data=True),
    "admm": _local._replace(
        build=Admm, options=(*_LOCAL, "rho", "warm_start"), descends=False, keeps_rows_state=True
    ),
    "cocoa": _local._replace(
        build=Cocoa,
        options=("local_steps",),
        by_row=True,
        descends=False,
        takes_hinge=True,
        keeps_rows_state=True,
    ),
    "multipliers": Solver(
        Multipliers,
        needs_data=True,
        descends=False,
        takes_hinge="only",
        keeps_rows_state=True,
        max_iter=1000,
    ),
    "dane": _local._replace(build=Dane, options=(*_LOCAL, "warm_start")),
    "sgd": _local._replace(
        build=Sgd,
        options=("local_steps", "batch_size", "step_size", "staleness"),
        needs_penalty=False,
        by_row=True,
        descends=False,
        holding=Holding.WHOLE,
        max_iter=100,
    ),
}
_INCREMENTAL = ("scheme", "schedule", "subsets", "step_size")
FACTORISERS = {
    "als": Solver(Als, ("cg_steps",), max_iter=100),
    "als-ncg": Solver(AlsNcg, ("cg_steps",), max_iter=100),
    "hamsi": Solver(Hamsi, (*_INCREMENTAL, "history"), max_iter=100),
    "minibatch-gd": Solver(lambda context: Hamsi(context, pairs=0), _INCREMENTAL, max_iter=100),
}
