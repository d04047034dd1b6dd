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
from typing import Any

from hpcopt.cli import summary
from hpcopt.cli.paths import check_paths
from hpcopt.cli.progress import Display, Trace
from hpcopt.cli.summary import counted
from hpcopt.cli.train_options import add_options, interpret
from hpcopt.data.dataset import Dataset
from hpcopt.data.reading import load
from hpcopt.data.shape import Shape
from hpcopt.data.streams import STANDARD_INPUT
from hpcopt.fitting.linear import Fit, describe, fit_linear
from hpcopt.fitting.problem import Labelling, Problem
from hpcopt.kernels.jit import clock, compile_seconds
from hpcopt.models.files import is_hdf5_name, load_model
from hpcopt.models.liblinear import check_fits_liblinear
from hpcopt.models.metrics import evaluate, known_truths, warn_of_index_base
from hpcopt.parallel.threads import Team
from hpcopt.solvers.driver import Monitor
from hpcopt.solvers.stopping import DEFAULT_GAP, StopRules

__all__ = ["add_options", "run"]
log = logging.getLogger(__name__)


def run(options: argparse.Namespace, team: Team) -> None:
    comm = team.comm
    problem, settings, rules = interpret(options)
    path = options.model or _default_model_name(options.data)
    check_paths(comm, [options.data, options.test], [path, options.json, options.trace])
    with comm.together():
        init = load_model(options.init) if options.init else None

    start = clock()
    data, test = _load(options, problem, team)
    load_seconds, shape = clock() - start, data.shape
    log.info("%s: %s, read in %.2f s", data.name, shape, load_seconds)
    labelling = Labelling.of(problem, data, comm)
    if not is_hdf5_name(path):
        check_fits_liblinear(path, labelling.classes, shape.index_base, shape.features)
    if test:
        truths = known_truths(labelling.classes, test, comm)
        warn_of_index_base(shape.index_base, test.shape, test.name)

    with ExitStack() as stack:
        monitors = _monitors(options, rules, stack) if comm.is_root else []
        fit = fit_linear(data, team, problem, labelling, settings, rules, monitors, init)
    with comm.together():
        if comm.is_root:
            fit.model.save(path)

    report = _report(fit, shape, team, load_seconds)
    if test:
        scores = team.threads.map(fit.model.scores, test.blocks)
        report["test"] = evaluate(fit.model, scores, truths, comm)
    report["peak_rss_bytes"] = max(comm.gather(summary.peak_rss_bytes()))
    if not fit.reason.converged:
        log.warning(summary.ending(fit.reason, fit.progress.gap_bound))
    with comm.together():
        if comm.is_root:
            if options.json:
                summary.write_json(options.json, report)
            _print(report, fit, path, options.quiet)


def _default_model_name(data: str) -> str:
    name = "stdin" if data == STANDARD_INPUT else os.path.basename(os.path.abspath(data))
    return re.sub(r"[*?]", "", name) + ".model.h5"


def _load(
    options: argparse.Namespace, problem: Problem, team: Team
) -> tuple[Dataset, Dataset | None]:
    data = load(options.data, team, problem.label_rule)
    if options.holdout:
        return data.hold_out(options.holdout, options.seed, team.comm)
    return data, load(options.test, team, problem.label_rule) if options.test else None


def _monitors(options: argparse.Namespace, rules: StopRules, stack: ExitStack) -> list[Monitor]:
    monitors: list[Monitor] = []
    if not options.quiet:
        gap = DEFAULT_GAP if rules.gap is None and rules.tol is None else rules.gap
        monitors.append(stack.enter_context(closing(Display(gap))))
    if options.trace:
        monitors.append(stack.enter_context(closing(Trace(options.trace))))
    return monitors


def _report(fit: Fit, shape: Shape, team: Team, load_seconds: float) -> dict[str, Any]:
    counters = asdict(fit.progress)
    return {
        "converged": fit.reason.converged,
        "stop_reason": fit.reason.value,
        "solver": fit.settings.solver,
        "iterations": counters.pop("iteration"),
        "solve_seconds": counters.pop("seconds"),
        **counters,
        "rows": shape.rows,
        "features": shape.features,
        "nonzeros": shape.nonzeros,
        "ranks": team.comm.size,
        "threads": team.threads.count,
        "load_seconds": load_seconds,
        "compile_seconds": compile_seconds(),
        "test": None,
    }


def _print(report: dict[str, Any], fit: Fit, path: str, quiet: bool) -> None:
    progress = fit.progress
    team = f"{counted(report['ranks'], 'rank')} of {counted(report['threads'], 'thread')}"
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
    if rows:
        summary.print_table(rows)
