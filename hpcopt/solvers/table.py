"""The solvers, by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcopt.solvers.descent import Descent
from hpcopt.solvers.fadl import Fadl
from hpcopt.solvers.fallback import Fallback
from hpcopt.solvers.gradient import ConjugateGradient, Steepest
from hpcopt.solvers.lbfgs import Lbfgs
from hpcopt.solvers.method import Method
from hpcopt.solvers.mixed_lbfgs import MixedLbfgs
from hpcopt.solvers.newton import Newton
from hpcopt.solvers.settings import Context
from hpcopt.solvers.tron import Tron


class Solver(NamedTuple):
    build: Callable[[Context], Method]
    needs_hessian: bool = False
    needs_rows: bool = False  # It looks inside the data, so it cannot run on a user's function.
    float32: bool = False  # It has inner iterations that can use it.
    line_search: bool = True
    descends: bool = True  # Only rounding keeps it from lowering the objective.


def _in_best_precision(context: Context, build: Callable[[type], Method]) -> Method:
    exact = build(np.float64)
    return Fallback(build(np.float32), exact) if context.settings.float32 else exact


def _newton(context: Context) -> Method:
    return _in_best_precision(context, lambda dtype: Descent(context, Newton(context, dtype)))


def _tron(context: Context) -> Method:
    return _in_best_precision(context, lambda dtype: Tron(context, dtype))


def _mixed_lbfgs(context: Context) -> Method:
    return Fallback(MixedLbfgs(context), Descent(context, Lbfgs(context)))


SOLVERS = {
    "mixed-lbfgs": Solver(_mixed_lbfgs, needs_rows=True, float32=True),
    "tron": Solver(_tron, needs_hessian=True, float32=True, line_search=False),
    "newton": Solver(_newton, needs_hessian=True, float32=True),
    "lbfgs": Solver(lambda context: Descent(context, Lbfgs(context))),
    "ncg": Solver(lambda context: Descent(context, ConjugateGradient(context))),
    "gd": Solver(lambda context: Descent(context, Steepest(context))),
    "fadl": Solver(lambda context: Descent(context, Fadl(context)), needs_rows=True),
}
