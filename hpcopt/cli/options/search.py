"""These options of `train` ask for cross-validation, and for the search for C."""

from __future__ import annotations

import argparse
import importlib.util

from hpcopt.cli.options.parser import Parser, at_least_two, positive
from hpcopt.errors import InputError
from hpcopt.linear.losses.registry import LOSSES
from hpcopt.supervised.metrics import METRICS
from hpcopt.supervised.problem import SupervisedProblem

_FOLDS = 5
_PLOT_FORMATS = ("png", "svg", "pdf")


def add_search_options(parser: Parser) -> None:
    """Add -v, --search and the options that go with them."""
    add = parser.add_argument_group("choosing C").add_argument
    add(
        "-v",
        "--folds",
        type=at_least_two,
        metavar="K",
        help="cross-validate with K folds; without --search, write no model",
    )
    add(
        "-C",
        "--search",
        action="store_true",
        help="choose C by cross-validation, and refit at the best",
    )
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
        help="what to choose by (default: accuracy, rmse or deviance; "
        "log_loss to stop early, where there is one)",
    )
    add("--plot", metavar="FILE", help=f"draw the search, as {', '.join(_PLOT_FORMATS)}")


def check_search_options(options: argparse.Namespace, problem: SupervisedProblem) -> None:
    """Fill in what the search options imply, and refuse those that cannot work."""
    options.search = options.search or bool(options.search_values)
    options.folds = options.folds or (_FOLDS if options.search else None)
    if options.metric and not (options.folds or options.early_stopping):
        raise InputError("--metric needs -v, --search or --early-stopping.")
    if options.metric and not _applies(options.metric, problem):
        raise InputError(f"--metric {options.metric} does not apply to --loss {problem.loss}.")
    if options.checkpoint and options.folds:
        raise InputError("--checkpoint saves one solve, so it cannot go with -v or --search.")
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


def _applies(metric: str, problem: SupervisedProblem) -> bool:
    """Return whether the metric is defined for the problem's models."""
    if metric == "log_loss":
        return problem.loss == "logistic"
    if metric == "deviance":
        return LOSSES[problem.loss].link == "log"
    return not problem.classifies if metric == "rmse" else problem.classifies


def _values(text: str) -> list[float]:
    return [positive(word) for word in text.split(",")]
