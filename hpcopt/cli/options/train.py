"""The options of `train` are declared here, and turned into a problem, a solver and stop rules."""

from __future__ import annotations

import argparse

from hpcopt.cli.options.backend import add_backend_options, checked_backend
from hpcopt.cli.options.job import (
    add_job_options,
    add_preconditioner_option,
    check_job_options,
    given_solver_options,
)
from hpcopt.cli.options.liblinear import add_liblinear_options, translate
from hpcopt.cli.options.parser import Parser, at_least_one, count, fraction, not_negative, positive
from hpcopt.cli.options.problem import add_problem_options, problem_of
from hpcopt.cli.options.reading import DATA_HELP, add_read_options
from hpcopt.cli.options.search import add_search_options, check_search_options
from hpcopt.errors import InputError
from hpcopt.io.hdf5 import is_hdf5_name
from hpcopt.linear.compatibility import check_compatibility
from hpcopt.linear.problem import LinearProblem
from hpcopt.linear.registry import SOLVERS
from hpcopt.linear.statistics.standard_errors import check_has_likelihood
from hpcopt.networks import fit as network
from hpcopt.networks.problem import NetworkProblem, check_network
from hpcopt.optimize.distributed import admm
from hpcopt.optimize.distributed.fadl import APPROXIMATIONS
from hpcopt.optimize.options import SEARCH_OPTIONS, SolverOptions
from hpcopt.optimize.stopping import DEFAULT_GAP, DEFAULT_MAX_ITER, StopRules


def add_options(parser: Parser) -> None:
    """Add all the arguments of `train`, in the order in which its help lists them."""
    parser.usage = "%(prog)s [options] DATA [MODEL]"
    parser.add_argument("data", metavar="DATA", help=DATA_HELP)
    parser.add_argument(
        "model",
        metavar="MODEL",
        nargs="?",
        help="the file to write: HDF5 if it ends in .h5, else LIBLINEAR text "
        "(default: DATA's name plus .model.h5)",
    )

    add_problem_options(parser)
    add_read_options(parser)

    add = parser.add_argument_group("solver").add_argument
    add(
        "--solver",
        choices=["auto", *SOLVERS],
        default="auto",
        metavar="NAME",
        help=f"the method: auto (default), {', '.join(SOLVERS)}",
    )
    add(
        "--line-search",
        choices=["auto", "pels", "wolfe"],
        default="auto",
        help="how a step's length is found (default: pels; wolfe for a network)",
    )
    add(
        "--wolfe-curvature",
        type=fraction,
        metavar="C2",
        help="the Wolfe search's constant (default: 0.9, and 0.1 for ncg)",
    )
    add_preconditioner_option(add)
    add(
        "--history",
        type=at_least_one,
        metavar="M",
        help="the pairs that L-BFGS remembers (default: 5 as in the thesis; 8 for mixed-lbfgs)",
    )
    _add_local_options(parser)

    add = parser.add_argument_group("the proof, and memory").add_argument
    add(
        "--gap",
        type=not_negative,
        metavar="G",
        help=f"stop once proved this near the optimum, relatively (default: {DEFAULT_GAP:g})",
    )
    add("--standard-errors", action="store_true", help="report a narrow model's coefficient table")
    add("--memory", type=positive, metavar="GB", help="the memory of each node (default: detected)")
    add_job_options(
        parser,
        tol=f"alone, it replaces the default gap; {network.DEFAULT_TOL:g} for a network",
        max_iter=f"{DEFAULT_MAX_ITER}; 100 for sgd; {network.DEFAULT_STEPS} steps for a network",
    )
    add_search_options(parser)
    add_liblinear_options(parser)
    add_backend_options(parser)
    parser.put_first(
        "--label", "--prepare", "--loss", "-c", "--lambda", "--search", "--test", "--holdout"
    )


def _add_local_options(parser: Parser) -> None:
    """Add the options of FADL, TERA, ADMM, DANE, CoCoA and SGD."""
    add = parser.add_argument_group("solvers that work locally between rounds").add_argument
    add(
        "--approximation",
        choices=APPROXIMATIONS,
        help="the model that fadl minimises on each partition (default: quadratic)",
    )
    add("--variant", choices=["paper"], help="run fadl exactly as published")
    add(
        "--subspace",
        type=count,
        metavar="K",
        help="fadl minimises over K recent vectors; 0 is a line (default: by memory)",
    )
    add(
        "--inner-solver",
        choices=["tron", "lbfgs", "svrg"],
        help="what minimises a local model (default: tron)",
    )
    add(
        "--local-steps",
        type=at_least_one,
        metavar="N",
        help="local passes, or sgd steps, in a round",
    )
    add(
        "--warm-start",
        choices=["sgd", "none"],
        help="begin with averaged local SGD (default for tera)",
    )
    add("--rho", choices=admm.RULES, help="how admm sets its penalty parameter (default: adaptive)")
    add("--batch-size", type=at_least_one, metavar="N", help="sgd's rows in a step of a partition")
    add("--step-size", type=positive, metavar="S", help="sgd's first rate, on the mean loss")
    add(
        "--staleness",
        type=count,
        metavar="N",
        help="run sgd with a parameter server, and let a rank be N rounds ahead",
    )


def interpret(
    options: argparse.Namespace,
) -> tuple[LinearProblem | NetworkProblem, SolverOptions, StopRules]:
    """Return what the options ask for, and refuse what cannot work, before any data is read."""
    given = given_solver_options(options, SOLVERS, for_auto=SEARCH_OPTIONS)
    check_job_options(options)
    if "wolfe_curvature" in given:
        given.setdefault("line_search", "wolfe")
        if given["line_search"] != "wolfe":
            raise InputError("--wolfe-curvature does not apply to --line-search pels.")
    if (options.approximation, options.inner_solver) == ("bfgs", "svrg"):
        raise InputError("svrg needs a model that is a sum over rows, and bfgs is not one.")
    if options.lambda_ == 0 and options.gap is not None:
        raise InputError("--gap needs a penalty for its proof, and --lambda is 0. Use --tol.")
    translate(options)
    problem = problem_of(options)
    solver_options = SolverOptions(**given)
    backend = checked_backend(options)
    if isinstance(problem, NetworkProblem):
        check_network(problem, solver_options)
        _check_network_options(options)
    else:
        _check_linear_options(options, problem, has_line_search="line_search" in given)
        check_compatibility(problem, solver_options, is_resident=backend.is_resident)
    check_search_options(options, problem)
    rules = StopRules(
        gap=options.gap, tol=options.tol, max_iter=options.max_iter, max_time=options.max_time
    )
    return problem, solver_options, rules


def _check_linear_options(
    options: argparse.Namespace, problem: LinearProblem, has_line_search: bool
) -> None:
    """Refuse options that do not suit this linear model's loss or penalty."""
    if problem.is_nonsmooth and has_line_search:
        raise InputError(
            "with an L1 penalty or bounds the search backtracks: leave out its options."
        )
    if problem.pointwise_loss.is_piecewise_linear and options.tol is not None:
        raise InputError(
            f"--tol needs a gradient, and the plain {problem.loss} loss has none. Use --gap."
        )
    if options.standard_errors:
        check_has_likelihood(problem)


def _check_network_options(options: argparse.Namespace) -> None:
    """Refuse options that only a linear model can have."""
    if options.gap is not None:
        raise InputError("--gap needs a proof, and a network has none. Use --tol or --max-iter.")
    if options.folds or options.search or options.search_values or options.standard_errors:
        raise InputError("-v, --search and --standard-errors are for linear models.")
    if options.model and not is_hdf5_name(options.model):
        raise InputError(f"{options.model}: a network is saved as HDF5. End the name in .h5.")
