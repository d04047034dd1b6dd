"""Which solvers can take which problems."""

from __future__ import annotations

from hpcopt.errors import InputError
from hpcopt.fitting.auto import goes_by_row
from hpcopt.fitting.problem import Problem
from hpcopt.solvers.settings import Settings
from hpcopt.solvers.table import SOLVERS


def check_pairing(
    problem: Problem, settings: Settings, is_softmax: bool = False, on_spark: bool = False
) -> None:
    """Whether the loss is softmax shows only in the data. All else is known before it is read."""
    name, is_hinge = settings.solver, problem.loss == "hinge"
    if is_hinge and (problem.has_kinks or problem.penalty == 0):
        raise InputError(
            "the plain hinge needs an L2 penalty and no bounds. Use the squared hinge."
        )
    if problem.hidden:
        _check_network(problem, name)
    if on_spark:
        _check_spark(settings, is_hinge)
    if name == "auto":
        return
    solver = SOLVERS[name]
    if is_hinge and not solver.takes_hinge:
        _refuse(name, "the plain hinge", "takes_hinge")
    if solver.takes_hinge == "only" and not is_hinge:
        raise InputError(f"the solver {name} is for the plain hinge alone.")
    if problem.has_kinks and not solver.projected:
        _refuse(name, "an L1 penalty or bounds", "projected")
    if problem.penalty == 0 and solver.needs_penalty:
        raise InputError(f"--solver {name} needs a penalty, and --lambda is 0.")
    if is_softmax and goes_by_row(settings):
        raise InputError(
            f"{name} visits rows one by one here, and cannot do that for softmax. Use "
            "--multiclass ovr, or another solver."
        )


def _check_network(problem: Problem, solver: str) -> None:
    able = [
        "auto",
        "mixed-lbfgs",
        *(name for name, entry in SOLVERS.items() if not entry.needs_data),
    ]
    if solver not in able:
        raise InputError(f"the solver {solver} cannot train a network. Use {', '.join(able)}.")
    if problem.loss not in ("logistic", "squared"):
        raise InputError(
            "a network's loss is logistic, softmax-squared or, for regression, squared."
        )
    if problem.has_kinks or problem.bias or problem.multiclass == "ovr":
        raise InputError(
            "a network has a softmax, biases and an L2 penalty: no L1, bounds, -B or ovr."
        )


def _check_spark(settings: Settings, is_hinge: bool) -> None:
    name = settings.solver
    start = settings.warm_start or ("sgd" if name == "tera" else "none")
    refused = {
        "the plain hinge": is_hinge,
        f"the solver {name}": name in SOLVERS and SOLVERS[name].keeps_rows_state,
        "the SGD warm start": start == "sgd",
        "the parameter server": settings.staleness is not None,
    }
    for what in filter(refused.get, refused):
        raise InputError(
            f"{what} keeps state that a lost executor could not rebuild: it needs MPI."
        )


def _refuse(name: str, what: str, ability: str) -> None:
    able = [other for other, solver in SOLVERS.items() if getattr(solver, ability)]
    raise InputError(f"the solver {name} cannot take {what}. Use auto, {' or '.join(able)}.")
