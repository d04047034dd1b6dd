"""Factorise ratings: find a short vector for each user and each item, whose products fit them.

hpcopt factorize --factors 50 --lambda 0.05 --biases --holdout 0.1 ratings.csv model.h5
mpirun -n 4 python -m hpcopt.factorize --implicit plays.parquet model.h5
"""

from __future__ import annotations

import argparse
import logging
from dataclasses import asdict
from functools import partial

from hpcopt.cli.backend import add_backend_options, backend, check_backend_options
from hpcopt.cli.job import (
    Job,
    add_job_options,
    add_preconditioner_option,
    check_job_options,
    solver_settings,
)
from hpcopt.cli.options import Parser, at_least_one, count, not_negative, positive
from hpcopt.cli.read_options import RATINGS_HELP, add_file_options, add_rating_columns, read_options
from hpcopt.data.options import LabelRule
from hpcopt.errors import InputError
from hpcopt.fitting import factors
from hpcopt.fitting.held_out import Referee
from hpcopt.fitting.loading import load_ratings
from hpcopt.models.factors import FactorModel
from hpcopt.models.files import is_hdf5_name
from hpcopt.objectives.factorisation import Factorisation
from hpcopt.objectives.subsets import SCHEMES
from hpcopt.parallel.threads import Team
from hpcopt.solvers import hamsi
from hpcopt.solvers.settings import Settings
from hpcopt.solvers.stopping import StopRules
from hpcopt.solvers.table import FACTORISERS
from hpcopt.spark.ratings import SparkRatings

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
    add("--solver", choices=["auto", *FACTORISERS], default="auto", help="default: auto")
    add_preconditioner_option(add)
    add("--cg-steps", type=at_least_one, metavar="N", help="in place of ALS's Cholesky solves")
    add("--scheme", choices=SCHEMES, help="how threads share a subset (default: strata-b)")
    add("--schedule", choices=["deterministic", "stochastic"], help="the order of the subsets")
    usual = f"{hamsi.SUBSETS} for hamsi, {hamsi.GRADIENT_SUBSETS} for minibatch-gd"
    add("--subsets", type=at_least_one, metavar="N", help=f"default: {usual}")
    add("--step-size", type=positive, metavar="S", help="the first one along the gradient")
    add("--history", type=at_least_one, metavar="M", help="the pairs that hamsi remembers (5)")
    add("--seed", type=count, default=0, metavar="N", help="for all random choices")
    add_job_options(parser, f"default: {factors.DEFAULT_TOL:g}", str(FACTORISERS["als"].max_iter))
    add_backend_options(parser)


def interpret(options: argparse.Namespace) -> tuple[Factorisation, Settings, StopRules]:
    """Refuses what cannot work together, before any data is read."""
    check_job_options(options)
    check_backend_options(options)
    if options.alpha is not None and not options.implicit:
        raise InputError("--alpha needs --implicit.")
    if options.model and not is_hdf5_name(options.model):
        raise InputError(f"{options.model}: a factorisation is saved as HDF5. End the name in .h5.")
    alpha = (1.0 if options.alpha is None else options.alpha) if options.implicit else None
    problem = Factorisation(
        options.factors, options.lambda_, options.biases, alpha, options.non_negative
    )
    settings = Settings(**solver_settings(options, FACTORISERS, ("cg_steps",)))
    factors.check_factorisation(problem, settings, options.backend == "spark")
    return problem, settings, StopRules(None, options.tol, options.max_iter, options.max_time)


def run(options: argparse.Namespace, team: Team) -> int:
    problem, settings, rules = interpret(options)
    job = Job(options, team, FactorModel, problem._asdict() | asdict(settings))
    with backend(options, team.comm) as spark:
        reading = read_options(
            options, LabelRule.REQUIRED if options.implicit else LabelRule.NUMBER
        )
        sources = options.data, reading, team, options.implicit, options.test, options.holdout
        ratings, test = job.load(partial(load_ratings, *sources, spark, options.partitions))
        log.info("%s: %s, read in %.2f s", ratings.name, ratings, job.load_seconds)
        is_tested, referee = bool(options.test or options.holdout), None
        score = partial(factors.held_out_metrics, test=test, ratings=ratings, ranked=True)
        if options.early_stopping or options.trace_test:
            name, sign = (f"ndcg_at_{factors.TOP}", -1) if options.implicit else ("rmse", 1)
            quickly = partial(score, ranked=options.implicit)
            referee = Referee(
                quickly, lambda found: sign * (found[name] or 0), options.early_stopping
            )

        given = ratings, problem, settings, rules
        fit = job.solve(partial(factors.fit_factors, *given, everywhere=is_tested), referee)
        users, items = map(len, ratings.census.ids)
        facts = {"rows": users, "features": items, "nonzeros": ratings.size}
        facts |= {"users": users, "items": items, "ratings": ratings.size}
        rows = {} if options.implicit else {"training": f"RMSE {fit.facts['train_rmse']:.6g}"}
        partitions = ratings.shards.count if isinstance(ratings, SparkRatings) else None
        return job.finish(
            fit,
            factors.describe(fit.settings),
            facts,
            score if is_tested else None,
            partitions,
            rows,
        )
