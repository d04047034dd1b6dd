"""Cross-validation and the search for C, as `train` runs and reports them."""

from __future__ import annotations

import argparse
import importlib.util
import logging
from typing import Any, NamedTuple

from hpcopt.cli import summary
from hpcopt.cli.options import Parser, at_least_two, positive
from hpcopt.data.labels import Label
from hpcopt.data.output import replacing
from hpcopt.errors import InputError
from hpcopt.fitting.problem import Problem
from hpcopt.fitting.validation import cross_validate, doubling_path
from hpcopt.models.linear import LinearModel
from hpcopt.models.metrics import METRICS, error_of
from hpcopt.objectives.losses import LOSSES
from hpcopt.parallel.threads import Team
from hpcopt.solvers.settings import Settings
from hpcopt.solvers.stopping import StopRules

log = logging.getLogger(__name__)
_FOLDS = 5
_PATIENCE = 4  # doublings past the best value, and past C = 1
_PLOT_FORMATS = ("png", "svg", "pdf")


class Choice(NamedTuple):
    problem: Problem  # at the best strength
    model: LinearModel  # of one fold there, to start from
    report: dict[str, Any]


def add_search_options(parser: Parser) -> None:
    add = parser.add_argument_group("choosing C").add_argument
    add("-v", "--folds", type=at_least_two, metavar="K", help="cross-validate; alone, fit no model")
    add("-C", "--search", action="store_true", help="double C, then refit at the best (5 folds)")
    add(
        "--search-values",
        type=_values,
        metavar="A,B,...",
        help="search these values of C or lambda",
    )
    add(
        "--metric",
        choices=METRICS,
        type=lambda name: name.replace("-", "_"),
        help="to choose by (default: accuracy or rmse; log_loss to stop early, where there is one)",
    )
    add("--plot", metavar="FILE", help=f"draw the search, as {', '.join(_PLOT_FORMATS)}")


def check_search_options(options: argparse.Namespace, problem: Problem) -> None:
    options.search = options.search or bool(options.search_values)
    options.folds = options.folds or (_FOLDS if options.search else None)
    classifies, is_logistic = LOSSES[problem.loss].classifies, problem.loss == "logistic"
    if options.metric and not (options.folds or options.early_stopping):
        raise InputError("--metric needs -v, --search or --early-stopping.")
    if options.metric and (
        (options.metric == "rmse") == classifies
        or (options.metric == "log_loss" and not is_logistic)
    ):
        raise InputError(f"--metric {options.metric} does not apply to --loss {problem.loss}.")
    if options.checkpoint and options.folds:
        raise InputError("--checkpoint saves one solve, so it cannot go with -v or --search.")
    if options.folds and options.backend == "spark":
        raise InputError("-v and --search need --backend mpi.")
    if options.folds and not options.search:
        for name in "test", "holdout", "trace", "init", "standard_errors":
            if getattr(options, name):
                raise InputError(
                    f"-v alone fits no model, so --{name.replace('_', '-')} does not apply."
                )
    if options.search and problem.lambda_ == 0 and not options.search_values:
        raise InputError("--search halves lambda, so it must start above 0.")
    if options.plot and not (options.search and options.plot.rpartition(".")[2] in _PLOT_FORMATS):
        raise InputError(
            f"--plot needs --search, and a name that ends in {' or '.join(_PLOT_FORMATS)}."
        )
    if options.plot and not importlib.util.find_spec("matplotlib"):
        raise InputError("--plot needs Matplotlib: pip install matplotlib")


def search(
    options: argparse.Namespace,
    data: Any,
    team: Team,
    classes: list[Label] | None,
    problem: Problem,
    settings: Settings,
    rules: StopRules,
) -> Choice:
    how, is_root = (problem, settings, rules), team.comm.is_root
    name = "C" if problem.lambda_ is None else "lambda"
    metric, strengths = options.metric or ("accuracy" if classes else "rmse"), [problem.strength]
    if options.search_values:  # From the strongest penalty to the weakest.
        strengths = sorted(set(options.search_values), reverse=name == "lambda")
    elif options.search:
        strengths = doubling_path(data, problem, options.c or options.lambda_)
    lines: list[dict[str, Any]] = []
    least, waited = None, 0
    for stage, metrics in cross_validate(data, team, *how, strengths, options.folds, classes):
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
    with team.comm.together():
        if is_root:
            print(_verdict(name, best.strength, metric, chosen, options.search), flush=True)
            if options.plot:
                _plot(options.plot, name, metric, lines, best.strength)
    report = {"folds": options.folds, "metric": metric, "best": chosen, "path": lines}
    return Choice(problem.with_strength(best.strength), best.models[0], report)


def _print_line(line: dict[str, Any], with_header: bool) -> None:
    names = [next(iter(line)), *(name for name in METRICS if line.get(name) is not None)]
    if with_header:
        print("".join(f"{name:>13}" for name in names))
    print("".join(f"{line[name]:13.6g}" for name in names), flush=True)


def _verdict(name: str, best: float, metric: str, metrics: dict[str, Any], searched: bool) -> str:
    """In LIBLINEAR's words, which scripts look for."""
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


def _values(text: str) -> list[float]:
    return [positive(word) for word in text.split(",")]
