"""`train` and `factorize` share these options for starting, stopping and reporting."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

from hpcopt.cli.options.parser import Parser, at_least_one, count, fraction, not_negative
from hpcopt.errors import InputError
from hpcopt.optimize.checkpoints.checkpointer import DEFAULT_INTERVAL
from hpcopt.optimize.method import Solver
from hpcopt.optimize.options import SolverOptions


def add_job_options(parser: Parser, tol: str, max_iter: str) -> None:
    """Add the shared options. `tol` and `max_iter` describe those two defaults, for the help."""
    group = parser.add_argument_group("starting and stopping, at the first rule that is met")
    add = group.add_argument
    add("--init", metavar="MODEL", help="start from this model")
    add(
        "--tol",
        type=not_negative,
        metavar="T",
        help=f"stop once the gradient's norm is T times that of a cold start ({tol})",
    )
    add(
        "--max-iter", type=count, metavar="N", help=f"stop after N iterations (default: {max_iter})"
    )
    add("--max-time", type=not_negative, metavar="SECONDS", help="stop the solve after this time")
    add(
        "--early-stopping",
        type=at_least_one,
        metavar="N",
        help="keep the best model on --test or --holdout; stop after N iterations without a better",
    )
    add("--checkpoint", metavar="FILE", help="save the solver's state there; resume if it exists")
    add(
        "--checkpoint-every",
        type=not_negative,
        metavar="SECONDS",
        help=f"how often to save it; 0 means each iteration (default: {DEFAULT_INTERVAL:g})",
    )

    group = parser.add_argument_group("reporting")
    add = group.add_argument
    add_exclusive = group.add_mutually_exclusive_group().add_argument
    add_exclusive("--test", metavar="FILE", help="report metrics on this data")
    add_exclusive(
        "--holdout",
        type=fraction,
        metavar="SHARE",
        help="keep this random share of the data out of the fit, and report metrics on it",
    )
    add("--json", metavar="FILE", help="write the summary as one JSON object")
    add("--trace", metavar="FILE", help="write one JSON line for each iteration")
    add("--trace-test", action="store_true", help="add the held-out metrics to the trace")


def add_preconditioner_option(add: Callable[..., Any]) -> None:
    purpose = "none runs the methods as published (default: auto)"
    add("--preconditioner", choices=["auto", "none"], default="auto", help=purpose)


def check_job_options(options: argparse.Namespace) -> None:
    """Refuse shared options that lack another that they need, or that contradict one."""
    has_held_out = options.test or options.holdout
    if options.checkpoint_every is not None and not options.checkpoint:
        raise InputError("--checkpoint-every needs --checkpoint FILE.")
    if options.trace_test and not (options.trace and has_held_out):
        raise InputError("--trace-test needs --trace, and --test or --holdout.")
    if options.early_stopping and (options.checkpoint or not has_held_out):
        raise InputError(
            "--early-stopping needs --test or --holdout, and cannot go with --checkpoint."
        )


def given_solver_options(
    options: argparse.Namespace, solvers: Mapping[str, Solver], for_auto: tuple[str, ...]
) -> dict[str, Any]:
    """Return the solver options that the user gave, and refuse any that the solver does not take.

    `for_auto` names those that may go with --solver auto.
    """
    given = {f.name: getattr(options, f.name, None) for f in fields(SolverOptions)}
    given = {name: value for name, value in given.items() if value not in (None, "auto")}
    allowed = for_auto if options.solver == "auto" else solvers[options.solver].option_names
    for name in sorted(set(given) - set(allowed)):
        takers = [taker for taker, entry in solvers.items() if name in entry.option_names]
        if takers:  # An option that no solver lists is common to them all.
            option = f"--{name.replace('_', '-')}"
            raise InputError(
                f"{option} does not apply to --solver {options.solver}, "
                f"only to {', '.join(takers)}."
            )
    return given
