"""Fit a linear model and prove how near the optimum it is, or fit a neural network.

hpcopt train --test test.svm train.svm model.h5
hpcopt train --hidden 256,64 --label digit train.csv model.h5
mpirun -n 16 python -m hpcopt.train data.h5
"""

from __future__ import annotations

import argparse
import logging
from dataclasses import asdict
from functools import partial
from typing import Any

from hpcopt.cli import summary, weights
from hpcopt.cli.backend import backend
from hpcopt.cli.job import Job
from hpcopt.cli.liblinear_options import with_tolerance
from hpcopt.cli.read_options import read_options
from hpcopt.cli.search import search
from hpcopt.cli.train_options import add_options, interpret
from hpcopt.data.footprint import require_memory
from hpcopt.data.options import LabelRule
from hpcopt.data.reading import Reader
from hpcopt.fitting.held_out import Referee, Scorer, scorer
from hpcopt.fitting.labelling import Labelling
from hpcopt.fitting.linear import fit_linear
from hpcopt.fitting.network import fit_network
from hpcopt.fitting.problem import Problem
from hpcopt.models.files import is_hdf5_name
from hpcopt.models.liblinear import check_fits_liblinear
from hpcopt.models.linear import LinearModel
from hpcopt.models.metrics import error_of, warn_of_index_base
from hpcopt.models.network import NetworkModel
from hpcopt.parallel.threads import Team
from hpcopt.solvers.settings import Settings
from hpcopt.solvers.stopping import DEFAULT_GAP, StopRules
from hpcopt.solvers.table import describe
from hpcopt.spark.dataset import AnyDataset, SparkDataset, SparkReader

__all__ = ["add_options", "interpret", "run"]
log = logging.getLogger(__name__)
_MOST_PRINTED = 50  # weights with their standard errors


def run(options: argparse.Namespace, team: Team) -> int:
    problem, settings, rules = interpret(options)
    kind = NetworkModel if problem.hidden else LinearModel
    job = Job(options, team, kind, problem.as_settings() | asdict(settings))
    with backend(options, team.comm) as spark:
        return _train(job, spark, problem, settings, rules)


def _train(job: Job, spark: Any, problem: Problem, settings: Settings, rules: StopRules) -> int:
    options, team = job.options, job.team
    data, test = job.load(partial(_load, job, problem, spark))
    shape, labelling = data.shape, Labelling.of(problem, data)
    log.info("%s: %s, read in %.2f s", data.name, shape, job.load_seconds)
    if not is_hdf5_name(job.path):
        known = labelling.classes, shape.index_base, shape.features, bool(data.encoding)
        check_fits_liblinear(job.path, *known)
    score = scorer(test, labelling.classes, team) if test else None
    rules = with_tolerance(rules, options, data, labelling.classes)
    facts: dict[str, Any] = {
        "rows": shape.rows,
        "features": shape.features,
        "nonzeros": shape.nonzeros,
    }

    if options.folds:
        choice = search(options, data, team, labelling.classes, problem, settings, rules)
        facts["cross_validation"] = choice.report
        if not options.search:
            return _end_validation(options, facts, team)
        problem, job.init = choice.problem, choice.model
        labelling = Labelling.of(problem, data)

    given, gap = (data, team, problem, labelling, settings, rules), rules.gap
    if problem.hidden:
        fit_model = partial(fit_network, *given)
    else:
        fit_model = partial(fit_linear, *given, standard_errors=options.standard_errors)
        gap = DEFAULT_GAP if gap is None and rules.tol is None else gap
    fit = job.solve(fit_model, _referee(options, problem, score), gap)

    rows = {}
    if getattr(fit.model, "standard_errors", None) is not None:
        facts["weights"] = weights.listed(fit.model, by_size=False)
        rows["weights"] = "\n".join(map(weights.as_line, facts["weights"][:_MOST_PRINTED]))
    partitions = data.shards.count if isinstance(data, SparkDataset) else None
    return job.finish(fit, describe(fit.settings), facts, score, partitions, rows)


def _load(job: Job, problem: Problem, spark: Any) -> tuple[AnyDataset, AnyDataset | None]:
    options, how = job.options, read_options(job.options, problem.label_rule)
    reader = SparkReader(spark, options.partitions, how) if spark else Reader(job.team, how)
    if not spark:
        sources = [source for source in (options.data, options.test) if source]
        require_memory(sources, how, job.team.comm, options.memory and 1e9 * options.memory)
    if job.init:
        reader.like(options.init, job.init.encoding)
    data = reader.load(options.data)
    if options.holdout:
        return data.hold_out(options.holdout, options.seed)
    if not options.test:
        return data, None
    test = reader.like(data.name, data.encoding).load(options.test)
    warn_of_index_base(data.shape.index_base, test.shape, test.name)
    return data, test


def _referee(options: argparse.Namespace, problem: Problem, score: Scorer | None) -> Referee | None:
    if not score or not (options.early_stopping or options.trace_test):
        return None
    usual = "accuracy" if problem.label_rule is LabelRule.REQUIRED else "rmse"
    name = options.metric or ("log_loss" if problem.loss == "logistic" else usual)
    error = partial(error_of, name=name, source=options.test or options.data)
    return Referee(score, error, options.early_stopping)


def _end_validation(options: argparse.Namespace, facts: dict[str, Any], team: Team) -> int:
    if options.model:
        log.warning("-v alone fits no model. With --search, the best one is written.")
    with team.comm.together():
        if team.comm.is_root and options.json:
            summary.write_json(options.json, facts)
    return 0
