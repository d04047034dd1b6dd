"""Fit a linear model, and prove how near the optimum it is.

hpcopt train --test test.svm train.svm model.h5
mpirun -n 16 python -m hpcopt.train data.h5
"""

from __future__ import annotations

import argparse
import logging
import os
import re
from contextlib import ExitStack, closing
from dataclasses import asdict
from functools import partial
from typing import Any

from hpcopt.cli import summary, weights
from hpcopt.cli.backend import backend
from hpcopt.cli.liblinear_options import with_tolerance
from hpcopt.cli.paths import check_paths
from hpcopt.cli.progress import Display, Trace
from hpcopt.cli.read_options import read_options
from hpcopt.cli.search import search
from hpcopt.cli.signals import Signals
from hpcopt.cli.summary import counted
from hpcopt.cli.train_options import add_options, interpret
from hpcopt.data.footprint import require_memory
from hpcopt.data.options import LabelRule
from hpcopt.data.reading import Reader
from hpcopt.data.shape import Shape
from hpcopt.data.streams import STANDARD_INPUT
from hpcopt.fitting.checkpoint import DEFAULT_INTERVAL, Checkpoint
from hpcopt.fitting.held_out import Referee, Scorer, scorer
from hpcopt.fitting.labelling import Labelling
from hpcopt.fitting.linear import Fit, fit_linear
from hpcopt.fitting.problem import Problem
from hpcopt.kernels.jit import clock, compile_seconds
from hpcopt.models.files import is_hdf5_name, load_model
from hpcopt.models.liblinear import check_fits_liblinear
from hpcopt.models.metrics import error_of, warn_of_index_base
from hpcopt.parallel.threads import Team
from hpcopt.solvers.driver import Monitor, Watch
from hpcopt.solvers.settings import Settings
from hpcopt.solvers.stopping import DEFAULT_GAP, StopReason, StopRules
from hpcopt.solvers.table import describe
from hpcopt.spark.dataset import AnyDataset, SparkDataset, SparkReader

__all__ = ["add_options", "run"]
log = logging.getLogger(__name__)

_EXIT_CODES = {StopReason.SIGNAL: 75, StopReason.INTERRUPTED: 130}


def run(options: argparse.Namespace, team: Team) -> int:
    signals = Signals()
    signals.listen(has_checkpoint=bool(options.checkpoint))
    how = interpret(options)
    path = options.model or _default_model_name(options.data)
    outputs = [path, options.json, options.trace, options.checkpoint, options.plot]
    check_paths(team.comm, [options.data, options.test], outputs)
    with backend(options, team.comm) as spark:
        return _train(options, team, spark, signals, path, *how)


def _train(
    options: argparse.Namespace,
    team: Team,
    spark: Any,
    signals: Signals,
    path: str,
    problem: Problem,
    settings: Settings,
    rules: StopRules,
) -> int:
    comm = team.comm
    with comm.together():
        init = load_model(options.init) if options.init else None
    checkpoint = None
    if options.checkpoint:
        every = DEFAULT_INTERVAL if options.checkpoint_every is None else options.checkpoint_every
        checkpoint = Checkpoint(options.checkpoint, every, comm)
        checkpoint.require(problem.as_settings() | asdict(settings))

    start = clock()
    data, test = _load(options, problem, init, team, spark)
    load_seconds, shape = clock() - start, data.shape
    log.info("%s: %s, read in %.2f s", data.name, shape, load_seconds)
    labelling = Labelling.of(problem, data)
    if not is_hdf5_name(path):
        check_fits_liblinear(
            path, labelling.classes, shape.index_base, shape.features, bool(data.encoding)
        )
    score = scorer(test, labelling.classes, team) if test else None
    rules, choice, referee = with_tolerance(rules, options, data, labelling.classes), None, None
    if options.folds:
        choice = search(options, data, team, labelling.classes, problem, settings, rules)
        if not options.search:
            return _end_validation(options, choice.report, team)
        problem, init = choice.problem, choice.model
        labelling = Labelling.of(problem, data)
    if score and (options.early_stopping or options.trace_test):
        referee = _referee(options, problem, score)

    with signals.deferring_ctrl_c():
        with ExitStack() as stack:
            watch = Watch(
                _monitors(options, rules, referee, stack) if comm.is_root else [], signals
            )
            fit = fit_linear(
                data,
                team,
                problem,
                labelling,
                settings,
                rules,
                watch,
                init,
                checkpoint,
                referee,
                options.standard_errors,
            )
        with comm.together():
            kept = _save(fit, path) if comm.is_root else ""

    report = _report(fit, shape, team, load_seconds)
    if isinstance(data, SparkDataset):
        report |= {"backend": "spark", "ranks": data.shards.count, "threads": 1}
    report["cross_validation"] = choice and choice.report
    if score and fit.reason not in _EXIT_CODES:
        report["test"] = score(fit.model)
    report["peak_rss_bytes"] = max(comm.gather(summary.peak_rss_bytes()))
    if not fit.reason.converged and fit.reason is not StopReason.HELD_OUT:
        log.warning(summary.ending(fit.reason, fit.progress.gap_bound))
    with comm.together():
        if comm.is_root:
            if options.json:
                summary.write_json(options.json, report)
            _print(report, fit, kept, options.quiet)
    return _EXIT_CODES.get(fit.reason, 0)


def _referee(options: argparse.Namespace, problem: Problem, score: Scorer) -> Referee:
    usual = "accuracy" if problem.label_rule is LabelRule.REQUIRED else "rmse"
    name = options.metric or ("log_loss" if problem.loss == "logistic" else usual)
    error = partial(error_of, name=name, source=options.test or options.data)
    return Referee(score, error, options.early_stopping)


def _end_validation(options: argparse.Namespace, report: dict[str, Any], team: Team) -> int:
    if options.model:
        log.warning("-v alone fits no model. With --search, the best one is written.")
    with team.comm.together():
        if team.comm.is_root and options.json:
            summary.write_json(options.json, {"cross_validation": report})
    return 0


def _save(fit: Fit, path: str) -> str:
    """Returns where the model is. A run that was cut off never replaces an earlier model."""
    if fit.reason is StopReason.SIGNAL:
        return "not written yet"
    if fit.reason is StopReason.INTERRUPTED and os.path.exists(path):
        stem, suffix = os.path.splitext(path)
        path = f"{stem}.interrupted{suffix}"
        log.warning("the earlier model is kept; the weights so far are in %s", path)
    fit.model.save(path)
    return path


def _default_model_name(data: str) -> str:
    name = "stdin" if data == STANDARD_INPUT else os.path.basename(os.path.abspath(data))
    return re.sub(r"[*?]", "", name) + ".model.h5"


def _load(
    options: argparse.Namespace, problem: Problem, init: Any, team: Team, spark: Any
) -> tuple[AnyDataset, AnyDataset | None]:
    how = read_options(options, problem.label_rule)
    reader = SparkReader(spark, options.partitions, how) if spark else Reader(team, how)
    if not spark:
        sources = [source for source in (options.data, options.test) if source]
        require_memory(sources, how, team.comm, options.memory and 1e9 * options.memory)
    if init:
        reader.like(options.init, init.encoding)
    data = reader.load(options.data)
    if options.holdout:
        return data.hold_out(options.holdout, options.seed)
    if not options.test:
        return data, None
    test = reader.like(data.name, data.encoding).load(options.test)
    warn_of_index_base(data.shape.index_base, test.shape, test.name)
    return data, test


def _monitors(
    options: argparse.Namespace, rules: StopRules, referee: Referee | None, stack: ExitStack
) -> list[Monitor]:
    monitors: list[Monitor] = []
    if not options.quiet:
        gap = DEFAULT_GAP if rules.gap is None and rules.tol is None else rules.gap
        monitors.append(stack.enter_context(closing(Display(gap))))
    if options.trace:
        test = (lambda: referee.latest) if referee else None
        monitors.append(stack.enter_context(closing(Trace(options.trace, test))))
    return monitors


def _report(fit: Fit, shape: Shape, team: Team, load_seconds: float) -> dict[str, Any]:
    counters = asdict(fit.progress)
    return {
        "converged": fit.reason.converged,
        "stop_reason": fit.reason.value,
        "solver": fit.settings.solver,
        "settings": asdict(fit.settings),
        "iterations": counters.pop("iteration"),
        "solve_seconds": counters.pop("seconds"),
        **counters,
        "rows": shape.rows,
        "features": shape.features,
        "nonzeros": shape.nonzeros,
        "backend": "mpi",
        "ranks": team.comm.size,
        "threads": team.threads.count,
        "load_seconds": load_seconds,
        "compile_seconds": compile_seconds(),
        "weights": None
        if fit.model.standard_errors is None
        else weights.listed(fit.model, by_size=False),
        "test": None,
    }


def _print(report: dict[str, Any], fit: Fit, path: str, quiet: bool) -> None:
    progress = fit.progress
    team = f"{counted(report['ranks'], 'rank')} of {counted(report['threads'], 'thread')}"
    if report["backend"] == "spark":
        team = counted(report["ranks"], "Spark partition")
    rows = {
        "objective": f"{progress.objective:.12g}",
        "result": summary.ending(fit.reason, progress.gap_bound),
        "solver": f"{describe(fit.settings)}: {counted(progress.iteration, 'iteration')}, "
        f"{counted(progress.data_passes, 'pass', 'es')} over the data, "
        f"{counted(progress.comm_vector_rounds, 'vector round')}",
        "time": f"{report['load_seconds']:.2f} s to load, {progress.seconds:.2f} s to solve, "
        f"on {team}",
        "model": path,
    }
    rows = {} if quiet else rows
    if report["test"]:
        rows["held out"] = summary.describe_metrics(report["test"])
    if fit.model.standard_errors is not None and not quiet:
        rows["weights"] = "\n".join(
            map(weights.as_line, weights.listed(fit.model, 50, by_size=False))
        )
    if rows:
        summary.print_table(rows)
