"""The options of `train`."""

from __future__ import annotations

import argparse

from hpcopt.cli.options import Parser, at_least_one, count, fraction, not_negative, positive
from hpcopt.cli.read_options import DATA_HELP, add_read_options
from hpcopt.errors import InputError
from hpcopt.fitting.checkpoint import DEFAULT_INTERVAL
from hpcopt.fitting.problem import Problem
from hpcopt.objectives.losses import LOSSES
from hpcopt.solvers.settings import Settings
from hpcopt.solvers.stopping import DEFAULT_GAP, DEFAULT_MAX_ITER, StopRules
from hpcopt.solvers.table import SOLVERS


def add_options(parser: Parser) -> None:
    parser.usage = "%(prog)s [options] DATA [MODEL]"
    parser.add_argument("data", metavar="DATA", help=DATA_HELP)
    parser.add_argument(
        "model",
        metavar="MODEL",
        nargs="?",
        help="HDF5 if it ends in .h5, else LIBLINEAR text (default: DATA's name plus .model.h5)",
    )

    group = parser.add_argument_group("problem")
    group.add_argument(
        "--loss",
        choices=LOSSES,
        default="logistic",
        help="; ".join(f"{name}: {loss.formula}" for name, loss in LOSSES.items()),
    )
    strength = group.add_mutually_exclusive_group()
    strength.add_argument(
        "-c", type=positive, default=1.0, help="minimise |w|^2/2 + C * summed loss (default: 1)"
    )
    strength.add_argument(
        "--lambda",
        dest="lambda_",
        type=not_negative,
        metavar="L",
        help="minimise L * |w|^2/2 + mean loss instead",
    )

    add_read_options(parser)

    add = parser.add_argument_group("solver").add_argument
    add("--solver", choices=["auto", *SOLVERS], default="auto", help="default: auto")
    add("--line-search", choices=["auto", "pels", "wolfe"], default="auto", help="default: auto")
    add(
        "--wolfe-curvature",
        type=fraction,
        metavar="C2",
        help="the Wolfe search's constant (default: 0.9, and 0.1 for ncg)",
    )
    add(
        "--preconditioner",
        choices=["auto", "none"],
        default="auto",
        help="none runs the methods as published, all in float64 (default: auto)",
    )
    add(
        "--history",
        type=at_least_one,
        metavar="M",
        help="the pairs that L-BFGS remembers (default: 5 as in the thesis; 8 for mixed-lbfgs)",
    )
    add("--approximation", choices=["quadratic"], default="quadratic", help="FADL's local model")
    add("--init", metavar="MODEL", help="start from this model's weights")

    add = parser.add_argument_group("stopping, at the first rule that is met").add_argument
    add(
        "--gap",
        type=not_negative,
        metavar="G",
        help=f"proved this near the optimum, relatively (default: {DEFAULT_GAP:g})",
    )
    add(
        "--tol",
        type=not_negative,
        metavar="T",
        help="gradient norm relative to that at zero weights; alone, it replaces the default gap",
    )
    add("--max-iter", type=count, metavar="N", help=f"default: {DEFAULT_MAX_ITER}")
    add("--max-time", type=not_negative, metavar="SECONDS", help="for the solve")

    add = parser.add_argument_group("long runs").add_argument
    add("--checkpoint", metavar="FILE", help="save the solver's state there; resume if it exists")
    add(
        "--checkpoint-every",
        type=not_negative,
        metavar="SECONDS",
        help=f"0 means each iteration (default: {DEFAULT_INTERVAL:g})",
    )
    add("--memory", type=positive, metavar="GB", help="what each node has (default: detected)")

    group = parser.add_argument_group("reporting")
    held_out = group.add_mutually_exclusive_group()
    held_out.add_argument("--test", metavar="FILE", help="report metrics on this data")
    held_out.add_argument(
        "--holdout",
        type=fraction,
        metavar="SHARE",
        help="keep this random share of DATA out of the fit, and report metrics on it",
    )
    group.add_argument("--json", metavar="FILE", help="write the summary as one JSON object")
    group.add_argument("--trace", metavar="FILE", help="write one JSON line for each iteration")


def interpret(options: argparse.Namespace) -> tuple[Problem, Settings, StopRules]:
    """Refuses what cannot work together, before any data is read."""
    line_search = options.line_search
    if options.wolfe_curvature is not None:
        if line_search == "pels":
            raise InputError("--wolfe-curvature does not apply to --line-search pels.")
        line_search = "wolfe"
    if (
        line_search != "auto"
        and options.solver in SOLVERS
        and not SOLVERS[options.solver].line_search
    ):
        raise InputError(f"--solver {options.solver} has no line search to choose.")
    if options.checkpoint_every is not None and not options.checkpoint:
        raise InputError("--checkpoint-every needs --checkpoint FILE.")
    if options.lambda_ == 0 and options.gap is not None:
        raise InputError("--gap needs a penalty for its proof, and --lambda is 0. Use --tol.")
    return (
        Problem(options.loss, options.c, options.lambda_),
        Settings(
            options.solver,
            line_search,
            options.wolfe_curvature,
            options.preconditioner,
            options.approximation,
            options.seed,
            options.history,
        ),
        StopRules(options.gap, options.tol, options.max_iter, options.max_time),
    )
