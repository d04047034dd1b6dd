"""These checks refuse a solver that cannot take the problem, or cannot run on the back end."""

from __future__ import annotations

from hpcopt.errors import InputError
from hpcopt.linear.problem import LinearProblem
from hpcopt.linear.registry import SOLVERS, goes_by_row
from hpcopt.optimize.options import SolverOptions


def check_compatibility(
    problem: LinearProblem,
    options: SolverOptions,
    is_softmax: bool = False,
    is_resident: bool = True,
) -> None:
    """Refuse what cannot work together. All but `is_softmax` is known before the data is read."""
    name, is_hinge = options.solver, problem.pointwise_loss.is_piecewise_linear
    hinge = "the plain hinge" if problem.classifies else f"the plain {problem.loss} loss"
    if is_hinge and (problem.is_nonsmooth or problem.penalty == 0):
        raise InputError(
            f"{hinge} needs an L2 penalty and no bounds. Use the squared {problem.loss}."
        )
    if not is_resident:
        _refuse_state_beside_rows(options, is_hinge)
    if name == "auto":
        return
    solver = SOLVERS[name]
    if is_hinge and not solver.takes_hinge:
        _refuse(name, hinge, "takes_hinge")
    if not solver.takes(problem.loss):
        losses = ", ".join(solver.only_losses)
        raise InputError(f"the solver {name} is for these losses alone: {losses}.")
    if solver.only_nonsmooth and not problem.is_nonsmooth:
        raise InputError(f"the solver {name} is for an L1 penalty or bounds.")
    if is_softmax and not solver.takes_softmax:
        raise InputError(
            f"the solver {name} cannot take softmax. Use --multiclass ovr, or another solver."
        )
    if problem.is_nonsmooth and not solver.projected:
        _refuse(name, "an L1 penalty or bounds", "projected")
    if problem.penalty == 0 and solver.needs_penalty:
        raise InputError(f"--solver {name} needs a penalty, and --lambda is 0.")
    if is_softmax and goes_by_row(options):
        raise InputError(
            f"{name} visits rows one by one here, and cannot do that for softmax. Use "
            "--multiclass ovr, or another solver."
        )


def _refuse_state_beside_rows(options: SolverOptions, is_hinge: bool) -> None:
    """Refuse a method that keeps values for each row, on a back end that may lose them."""
    name = options.solver
    start = options.warm_start or ("sgd" if name == "tera" or options.variant else "none")
    refused = {
        "the plain hinge or insensitive loss": is_hinge,
        f"the solver {name}": name in SOLVERS and SOLVERS[name].keeps_rows_state,
        "the SGD warm start": start == "sgd",
        "the parameter server": options.staleness is not None,
    }
    for what, is_asked_for in refused.items():
        if is_asked_for:
            raise InputError(
                f"{what} keeps state that a lost executor could not rebuild: it needs MPI."
            )


def _refuse(name: str, what: str, ability: str) -> None:
    able = [other for other, solver in SOLVERS.items() if getattr(solver, ability)]
    raise InputError(f"the solver {name} cannot take {what}. Use auto, {' or '.join(able)}.")
