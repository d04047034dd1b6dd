"""This step of `train` reads the rows, settles the loss, and prepares the features."""

from __future__ import annotations

import argparse
import logging
from dataclasses import replace
from typing import NamedTuple

from hpcopt.backends.interface import Backend, Dataset, KnownFeatures
from hpcopt.cli.options.reading import read_options
from hpcopt.linear.offsets import OffsetColumns, require_valid_rows
from hpcopt.linear.problem import LinearProblem
from hpcopt.networks.problem import NetworkProblem
from hpcopt.supervised.label_map import classes_of, looks_like_a_quantity
from hpcopt.supervised.metrics import warn_of_index_base
from hpcopt.supervised.predictor import Predictor
from hpcopt.supervised.preparing import prepared

log = logging.getLogger(__name__)
Problem = LinearProblem | NetworkProblem


class Loaded(NamedTuple):
    """These are the prepared rows to train on, any raw held-out rows, and the problem for them."""

    data: Dataset
    test: Dataset | None
    problem: Problem


def load(
    options: argparse.Namespace, backend: Backend, problem: Problem, init: Predictor | None
) -> Loaded:
    """Read the data. A preparation is learned from the training rows alone."""
    reading = read_options(options, problem.label_rule)
    stated = stated_memory(options)
    backend.require_memory([*filter(None, [options.data, options.test])], reading, stated)
    like = KnownFeatures(options.init, init.encoding) if init else None
    data, test = backend.load(options.data, reading, like), None
    problem = _suited_to_the_labels(problem, data, options)
    if problem.classifies and len(classes := classes_of(data)) > 2:
        backend.require_memory_for_classes(data, len(classes), stated)
    if options.holdout:
        _check_rows(data, problem)  # while they still have the file's numbers
        data, test = data.hold_out(options.holdout, options.seed)
    elif options.test:
        known = KnownFeatures(data.name, data.encoding)
        test = backend.load(options.test, replace(reading, rule=problem.label_rule), known)
        warn_of_index_base(data.shape.index_base, test.shape, test.name)
        _check_rows(test, problem)
    offsets = OffsetColumns.of(data, problem).ids if isinstance(problem, LinearProblem) else []
    return Loaded(prepared(data, untouched=offsets), test, problem)


def stated_memory(options: argparse.Namespace) -> float | None:
    """Return each node's bytes according to --memory, if that is given."""
    return 1e9 * options.memory if options.memory else None


def _suited_to_the_labels(problem: Problem, data: Dataset, options: argparse.Namespace) -> Problem:
    """If no option speaks of classes and the label is a quantity, regress on it or else warn."""
    is_open = not (options.loss or options.class_weight or options.multiclass)
    if not (is_open and options.metric in (None, "rmse") and looks_like_a_quantity(data)):
        return problem
    if options.prepare:
        log.info("the label is a quantity, so the loss is squared. --loss overrides that.")
        return replace(problem, loss="squared")
    log.warning(
        f"{data.name}: the label looks like a quantity, but each value is taken for a class. "
        "--prepare or --loss squared would fit a regression."
    )
    return problem


def _check_rows(data: Dataset, problem: Problem) -> None:
    if isinstance(problem, LinearProblem):
        require_valid_rows(data, problem)
