"""The options of `train`."""

from __future__ import annotations

import argparse
from dataclasses import fields
from typing import Any

from hpcopt.cli.backend import add_backend_options, check_backend_options
from hpcopt.cli.liblinear_options import add_liblinear_options, translate
from hpcopt.cli.options import Parser, at_least_one, count, fraction, not_negative, positive
from hpcopt.cli.problem_options import add_problem_options, problem_of
from hpcopt.cli.read_options import DATA_HELP, add_read_options
from hpcopt.cli.search import add_search_options, check_search_options
from hpcopt.errors import InputError
from hpcopt.fitting.checkpoint import DEFAULT_INTERVAL
from hpcopt.fitting.pairing import check_pairing
from hpcopt.fitting.problem import Problem
from hpcopt.fitting.standard_errors import check_has_likelihood
from hpcopt.solvers import admm
from hpcopt.solvers.fadl import APPROXIMATIONS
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

    add_problem_options(parser)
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
    add("--init", metavar="MODEL", help="start from this model's weights")

    _add_local_options(parser)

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
    add("--max-iter", type=count, metavar="N", help=f"default: {DEFAULT_MAX_ITER}, and 100 for sgd")
    add("--max-time", type=not_negative, metavar="SECONDS", help="for the solve")

    add_search_options(parser)
    add_liblinear_options(parser)
    add_backend_options(parser)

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
    group.add_argument("--standard-errors", action="store_true", help="of a narrow model's weights")
    group.add_argument("--json", metavar="FILE", help="write the summary as one JSON object")
    group.add_argument("--trace", metavar="FILE", help="write one JSON line for each iteration")
    group.add_argument("--trace-test", action="store_true", help="add the held-out metrics to each")


def _add_local_options(parser: Parser) -> None:
    add = parser.add_argument_group("solvers that work locally between rounds").add_argument
    add("--approximation", choices=APPROXIMATIONS, help="fadl's local model (default: quadratic)")
    add(
        "--subspace",
        type=count,
        metavar="K",
        help="fadl minimises over K recent vectors; 0 is the paper's line (default: by memory)",
    )
    add(
        "--inner-solver", choices=["tron", "lbfgs", "svrg"], help="for local models (default: tron)"
    )
    add(
        "--local-steps",
        type=at_least_one,
        metavar="N",
        help="local passes, or sgd steps, in a round",
    )
    add("--warm-start", choices=["sgd", "none"], help="averaged local SGD first (default for tera)")
    add("--rho", choices=admm.RULES, help="how admm sets it (default: adaptive)")
    add("--batch-size", type=at_least_one, metavar="N", help="sgd's rows in a step of a partition")
    add("--step-size", type=positive, metavar="S", help="sgd's first rate, on the mean loss")
    add(
        "--staleness",
        type=count,
        metavar="N",
        help="run sgd with a parameter server and this bound",
    )


def interpret(options: argparse.Namespace) -> tuple[Problem, Settings, StopRules]:
    """Refuses what cannot work together, before any data is read."""
    given: dict[str, Any] = {f.name: getattr(options, f.name, None) for f in fields(Settings)}
    given = {name: value for name, value in given.items() if value not in (None, "auto")}
    _check_solver_options(options.solver, set(given))
    if "wolfe_curvature" in given and given.setdefault("line_search", "wolfe") != "wolfe":
        raise InputError("--wolfe-curvature does not apply to --line-search pels.")
    if (options.approximation, options.inner_solver) == ("bfgs", "svrg"):
        raise InputError("svrg needs a model that is a sum over rows, and bfgs is not one.")
    if options.checkpoint_every is not None and not options.checkpoint:
        raise InputError("--checkpoint-every needs --checkpoint FILE.")
    if options.lambda_ == 0 and options.gap is not None:
        raise InputError("--gap needs a penalty for its proof, and --lambda is 0. Use --tol.")
    translate(options)
    problem, settings = problem_of(options), Settings(**given)
    if problem.has_kinks and "line_search" in given:
        raise InputError(
            "with an L1 penalty or bounds the search backtracks: leave out its options."
        )
    if problem.loss == "hinge" and options.tol is not None:
        raise InputError("--tol needs a gradient, and the plain hinge has none. Use --gap.")
    check_backend_options(options)
    check_pairing(problem, settings, on_spark=options.backend == "spark")
    if options.trace_test and not (options.trace and (options.test or options.holdout)):
        raise InputError("--trace-test needs --trace, and --test or --holdout.")
    check_search_options(options, problem)
    if options.standard_errors:
        check_has_likelihood(problem)
    return (
        problem,
        settings,
        StopRules(options.gap, options.tol, options.max_iter, options.max_time),
    )


def _check_solver_options(solver: str, given: set[str]) -> None:
    allowed = ("line_search", "wolfe_curvature") if solver == "auto" else SOLVERS[solver].options
    for name in sorted(given - set(allowed)):
        if takers := [taker for taker, entry in SOLVERS.items() if name in entry.options]:
            option = f"--{name.replace('_', '-')}"
            raise InputError(
                f"{option} does not apply to --solver {solver}, only to {', '.join(takers)}."
            )
