"""These options of `train` say what to minimise."""

from __future__ import annotations

import argparse
import importlib
import math
import os
import runpy
import sys
from collections import ChainMap
from collections.abc import Callable
from contextlib import suppress

from hpcopt.cli.options.parser import Parser, at_least_one, finite, not_negative, positive, share
from hpcopt.errors import InputError
from hpcopt.io.labels import Label
from hpcopt.linear.losses.registry import LOSSES, loss_named
from hpcopt.linear.problem import LinearProblem
from hpcopt.networks.problem import NetworkProblem
from hpcopt.networks.series import ACTIVATIONS

ON_PROBABILITIES = "softmax-squared"
_INSENSITIVE = "squared-epsilon-insensitive", "epsilon-insensitive"


def add_problem_options(parser: Parser) -> None:
    """Add the options for the loss, the penalty, the bounds and a network's layers."""
    group = parser.add_argument_group("problem")
    add = group.add_argument
    add_exclusive = group.add_mutually_exclusive_group().add_argument
    formulas = "; ".join(f"{name}: {loss.formula}" for name, loss in LOSSES.items())
    add(
        "--loss",
        type=_import_loss,
        choices=ChainMap({ON_PROBABILITIES: LOSSES["logistic"]}, LOSSES),  # It sees later ones.
        metavar="NAME",
        help=f"what a row's error costs. {formulas}; "
        f"{ON_PROBABILITIES}: |softmax - y|^2, for networks; "
        "MODULE:NAME: one that your module registers (default: logistic)",
    )
    add_exclusive(
        "-c",
        type=positive,
        help="minimise |w|^2/2 + C * summed loss; a larger C fits more closely (default: 1)",
    )
    add_exclusive(
        "--lambda",
        dest="lambda_",
        type=not_negative,
        metavar="L",
        help="minimise L * |w|^2/2 + mean loss instead",
    )
    add("--l1-ratio", type=share, metavar="R", help="penalise R * |w|_1 + (1 - R) * |w|^2/2")
    add(
        "--intercept",
        action=argparse.BooleanOptionalAction,
        help="fit an intercept, which is not penalised (default: only with --prepare)",
    )
    add(
        "--multiclass",
        choices=["softmax", "ovr"],
        help="a softmax over the classes, or each against the rest "
        "(default: softmax for the logistic loss)",
    )
    add(
        "--class-weight",
        type=_class_weight,
        action="append",
        default=[],
        metavar="LABEL=W",
        help="multiply that class's loss by W; or `balanced`. May be repeated",
    )
    add("--standardize", action="store_true", help="penalise as if features had deviation 1")
    add("--lower-bound", type=finite, default=-math.inf, metavar="X", help="no weight below X")
    add("--upper-bound", type=finite, default=math.inf, metavar="X", help="no weight above X")
    add(
        "--non-negative",
        dest="lower_bound",
        action="store_const",
        const=0.0,
        help="no weight below 0",
    )
    add_loss_parameters(add)
    add = parser.add_argument_group("neural network").add_argument
    add(
        "--hidden",
        type=layer_sizes,
        default=(),
        metavar="N,...",
        help="fit a network with hidden layers of these sizes",
    )
    add("--activation", choices=ACTIVATIONS, help="of the hidden units (default: tanh)")


def layer_sizes(text: str) -> tuple[int, ...]:
    """Parse the value of --hidden, such as 256,64."""
    return tuple(map(at_least_one, text.split(",")))


def add_loss_parameters(add: Callable[..., object]) -> None:
    """Add the options that shape a loss or shift its margins."""
    add(
        "-p",
        "--epsilon",
        type=not_negative,
        metavar="P",
        help="the error that an insensitive loss ignores (default: 0.1)",
    )
    for name, loss in LOSSES.items():
        if loss.parameter:
            default = getattr(loss, loss.parameter.name)
            add(
                f"--{name}-{loss.parameter.name}",
                dest=f"parameter of {name}",
                type=finite,
                metavar=loss.parameter.name[0].upper(),
                help=f"{loss.parameter.help} (default: {default:g})",
            )
    add("--offset", metavar="COLUMN", help="the column that is added to each row's score")
    add(
        "--exposure",
        metavar="COLUMN",
        help="the column that multiplies each row's predicted mean, as time at risk does",
    )


def loss_parameters(options: argparse.Namespace) -> dict[str, float]:
    """Return the losses' parameters that were given, by their options' names."""
    return {
        f"{name}-{loss.parameter.name}": value
        for name, loss in LOSSES.items()
        if loss.parameter and (value := getattr(options, f"parameter of {name}", None)) is not None
    }


def problem_of(options: argparse.Namespace) -> LinearProblem | NetworkProblem:
    """Return the problem that the options describe, or refuse those that contradict each other."""
    loss = options.loss or "logistic"
    weights = dict(options.class_weight)  # `balanced` has the key None.
    if not options.hidden and (options.activation or loss == ON_PROBABILITIES):
        raise InputError(f"--activation and --loss {ON_PROBABILITIES} need --hidden.")
    loss = "logistic" if loss == ON_PROBABILITIES else loss
    if not LOSSES[loss].classifies and (weights or options.multiclass):
        raise InputError(f"--class-weight and --multiclass do not apply to --loss {loss}.")
    if options.multiclass == "softmax" and loss != "logistic":
        raise InputError("--multiclass softmax needs the logistic loss.")
    if options.epsilon is not None and loss not in _INSENSITIVE:
        raise InputError(f"-p applies only to --loss {' and '.join(_INSENSITIVE)}, or -s 11 or 12.")
    if options.exposure and LOSSES[loss].link != "log":
        raise InputError(f"--exposure needs a log link, which --loss {loss} lacks. Use --offset.")
    if options.lower_bound > options.upper_bound:
        raise InputError("--lower-bound is above --upper-bound.")
    common = {
        "loss": loss,
        "c": options.c or 1.0,
        "lambda_": options.lambda_,
        "class_weights": {label: w for label, w in weights.items() if label is not None} or None,
        "balanced": None in weights,
        "standardize": options.standardize,
    }
    linear = LinearProblem(
        **common,
        l1_ratio=options.l1_ratio or 0.0,
        intercept=_has_intercept(options),
        bias=options.bias,
        multiclass=options.multiclass,
        lower=options.lower_bound,
        upper=options.upper_bound,
        epsilon=0.1 if loss in _INSENSITIVE and options.epsilon is None else options.epsilon,
        loss_parameter=_loss_parameter(options, loss),
        offset=options.offset,
        exposure=options.exposure,
    )
    if not options.hidden:
        return linear
    if linear.is_nonsmooth or linear.bias or linear.multiclass == "ovr":
        raise InputError(
            "a network has a softmax, biases and an L2 penalty: no L1, bounds, -B or ovr."
        )
    if linear.has_offsets:
        raise InputError("--offset and --exposure are for linear models.")
    return NetworkProblem(
        **common,
        hidden=options.hidden,
        activation=options.activation or "tanh",
        squares_probabilities=options.loss == ON_PROBABILITIES,
    )


def _has_intercept(options: argparse.Namespace) -> bool:
    if options.intercept is None:
        return bool(options.prepare and not options.bias)
    return bool(options.intercept)


def _import_loss(text: str) -> str:
    """Parse NAME or MODULE:NAME, and in that case run the module or .py file that registers it."""
    module, _, name = text.rpartition(":")
    try:
        if module.endswith(".py"):
            runpy.run_path(module)
        elif module:
            sys.path.append(os.getcwd())
            importlib.import_module(module)
    except Exception as error:  # The user's module may fail in any way.
        raise argparse.ArgumentTypeError(
            f"{module} could not be run: {error}".rstrip(".")
        ) from None
    return name


def _loss_parameter(options: argparse.Namespace, chosen: str) -> float | None:
    """Return the chosen loss's parameter, and refuse another loss's or one out of range."""
    found = None
    for name, loss in LOSSES.items():
        value = getattr(options, f"parameter of {name}", None)
        if loss.parameter and name == chosen:
            found = getattr(loss_named(name, value), loss.parameter.name)
        elif loss.parameter and value is not None:
            raise InputError(f"--{name}-{loss.parameter.name} needs --loss {name}.")
    return found


def _class_weight(text: str) -> tuple[Label | None, float]:
    """Parse LABEL=WEIGHT, with the label as a number if it is one. `balanced` has no label."""
    if text == "balanced":
        return None, 1.0
    label, _, weight = text.rpartition("=")
    if not label:
        raise argparse.ArgumentTypeError(f"{text!r} is not LABEL=WEIGHT or balanced")
    with suppress(ValueError):
        if math.isfinite(float(label)):
            return float(label), not_negative(weight)
    return label, not_negative(weight)
