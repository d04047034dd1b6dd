"""Factorise ratings: find a short vector for each user and each item, whose products fit them.

hpcopt factorize --factors 50 --lambda 0.05 --biases --holdout 0.1 ratings.csv model.h5
mpirun -n 4 python -m hpcopt.factorize --implicit plays.parquet model.h5
"""

from __future__ import annotations

import argparse
import logging
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

from hpcopt.backends.interface import Backend
from hpcopt.backends.ratings import Ratings
from hpcopt.cli.options.backend import add_backend_options, checked_backend, start_backend
from hpcopt.cli.options.job import (
    add_job_options,
    add_preconditioner_option,
    check_job_options,
    given_solver_options,
)
from hpcopt.cli.options.parser import Parser, at_least_one, count, not_negative, positive
from hpcopt.cli.options.reading import (
    RATINGS_HELP,
    add_file_options,
    add_rating_columns,
    read_options,
)
from hpcopt.cli.reports.fit import report_fit
from hpcopt.cli.steps.job import prepare_job, save_model, solve_context
from hpcopt.errors import InputError
from hpcopt.factors import hamsi
from hpcopt.factors.fit import DEFAULT_TOL, check_factorisation, fit_factors
from hpcopt.factors.loading import load_ratings
from hpcopt.factors.metrics import TOP, held_out_metrics
from hpcopt.factors.model import FactorModel
from hpcopt.factors.problem import Factorisation
from hpcopt.factors.registry import FACTOR_SOLVERS
from hpcopt.factors.subsets import SCHEMES
from hpcopt.io.hdf5 import is_hdf5_name
from hpcopt.io.options import LabelRule
from hpcopt.io.ratings.pairs import Pairs
from hpcopt.kernels.jit import clock
from hpcopt.optimize.early_stopping import EarlyStopping
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.stopping import StopRules
from hpcopt.parallel.threads import Workers

log = logging.getLogger(__name__)


def add_options(parser: Parser) -> None:
    parser.usage = "%(prog)s [options] RATINGS [MODEL]"
    parser.add_argument("data", metavar="RATINGS", help=RATINGS_HELP)
    parser.add_argument(
        "model", metavar="MODEL", nargs="?", help="default: RATINGS's name plus .model.h5"
    )

    add = parser.add_argument_group("problem").add_argument
    add(
        "--factors",
        type=at_least_one,
        default=10,
        metavar="K",
        help="for each vector (default: 10)",
    )
    add(
        "--lambda",
        dest="lambda_",
        type=not_negative,
        default=0.1,
        metavar="L",
        help="times each vector's squared norm and its count of ratings (default: 0.1)",
    )
    add("--biases", action="store_true", help="add the mean, and a bias for each user and item")
    add("--non-negative", action="store_true", help="no factor below 0")
    add("--implicit", action="store_true", help="ratings are counts of clicks or plays, if any")
    add(
        "--alpha",
        type=not_negative,
        metavar="A",
        help="their confidence is 1 + A * count (default: 1)",
    )
    add_rating_columns(parser)
    add_file_options(parser)

    add = parser.add_argument_group("solver").add_argument
    add("--solver", choices=["auto", *FACTOR_SOLVERS], default="auto", help="default: auto")
    add_preconditioner_option(add)
    add("--cg-steps", type=at_least_one, metavar="N", help="in place of ALS's Cholesky solves")
    add("--scheme", choices=SCHEMES, help="how threads share a subset (default: strata-b)")
    add("--schedule", choices=["deterministic", "stochastic"], help="the order of the subsets")
    usual = f"{hamsi.SUBSETS} for hamsi, {hamsi.GRADIENT_SUBSETS} for minibatch-gd"
    add("--subsets", type=at_least_one, metavar="N", help=f"default: {usual}")
    add("--step-size", type=positive, metavar="S", help="the first one along the gradient")
    add("--history", type=at_least_one, metavar="M", help="the pairs that hamsi remembers (5)")
    add("--seed", type=count, default=0, metavar="N", help="for all random choices")
    add_job_options(parser, f"default: {DEFAULT_TOL:g}", str(FACTOR_SOLVERS["als"].max_iter))
    add_backend_options(parser)


def interpret(options: argparse.Namespace) -> tuple[Factorisation, SolverOptions, StopRules]:
    """Refuses what cannot work together, before any data is read."""
    check_job_options(options)
    backend = checked_backend(options)
    if options.alpha is not None and not options.implicit:
        raise InputError("--alpha needs --implicit.")
    if options.model and not is_hdf5_name(options.model):
        raise InputError(f"{options.model}: a factorisation is saved as HDF5. End the name in .h5.")
    alpha = (1.0 if options.alpha is None else options.alpha) if options.implicit else None
    problem = Factorisation(
        options.factors, options.lambda_, options.biases, alpha, options.non_negative
    )
    solver_options = SolverOptions(**given_solver_options(options, FACTOR_SOLVERS, ("cg_steps",)))
    check_factorisation(problem, solver_options, backend.is_resident)
    return problem, solver_options, StopRules(None, options.tol, options.max_iter, options.max_time)


def run(options: argparse.Namespace, workers: Workers) -> int:
    problem, solver_options, rules = interpret(options)
    comm = workers.comm
    job = prepare_job(options, comm, FactorModel, problem._asdict() | asdict(solver_options))
    with start_backend(options, workers) as backend:
        start = clock()
        ratings, test = _load(options, backend)
        load_seconds = clock() - start
        log.info("%s: %s, read in %.2f s", ratings.name, ratings, load_seconds)

        is_tested = bool(options.test or options.holdout)
        score = partial(held_out_metrics, test=test, ratings=ratings, ranked=True)
        with solve_context(job, options, comm, _early_stopping(options, score)) as context:
            fit = fit_factors(
                ratings, problem, solver_options, rules, context, everywhere=is_tested
            )
            saved_at = save_model(fit, job.model_path, comm)

        users, items = map(len, ratings.index.ids)
        facts = {"rows": users, "features": items, "nonzeros": ratings.size}
        return report_fit(
            fit,
            options,
            backend,
            load_seconds=load_seconds,
            saved_at=saved_at,
            score=score if is_tested else None,
            facts=facts | {"users": users, "items": items, "ratings": ratings.size},
            lines={} if options.implicit else {"training": f"RMSE {fit.facts['train_rmse']:.6g}"},
        )


def _load(options: argparse.Namespace, backend: Backend) -> tuple[Ratings, list[Pairs]]:
    reading = read_options(options, LabelRule.REQUIRED if options.implicit else LabelRule.NUMBER)
    return load_ratings(
        backend,
        options.data,
        reading,
        adds_up=options.implicit,
        test=options.test,
        holdout=options.holdout,
    )


def _early_stopping(options: argparse.Namespace, score: Callable[..., Any]) -> EarlyStopping | None:
    """Judge explicit ratings by their RMSE, and implicit ones by their NDCG."""
    if not (options.early_stopping or options.trace_test):
        return None
    name, sign = (f"ndcg_at_{TOP}", -1) if options.implicit else ("rmse", 1)
    quickly = partial(score, ranked=options.implicit)
    return EarlyStopping(quickly, lambda found: sign * (found[name] or 0), options.early_stopping)
