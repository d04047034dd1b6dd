"""`minimize` runs hpcopt's solvers on a user's own function, and answers as SciPy does."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.optimize.checkpoints.checkpointer import DEFAULT_INTERVAL, Checkpointer
from hpcopt.optimize.driver import Driver, Monitor
from hpcopt.optimize.function import FunctionObjective, HessianTimes, Taylor, ValueAndGradient
from hpcopt.optimize.method import Solver
from hpcopt.optimize.nonsmooth.objective import NonsmoothObjective
from hpcopt.optimize.nonsmooth.owlqn import OwlQn
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.progress import Progress
from hpcopt.optimize.protocols import Objective, Point
from hpcopt.optimize.registry import SOLVERS
from hpcopt.optimize.solve import SolveContext, solve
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
    bounds: Any = None,
    l1: Any = 0.0,
    taylor: Taylor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = DEFAULT_INTERVAL,
) -> OptimizeResult:
    """Minimise a function of your own, which may be a sum over MPI ranks.

    Parameters
    ----------
    fun : callable
        `fun(w)` returns this rank's value and gradient. Add any penalty on one rank only. If it
        raises on one rank, `minimize` raises on all.
    w0 : array
        The start. That of rank 0 counts.
    solver : str, default='lbfgs'
        'lbfgs', 'mixed-lbfgs', 'ncg' or 'gd'; or, with `hessp`, 'newton' or 'tron'.
    comm : mpi4py communicator, default=None
        The ranks whose functions are summed. None means this process alone.
    hessp : callable, default=None
        `hessp(w, v)` returns this rank's Hessian times v.
    tol : float, default=None
        Stop once the gradient's norm is this share of the first. None means 1e-8.
    max_iter : int, default=None
        Stop after this many iterations. None means 10,000.
    max_time : float, default=None
        Stop after this many seconds.
    callback : callable, default=None
        `callback(w)` is called after each iteration.
    bounds : (lower, upper), default=None
        Each is a number, or one for each weight. Bounds need 'lbfgs'.
    l1 : float or array, default=0.0
        `l1 @ abs(w)` is added to the sum. It needs 'lbfgs'.
    taylor : callable, default=None
        `taylor(w, direction, degree)` returns this rank's Taylor coefficients of
        fun(w + t * direction), from the constant up. With it the line search is PELS.
    checkpoint : path, default=None
        A file that is saved now and then and at a stop short of `tol`, and resumed if it exists.
    checkpoint_every : float, default=600.0
        The seconds between two saves.

    Returns
    -------
    result : scipy.optimize.OptimizeResult
        The same on every rank, with the minimiser in `x`.

    Examples
    --------
    >>> from hpcopt import minimize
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
        space = Space(Workers(ranks, Threads()), np.arange(w.size, dtype=np.uint64))
        objective = FunctionObjective(fun, space, hessp, taylor)
        whole, entry = _with_nonsmooth_terms(objective, solver, bounds, l1)
        search = "pels" if taylor else "wolfe"
        options = SolverOptions(solver, line_search=search, preconditioner="none")
        rules = StopRules(tol=tol, max_iter=max_iter, max_time=max_time)
        saving = (
            Checkpointer(os.fspath(checkpoint), checkpoint_every, ranks) if checkpoint else None
        )
        context = SolveContext(Monitor([report]), checkpointer=saving)
        context.require(
            {
                "solver": solver,
                "line search": search,
                "unknowns": w.size,
                "nonsmooth": whole is not objective,
            }
        )
        start = time.perf_counter()
        driver = Driver(whole, entry, options, rules, seconds=lambda: time.perf_counter() - start)
        point, progress, reason = solve(
            driver, context, cold=w, warm=None, model_at=lambda point: point, source="minimize"
        )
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


def _with_nonsmooth_terms(
    smooth: FunctionObjective, solver: str, bounds: Any, l1: Any
) -> tuple[Objective, Solver]:
    """Return the objective with any bounds and L1 term, and the form of the solver for it."""
    size = smooth.space.size
    lower, upper = _lower_and_upper(bounds, size)
    try:
        lower, upper, lassos = (
            np.broadcast_to(np.array(given, np.float64), size) for given in (lower, upper, l1)
        )
    except (TypeError, ValueError):
        raise InputError(f"each bound, and l1, must be a number or {size} of them.") from None
    if not ((lower <= upper) & (lassos >= 0) & np.isfinite(lassos)).all():
        raise InputError("each lower bound must be at most its upper bound, and l1 from 0 up.")
    if not (lassos.any() or np.isfinite([lower, upper]).any()):
        return smooth, SOLVERS[solver]
    if solver != "lbfgs":
        raise InputError(f"bounds and l1 need the solver lbfgs, not {solver}.")
    return NonsmoothObjective(smooth, lassos, lower, upper), replace(SOLVERS[solver], build=OwlQn)


def _lower_and_upper(bounds: Any, size: int) -> tuple[Any, Any]:
    """Read (lower, upper), SciPy's `Bounds`, or SciPy's list of a pair for each unknown."""
    if bounds is None:
        return -np.inf, np.inf
    if hasattr(bounds, "lb"):
        return bounds.lb, bounds.ub
    sides = np.array(bounds, object)
    if sides.shape == (2, 2) == (size, 2) and type(bounds) is type(bounds[0]):
        raise InputError(
            "these bounds may be (lower, upper) or a pair for each unknown. Give a tuple of two "
            "lists for the first, and a list of tuples for the second."
        )
    if sides.shape == (size, 2) and (size != 2 or isinstance(bounds[0], tuple)):
        sides = sides.T
    if sides.ndim == 0 or len(sides) != 2:
        raise InputError(f"bounds must be (lower, upper), or a pair for each of {size} unknowns.")
    lower, upper = (
        np.where(np.equal(side, np.array(None)), infinity, side)
        for side, infinity in zip(sides, (-np.inf, np.inf), strict=True)
    )
    return lower, upper
