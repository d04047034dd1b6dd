"""`minimize` runs hpcopt's solvers on a user's own function, and answers as SciPy does."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.optimize.driver import Driver, Monitor
from hpcopt.optimize.function import FunctionObjective, HessianTimes, ValueAndGradient
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.progress import Progress
from hpcopt.optimize.protocols import Point
from hpcopt.optimize.registry import SOLVERS
from hpcopt.optimize.stopping import StopReason, StopRules
from hpcopt.parallel.communicator import borrow
from hpcopt.parallel.space import Space
from hpcopt.parallel.threads import Threads, Workers

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# SciPy's `status` and `message` for each reason to stop.
_ENDINGS = {
    StopReason.TOL: (0, "The gradient norm reached the tolerance."),
    StopReason.MAX_ITER: (1, "The limit on iterations was reached."),
    StopReason.MAX_TIME: (1, "The limit on time was reached."),
    StopReason.ROUNDING: (2, "No step lowers the function: rounding, or a wrong gradient."),
}


def minimize(
    fun: ValueAndGradient,
    w0: Any,
    solver: str = "lbfgs",
    comm: Any = None,
    *,
    hessp: HessianTimes | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    callback: Callable[[np.ndarray], object] | None = None,
) -> OptimizeResult:
    """Minimise the sum, over the ranks of `comm`, of each rank's `fun`.

    `fun(w)` returns this rank's value and gradient. `solver` is "lbfgs", "mixed-lbfgs", "ncg" or
    "gd"; or "newton" or "tron" if `hessp(w, v)` gives this rank's Hessian times v. All ranks start
    from rank 0's `w0` and get the same result. The solve ends when the gradient norm is `tol`
    (1e-8) times its first value. `callback(w)` is called after each iteration.

    >>> minimize(lambda w: ((w - 3) @ (w - 3), 2 * (w - 3)), [0.0, 0.0]).x
    array([3., 3.])
    """
    from scipy.optimize import OptimizeResult

    solver = "lbfgs" if solver == "auto" else solver
    if solver not in SOLVERS:
        raise InputError(f"solver must be one of {', '.join(SOLVERS)}, not {solver!r}.")
    if SOLVERS[solver].needs_hessian and hessp is None:
        raise InputError(f"{solver} needs Hessian-vector products: pass hessp(w, v).")

    def report(progress: Progress, point: Point) -> None:
        if callback and progress.iteration:
            callback(point.w.copy())

    with borrow(comm) as ranks:
        w = ranks.broadcast(np.array(w0, np.float64, ndmin=1))
        if w.ndim != 1:
            raise InputError(f"w0 has shape {w.shape}, but must be a vector.")
        space = Space(Workers(ranks, Threads()), np.arange(w.size))
        objective = FunctionObjective(fun, hessp, space)
        options = SolverOptions(solver, line_search="wolfe")
        rules = StopRules(tol=tol, max_iter=max_iter, max_time=max_time)
        start = time.perf_counter()
        driver = Driver(
            objective, SOLVERS[solver], options, rules, seconds=lambda: time.perf_counter() - start
        )
        point, progress, reason = driver.start(w, Monitor([report]))
    status, message = _ENDINGS[reason]
    return OptimizeResult(
        x=point.w,
        fun=point.value,
        jac=point.gradient,
        success=reason.converged,
        status=status,
        message=message,
        nit=progress.iteration,
        nfev=objective.passes - objective.products,
        njev=objective.passes - objective.products,
        nhev=objective.products,
    )
