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

from hpcopt.backends.interface import Backend
from hpcopt.cli.options.backend import start_backend
from hpcopt.cli.options.liblinear import with_tolerance
from hpcopt.cli.options.train import add_options, interpret
from hpcopt.cli.reports import columns, summary, weights
from hpcopt.cli.reports.fit import report_fit
from hpcopt.cli.steps.job import Job, prepare_job, save_model, solve_context
from hpcopt.cli.steps.loading import load, stated_memory
from hpcopt.cli.steps.search import search
from hpcopt.io.hdf5 import is_hdf5_name
from hpcopt.kernels.jit import clock
from hpcopt.linear.fit import fit_linear
from hpcopt.linear.liblinear import check_fits_liblinear, require_plain_scores
from hpcopt.linear.model import LinearModel
from hpcopt.linear.problem import LinearProblem
from hpcopt.networks.fit import fit_network
from hpcopt.networks.model import NetworkModel
from hpcopt.networks.problem import NetworkProblem
from hpcopt.optimize.early_stopping import EarlyStopping
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.solve import Fit
from hpcopt.optimize.stopping import DEFAULT_GAP, StopRules
from hpcopt.parallel.threads import Workers
from hpcopt.supervised.held_out import Scorer, scorer
from hpcopt.supervised.label_map import classes_of
from hpcopt.supervised.metrics import error_of
from hpcopt.supervised.problem import SupervisedProblem

__all__ = ["add_options", "interpret", "run"]
log = logging.getLogger(__name__)


def run(options: argparse.Namespace, workers: Workers) -> int:
    """Check the options and the files, start the back end, train, and return the exit code."""
    problem, solver_options, rules = interpret(options)
    family = LinearModel if isinstance(problem, LinearProblem) else NetworkModel
    job = prepare_job(options, workers.comm, family, problem.as_settings() | asdict(solver_options))
    with start_backend(options, workers) as backend:
        return _train(options, job, backend, problem, solver_options, rules)


def _train(
    options: argparse.Namespace,
    job: Job,
    backend: Backend,
    problem: LinearProblem | NetworkProblem,
    solver_options: SolverOptions,
    rules: StopRules,
) -> int:
    """Read the data, search for C if asked, fit, save and report."""
    comm = backend.workers.comm
    start = clock()
    data, test, problem = load(options, backend, problem, job.init)
    load_seconds = clock() - start
    shape = data.shape
    classes = classes_of(data) if problem.classifies else None
    log.info("%s: %s, read in %.2f s", data.name, shape, load_seconds)
    if not is_hdf5_name(job.model_path):
        check_fits_liblinear(
            job.model_path, classes, shape.index_base, shape.features, bool(data.encoding)
        )
        if isinstance(problem, LinearProblem):
            require_plain_scores(job.model_path, problem.pointwise_loss.link, problem.has_offsets)
    score = scorer(test, classes) if test else None
    rules = with_tolerance(rules, options, data, classes)
    facts: dict[str, Any] = {
        "rows": shape.rows,
        "features": shape.features,
        "nonzeros": shape.nonzeros,
    }
    if data.encoding and data.encoding.is_prepared:
        facts |= {"loss": problem.loss, "columns": columns.treatments(data.encoding)}
        log.info(columns.as_lines(facts["columns"]))

    if options.folds and isinstance(problem, LinearProblem):
        best = search(options, data, classes, problem, solver_options, rules)
        facts["cross_validation"] = best.report
        if not options.search:
            return _end_validation(options, facts, backend.workers)
        problem = best.problem
        job = job._replace(init=best.model)

    early_stopping = _early_stopping(options, problem, score)
    require_memory = partial(backend.require_memory_for_solve, data.name, stated_memory(options))
    with solve_context(job, options, comm, early_stopping, _gap_sought(problem, rules)) as context:
        fit: Fit
        if isinstance(problem, NetworkProblem):
            fit = fit_network(
                data,
                problem,
                solver_options,
                rules,
                context,
                may_shard=True,
                require_memory=require_memory,
            )
        else:
            fit = fit_linear(
                data,
                problem,
                solver_options,
                rules,
                context,
                standard_errors=options.standard_errors,
                summarize=True,
                may_shard=True,
                require_memory=require_memory,
            )
        saved_at = save_model(fit, job.model_path, comm)

    lines = (
        {"training": summary.describe_deviance(fit.facts)} if "null_deviance" in fit.facts else {}
    )
    if isinstance(fit.model, LinearModel) and fit.model.standard_errors is not None:
        facts["weights"] = weights.with_errors(fit.model)
        facts["coefficients"] = fit.model.coef_table().records()
        lines["weights"] = weights.table_lines(fit.model.coef_table())
    return report_fit(
        fit,
        options,
        backend,
        load_seconds=load_seconds,
        saved_at=saved_at,
        score=score,
        facts=facts,
        lines=lines,
    )


def _gap_sought(problem: SupervisedProblem, rules: StopRules) -> float | None:
    """Return the gap that the solve will stop at, if it stops at one."""
    has_default = isinstance(problem, LinearProblem) and rules.gap is None and rules.tol is None
    return DEFAULT_GAP if has_default else rules.gap


def _early_stopping(
    options: argparse.Namespace, problem: SupervisedProblem, score: Scorer | None
) -> EarlyStopping | None:
    """Return what scores each iteration on held-out rows, for --early-stopping or --trace-test."""
    if not score or not (options.early_stopping or options.trace_test):
        return None
    if options.metric:
        name = options.metric
    elif problem.loss == "logistic":
        name = "log_loss"
    else:
        name = problem.usual_metric
    error = partial(error_of, name=name, source=options.test or options.data)
    return EarlyStopping(score, error, options.early_stopping)


def _end_validation(options: argparse.Namespace, facts: dict[str, Any], workers: Workers) -> int:
    """Write the summary of a run that only cross-validates, and return its exit code."""
    if options.model:
        log.warning("-v alone fits no model. With --search, the best one is written.")
    with workers.comm.together():
        if workers.comm.is_root and options.json:
            summary.write_json(options.json, facts)
    return 0
