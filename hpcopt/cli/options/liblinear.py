"""LIBLINEAR's flags are translated into hpcopt's. -c, -p, -v, -C and -q mean the same in both."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcopt.backends.interface import Dataset
from hpcopt.cli.options.parser import Parser, finite, positive
from hpcopt.errors import InputError
from hpcopt.io.labels import Label
from hpcopt.linear.liblinear import SOLVER_TYPES
from hpcopt.optimize.stopping import StopRules
from hpcopt.supervised.label_map import class_totals

_SOLVED = ", ".join(
    str(number) for number in sorted(SOLVER_TYPES) if SOLVER_TYPES[number].is_solved
)
_FIRST_REGRESSION_TYPE = 11  # LIBLINEAR's lower numbers are classifiers.


def add_liblinear_options(parser: Parser) -> None:
    """Add -s, -e, -B, -R and -wI."""
    add = parser.add_argument_group("LIBLINEAR's flags; -wI W is --class-weight I=W").add_argument
    parser.rewrite = _rewrite
    add(
        "-s",
        dest="solver_type",
        type=int,
        metavar="TYPE",
        help=f"solve LIBLINEAR's problem of this type: {_SOLVED}",
    )
    add(
        "-e",
        dest="tolerance",
        type=positive,
        metavar="E",
        help="stop by LIBLINEAR's rule, with this tolerance",
    )
    add("-B", dest="bias", type=finite, metavar="B", help="add a penalised feature of that value")
    add(
        "-R",
        dest="frees_bias",
        action="store_true",
        help="do not penalise that feature; the same as --intercept",
    )


def _rewrite(arguments: Sequence[str]) -> list[str]:
    """Turn each -wI W into --class-weight=I=W, since argparse allows no number in a name."""
    words = list(arguments)
    end_of_options = words.index("--") if "--" in words else len(words)
    for place in reversed(range(end_of_options)):
        if match := re.fullmatch(r"-w([-+]?\d+)", words[place]):
            weight = words[place + 1] if place + 1 < len(words) else ""
            words[place : place + 2] = [f"--class-weight={match[1]}={weight}"]
    return words


def translate(options: argparse.Namespace) -> None:
    """Set hpcopt's own options from -B, -R and -s, and refuse flags that contradict them."""
    if options.bias is not None and options.bias <= 0:
        options.bias = None
    if options.frees_bias:
        if options.bias is None:
            raise InputError(
                "-R frees the feature that -B adds. Give -B 1 too, or use --intercept."
            )
        options.intercept = True
        options.bias = None
    elif options.bias and options.intercept:
        raise InputError("-B adds a penalised intercept and --intercept a free one. Choose one.")
    if options.tolerance and options.tol is not None:
        raise InputError("-e and --tol are two ways to set one rule. Choose one.")
    if (number := options.solver_type) is None:
        return
    kind = SOLVER_TYPES.get(number)
    if kind is None or not kind.is_solved:
        what = f"is LIBLINEAR's {kind.name}, which hpcopt does not solve" if kind else "is unknown"
        raise InputError(f"-s {number} {what}. The types are {_SOLVED}.")
    if options.loss not in (None, kind.loss) or (kind.l1_ratio and options.l1_ratio is not None):
        raise InputError(f"-s {number} ({kind.name}) already sets the loss and the penalty.")
    options.loss = kind.loss
    options.l1_ratio = options.l1_ratio or kind.l1_ratio
    if number < _FIRST_REGRESSION_TYPE:
        options.multiclass = options.multiclass or "ovr"
        options.epsilon = None  # LIBLINEAR ignores it, so scripts pass it to every type.


def with_tolerance(
    rules: StopRules, options: argparse.Namespace, data: Dataset, classes: list[Label] | None
) -> StopRules:
    """Return the stop rules with LIBLINEAR's -e applied.

    For a primal type, it is a gradient tolerance, scaled by the smallest class's share. For a dual
    type, it bounds a dual gradient that hpcopt does not have, so it sets the gap instead.
    """
    if (e := options.tolerance) is None:
        return rules
    if options.loss == "hinge" or SOLVER_TYPES[options.solver_type or 0].is_dual:
        return replace(rules, gap=rules.gap or max(e * e / 100, 1e-12))
    totals = class_totals(data, classes, folds=1)
    return replace(rules, tol=e * float(np.min(totals[totals > 0]) / totals.sum()))
