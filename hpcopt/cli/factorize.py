"""Factorise ratings: find a short vector for each user and each item, whose products fit them.

hpcopt factorize --factors 50 --lambda 0.05 --biases --holdout 0.1 ratings.csv model.h5
mpirun -n 4 python -m hpcopt.factorize --implicit plays.parquet model.h5
"""

from __future__ import annotations

import argparse
import logging
import os
import stat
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
from hpcopt.factors import search
from hpcopt.factors.fit import DEFAULT_TOL, check_factorisation, fit_factors
from hpcopt.factors.incremental import hamsi
from hpcopt.factors.incremental.subsets import SCHEMES
from hpcopt.factors.loading import load_ratings
from hpcopt.factors.metrics import NDCG, held_out_metrics, loss_to_popularity
from hpcopt.factors.model import FactorModel
from hpcopt.factors.problem import Factorisation
from hpcopt.factors.registry import FACTOR_SOLVERS
from hpcopt.io.hdf5 import is_hdf5_name
from hpcopt.io.options import LabelRule
from hpcopt.io.ratings.pairs import Pairs
from hpcopt.kernels.jit import clock
from hpcopt.optimize.early_stopping import EarlyStopping
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.stopping import StopRules
from hpcopt.parallel.threads import Workers
from hpcopt.supervised.metrics import Metrics

log = logging.getLogger(__name__)
_SEARCH_HOLDOUT = 0.1


def add_options(parser: Parser) -> None:
    parser.usage = "%(prog)s [options] RATINGS [MODEL]"
    parser.add_argument("data", metavar="RATINGS", help=RATINGS_HELP)
    parser.add_argument(
        "model",
        metavar="MODEL",
        nargs="?",
        help="the file to write (default: RATINGS's name plus .model.h5)",
    )

    add = parser.add_argument_group("problem").add_argument
    add(
        "--factors",
        type=at_least_one,
        metavar="K",
        help="the length of each user's and item's vector (default: 10)",
    )
    add(
        "--lambda",
        dest="lambda_",
        type=not_negative,
        metavar="L",
        help="the penalty, which is L times each vector's squared norm and its count of ratings "
        "(default: 0.1)",
    )
    add("--biases", action="store_true", help="add the mean, and a bias for each user and item")
    add("--non-negative", action="store_true", help="no factor below 0")
    add(
        "--implicit",
        action="store_true",
        help="the data is clicks or plays, with or without counts; best for lists",
    )
    add(
        "--alpha",
        type=not_negative,
        metavar="A",
        help="an implicit pair's confidence is 1 + A * |count| (default: 1)",
    )
    add(
        "--search",
        action="store_true",
        help="choose --factors and --lambda, if not given, on --holdout or a tenth of the ratings",
    )
    add("--keep-seen", action="store_true", help="save each user's items, to leave them off lists")
    add_rating_columns(parser)
    add_file_options(parser)

    add = parser.add_argument_group("solver").add_argument
    add(
        "--solver",
        choices=["auto", *FACTOR_SOLVERS],
        default="auto",
        help="the method (default: auto, which is als-ncg with 2 CG steps)",
    )
    add_preconditioner_option(add)
    add(
        "--cg-steps",
        type=at_least_one,
        metavar="N",
        help="take N steps of conjugate gradients in place of each exact solve of ALS",
    )
    add("--variant", choices=["paper"], help="run hamsi or minibatch-gd exactly as published")
    add("--scheme", choices=SCHEMES, help="how threads share a subset (default: strata-b)")
    add("--schedule", choices=["deterministic", "stochastic"], help="the order of the subsets")
    usual = f"{hamsi.SUBSETS} for hamsi, {hamsi.GRADIENT_SUBSETS} for minibatch-gd"
    add(
        "--subsets",
        type=at_least_one,
        metavar="N",
        help=f"cut the ratings into N subsets (default: {usual})",
    )
    add("--step-size", type=positive, metavar="S", help="the first step along the gradient")
    add("--history", type=at_least_one, metavar="M", help="the pairs that hamsi remembers (5)")
    add("--seed", type=count, default=0, metavar="N", help="the seed of all random choices")
    add_job_options(parser, f"default: {DEFAULT_TOL:g}", str(FACTOR_SOLVERS["als"].max_iter))
    add_backend_options(parser)
    parser.put_first("--implicit", "--factors", "--lambda", "--search", "--test", "--holdout")


def interpret(options: argparse.Namespace) -> tuple[Factorisation, SolverOptions, StopRules]:
    """Return the problem, solver and stop rules. Refuse what cannot work together."""
    check_job_options(options)
    backend = checked_backend(options)
    if options.alpha is not None and not options.implicit:
        raise InputError("--alpha needs --implicit.")
    if options.model and not is_hdf5_name(options.model):
        raise InputError(f"{options.model}: a factorisation is saved as HDF5. End the name in .h5.")
    if options.variant and options.checkpoint:
        raise InputError("--variant paper never evaluates the objective, which --checkpoint needs.")
    if options.search:
        _check_search(options)
    usual = Factorisation()
    alpha = 1.0 if options.alpha is None else options.alpha
    problem = Factorisation(
        factors=options.factors or usual.factors,
        lambda_=usual.lambda_ if options.lambda_ is None else options.lambda_,
        biases=options.biases,
        alpha=alpha if options.implicit else None,
        non_negative=options.non_negative,
    )
    solver_options = SolverOptions(**given_solver_options(options, FACTOR_SOLVERS, ("cg_steps",)))
    check_factorisation(problem, solver_options, backend.is_resident)
    return problem, solver_options, StopRules(None, options.tol, options.max_iter, options.max_time)


def run(options: argparse.Namespace, workers: Workers) -> int:
    problem, solver_options, rules = interpret(options)
    comm = workers.comm
    job = prepare_job(options, comm, FactorModel, problem._asdict() | asdict(solver_options))
    with start_backend(options, workers) as backend:
        facts: dict[str, Any] = {}
        lines: dict[str, str] = {}
        if options.search:
            problem, facts["search"] = _search(options, backend, problem, solver_options, rules)
            facts |= {"factors": problem.factors, "lambda": problem.lambda_}
            lines["chosen"] = f"--factors {problem.factors} --lambda {problem.lambda_:g}"

        start = clock()
        ratings, test = _load(options, backend, options.test, options.holdout)
        load_seconds = clock() - start
        log.info("%s: %s, read in %.2f s", ratings.name, ratings, load_seconds)

        is_tested = bool(options.test or options.holdout)
        score = partial(held_out_metrics, test=test, ratings=ratings)
        with solve_context(job, options, comm, _early_stopping(options, score)) as context:
            fit = fit_factors(
                ratings,
                problem,
                solver_options,
                rules,
                context,
                may_shard=True,
                keep_seen=options.keep_seen,
            )
            saved_at = save_model(fit, job.model_path, comm)

        users, items = ratings.index.sizes
        facts |= {"rows": users, "features": items, "nonzeros": ratings.size}
        facts |= {"users": users, "items": items, "ratings": ratings.size}
        if not options.implicit:
            lines["training"] = f"RMSE {fit.facts['train_rmse']:.6g}"
        return report_fit(
            fit,
            options,
            backend,
            load_seconds=load_seconds,
            saved_at=saved_at,
            score=partial(_judge, score) if is_tested else None,
            facts=facts,
            lines=lines,
        )


def _load(
    options: argparse.Namespace, backend: Backend, test: str | None, holdout: float | None
) -> tuple[Ratings, list[Pairs]]:
    reading = read_options(options, LabelRule.REQUIRED if options.implicit else LabelRule.NUMBER)
    return load_ratings(
        backend, options.data, reading, adds_up=options.implicit, test=test, holdout=holdout
    )


def _check_search(options: argparse.Namespace) -> None:
    if options.factors and options.lambda_ is not None:
        raise InputError("--search has nothing to choose, with both --factors and --lambda given.")
    if options.checkpoint or options.init:
        raise InputError("--search fits many models, and cannot go with --checkpoint or --init.")
    is_stream = os.path.exists(options.data) and stat.S_ISFIFO(os.stat(options.data).st_mode)
    if options.data == "-" or is_stream:
        raise InputError("--search reads the ratings twice, so it needs a file and not a pipe.")


def _search(
    options: argparse.Namespace,
    backend: Backend,
    problem: Factorisation,
    solver_options: SolverOptions,
    rules: StopRules,
) -> tuple[Factorisation, list[dict[str, float]]]:
    """Return the best problem, and the trials for the summary. --test has no say in it."""
    ratings, held_out = _load(options, backend, None, options.holdout or _SEARCH_HOLDOUT)
    best, trials = search.search(
        ratings,
        held_out,
        problem,
        solver_options,
        rules,
        factors=[options.factors] if options.factors else search.FACTORS,
        strengths=search.STRENGTHS if options.lambda_ is None else [options.lambda_],
    )
    name = NDCG if problem.is_implicit else "rmse"
    return best, [
        {"factors": tried.factors, "lambda": tried.lambda_, name: score} for tried, score in trials
    ]


def _judge(score: Callable[..., Metrics], model: FactorModel) -> Metrics:
    """Return all held-out metrics, and warn of a model whose lists lose to popularity."""
    metrics = score(model, ranked=True, with_popularity=True)
    if warning := loss_to_popularity(metrics, model.problem.is_implicit):
        log.warning(warning)
    return metrics


def _early_stopping(options: argparse.Namespace, score: Callable[..., Any]) -> EarlyStopping | None:
    """Judge explicit ratings by their RMSE, and implicit ones by their NDCG."""
    if not (options.early_stopping or options.trace_test):
        return None
    name, sign = (NDCG, -1) if options.implicit else ("rmse", 1)
    quickly = partial(score, ranked=options.implicit)
    return EarlyStopping(quickly, lambda found: sign * (found[name] or 0), options.early_stopping)
