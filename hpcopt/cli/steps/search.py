"""This step of `train` cross-validates, searches for C, and reports both."""

from __future__ import annotations

import argparse
import logging
from typing import Any, NamedTuple

from hpcopt.backends.interface import Dataset
from hpcopt.cli.reports import summary
from hpcopt.io.labels import Label
from hpcopt.io.output import replacing
from hpcopt.linear.cross_validation import cross_validate, doubling_path
from hpcopt.linear.model import LinearModel
from hpcopt.linear.problem import LinearProblem
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.stopping import StopRules
from hpcopt.supervised.folds import Folds
from hpcopt.supervised.metrics import METRICS, error_of

log = logging.getLogger(__name__)
_PATIENCE = 4  # doublings past the best value, and past C = 1


class SearchResult(NamedTuple):
    """This is the outcome of a search."""

    problem: LinearProblem  # at the best strength
    model: LinearModel  # of one fold there, to start from
    report: dict[str, Any]


def search(
    options: argparse.Namespace,
    data: Dataset,
    classes: list[Label] | None,
    problem: LinearProblem,
    solver_options: SolverOptions,
    rules: StopRules,
) -> SearchResult:
    """Cross-validate at each strength that the options ask for, and return the best."""
    workers, is_root = data.workers, data.workers.comm.is_root
    folds = Folds.of(data, classes, options.folds, solver_options.seed)
    name = "C" if problem.lambda_ is None else "lambda"
    metric, strengths = options.metric or problem.usual_metric, [problem.strength]
    if options.search_values:  # From the strongest penalty to the weakest.
        strengths = sorted(set(options.search_values), reverse=name == "lambda")
    elif options.search:
        strengths = doubling_path(data, problem, options.c or options.lambda_)
    lines: list[dict[str, Any]] = []
    least, waited = None, 0
    for stage, metrics in cross_validate(data, problem, solver_options, rules, strengths, folds):
        if not stage.reason.converged:
            log.warning(f"at {name} = {stage.strength:g}: {summary.ending(stage.reason, None)}")
        lines.append({name.lower(): stage.strength, **metrics, "iterations": stage.iterations})
        error = error_of(metrics, metric, data.name)
        if options.search and is_root and not options.quiet:
            _print_line(lines[-1], with_header=len(lines) == 1)
        if least is None or error < least:
            least, waited, best, chosen = error, 0, stage, lines[-1]
        c = stage.strength if name == "C" else 1 / (stage.strength * data.shape.rows or 1e-300)
        waited += error > least and c > 1
        if waited >= _PATIENCE and not options.search_values:
            break
    if options.search and len(lines) > 1 and chosen is lines[-1]:
        log.warning(f"the best {name} is the last one tried; --search-values can go further")
    with workers.comm.together():
        if is_root:
            print(_verdict(name, best.strength, metric, chosen, options.search), flush=True)
            if options.plot:
                _plot(options.plot, name, metric, lines, best.strength)
    report = {"folds": options.folds, "metric": metric, "best": chosen, "path": lines}
    return SearchResult(problem.with_strength(best.strength), best.models[0], report)


def _print_line(line: dict[str, Any], with_header: bool) -> None:
    names = [next(iter(line)), *(name for name in METRICS if line.get(name) is not None)]
    if with_header:
        print("".join(f"{name:>13}" for name in names))
    print("".join(f"{line[name]:13.6g}" for name in names), flush=True)


def _verdict(name: str, best: float, metric: str, metrics: dict[str, Any], searched: bool) -> str:
    """State the result in LIBLINEAR's words, which scripts look for."""
    if not searched:
        return summary.as_liblinear(metrics, "Cross Validation ")
    value = f"{100 * metrics[metric]:g}%" if metric == "accuracy" else f"{metrics[metric]:g}"
    return f"Best {name} = {best:g}  CV {metric} = {value}"


def _plot(path: str, name: str, metric: str, lines: list[dict[str, Any]], best: float) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    axes.semilogx(*([line[key] for line in lines] for key in (name.lower(), metric)), "o-")
    axes.axvline(best, color="grey", linestyle=":")
    axes.set(xlabel=name, ylabel=f"cross-validated {metric}", title=f"Best {name} = {best:g}")
    with replacing(path) as file:
        figure.savefig(file, format=path.rpartition(".")[2])
