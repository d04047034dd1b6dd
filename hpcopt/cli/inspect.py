"""Describe data (shape, classes, sparsity, scale, constant columns, order) or a model.

hpcopt inspect --label clicked log.csv
hpcopt inspect --top 20 model.h5
hpcopt inspect --coefficients table.csv model.h5
"""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

import numpy as np

from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.backends.mpi.survey import survey_columns, survey_labels
from hpcopt.backends.ratings import SIDES
from hpcopt.cli.options.parser import Parser, count
from hpcopt.cli.options.reading import DATA_HELP, add_rating_columns, add_read_options, read_options
from hpcopt.cli.reports import summary, weights
from hpcopt.cli.steps.paths import check_paths
from hpcopt.errors import InputError
from hpcopt.factors.model import FactorModel
from hpcopt.io import hdf5
from hpcopt.io.labels import spell
from hpcopt.io.options import LabelRule
from hpcopt.io.ratings.store import RATINGS_STORE
from hpcopt.linear.model import LinearModel
from hpcopt.model_files import is_model, load_on_ranks
from hpcopt.networks.model import NetworkModel
from hpcopt.parallel.threads import Workers

_MOST_CLASSES = 50  # More distinct numbers than this are taken for a regression target.
_BADLY_SCALED = 1e3

Description = tuple[dict[str, Any], dict[str, str]]  # for JSON, and for a person


def add_options(parser: Parser) -> None:
    parser.usage = "%(prog)s [options] FILE"
    parser.add_argument("file", metavar="FILE", help=f"a model, or {DATA_HELP}")
    parser.add_argument(
        "--top",
        type=count,
        default=10,
        metavar="N",
        help="how many weights or columns to list (default: 10)",
    )
    parser.add_argument("--json", metavar="FILE", help="write the facts as one JSON object")
    parser.add_argument(
        "--coefficients",
        metavar="FILE",
        help="write the coefficient table of a model fitted with --standard-errors, as CSV",
    )
    parser.add_argument("--ratings", action="store_true", help="the file is a table of ratings")
    add_read_options(parser)
    add_rating_columns(parser)


def run(options: argparse.Namespace, workers: Workers) -> None:
    comm = workers.comm
    is_rerun = comm.broadcast(weights.is_saved_table(options.coefficients or ""))
    check_paths(comm, [options.file], [options.json, None if is_rerun else options.coefficients])
    is_a_model = comm.broadcast(comm.is_root and is_model(options.file))
    model = load_on_ranks(options.file, comm) if is_a_model else None
    if options.coefficients:
        if not isinstance(model, LinearModel) or model.standard_errors is None:
            raise InputError(
                f"{options.file}: --coefficients needs a linear model that was fitted with "
                "--standard-errors."
            )
        table = model.with_names().coef_table()
        with comm.together():
            if comm.is_root:
                weights.save_table(options.coefficients, table)
    described = _model(model, options) if model else None
    if not described and (options.ratings or hdf5.kind_of(options.file) == RATINGS_STORE.name):
        described = _ratings(options, workers)
    facts, lines = described or _data(options, workers)
    with comm.together():
        if comm.is_root:
            if options.json:
                summary.write_json(options.json, facts)
            summary.print_table(lines)


def _data(options: argparse.Namespace, workers: Workers) -> Description:
    """Describe rows of features and labels."""
    data = MpiBackend(workers).load(options.file, read_options(options, LabelRule.OPTIONAL))
    shape, columns, labels = data.shape, survey_columns(data, workers), survey_labels(data, workers)
    mentioned = np.array([*columns.constant, *(feature for _, feature in columns.extremes)], int)
    name = partial(weights.feature_name, data.encoding and data.encoding.with_names(mentioned))
    constant = [*map(name, columns.constant + columns.unused_numbers)]
    facts: dict[str, Any] = {
        "rows": shape.rows,
        "features": shape.features,
        "features_in_use": columns.in_use,
        "nonzeros": shape.nonzeros,
        "density": shape.nonzeros / max(1, shape.rows * shape.features),
        "index_base": shape.index_base,
        "constant_features": constant,
        "sorted_by_label": labels.is_grouped,
    }
    lines = {
        "data": data.name,
        "shape": f"{shape}; {columns.in_use:,} features in use, counted from {shape.index_base}",
        "sparsity": f"{100 * facts['density']:.3g}% of entries are not zero, "
        f"{shape.nonzeros / shape.rows:.1f} in a row",
    }

    are_words = labels.lowest > labels.highest
    if labels.counts is not None and (are_words or len(labels.counts) <= _MOST_CLASSES):
        facts["classes"] = classes = dict(labels.counts.most_common())
        shares = [f"{label}: {rows:,} ({rows / shape.rows:.1%})" for label, rows in classes.items()]
        lines["classes"] = _first(shares, options.top) or "no labels"
    else:
        facts["label_range"] = [labels.lowest, labels.highest]
        lines["labels"] = (
            f"numbers from {labels.lowest:g} to {labels.highest:g}, for --loss squared"
        )
    lines["order"] = (
        "rows are sorted or grouped by label" if labels.is_grouped else "labels are mixed"
    )

    if columns.extremes:
        scales, (least, most) = zip(*columns.extremes, strict=True)
        facts["scale_range"] = [*scales]
        lines["scale"] = (
            f"features' largest sizes run from {scales[0]:g} ({name(least)}) "
            f"to {scales[1]:g} ({name(most)})"
        )
        if scales[1] > _BADLY_SCALED * max(1, scales[0]):
            lines["scale"] += "; the penalty treats them very unequally"
    lines["constant"] = _first(constant, options.top) or "none"
    return facts, lines


def _ratings(options: argparse.Namespace, workers: Workers) -> Description:
    """Describe ratings."""
    found, _ = MpiBackend(workers).load_ratings(
        options.file, read_options(options, LabelRule.REQUIRED), adds_up=False, holdout=None
    )
    users, items = found.index.sizes
    facts = {
        "ratings": found.size,
        "users": users,
        "items": items,
        "mean": found.mean,
        "deviation": found.deviation,
    }
    return facts, {
        "data": f"{options.file}: {found}",
        "ratings": f"mean {found.mean:.4g}, deviation {found.deviation:.4g}",
    }


def _model(
    model: LinearModel | NetworkModel | FactorModel, options: argparse.Namespace
) -> Description:
    """Describe a model of any family, with the settings that made it."""
    kinds: dict[type, Any] = {LinearModel: _linear, NetworkModel: _network}
    facts, lines = kinds.get(type(model), _factors)(model, options.top)
    settings = [
        f"{key}={value}" for key, value in model.settings.items() if value not in (None, False)
    ]
    lines["model"] = f"{options.file}: {lines['model']}"
    return facts | {"settings": model.settings}, lines | {"settings": ", ".join(settings)}


def _predictor(model: LinearModel | NetworkModel, kind: str, in_use: int) -> Description:
    """Describe what linear models and networks have in common, given this rank's count in use."""
    in_use = int(model.ranges.comm.total(in_use)[0]) if model.ranges else in_use
    labels = None if model.labels is None else [spell(label) for label in model.labels]
    facts = {
        "loss": model.loss,
        "labels": labels,
        "features": model.features,
        "features_in_use": in_use,
    }
    return facts, {
        "model": f"{kind}, with the {model.loss} loss",
        "labels": _labels(labels, model),
        "features": f"{model.features:,}, of which {in_use:,} have a weight",
    }


def _linear(model: LinearModel, top: int) -> Description:
    facts, lines = _predictor(model, "linear", int(model.weights.any(axis=0).sum()))
    model = model.with_names() if model.standard_errors is not None else model.strongest(top)
    facts |= {
        "intercepts": model.intercepts.tolist(),
        "largest_weights": weights.largest(model, top),
    }
    lines["intercepts"] = _first([f"{b:+.6g}" for b in model.intercepts], top)
    for role, feature in model.offset_columns._asdict().items():
        if feature is not None:
            facts[role] = lines[role] = weights.feature_name(model.encoding, feature)
    lines["weights"] = weights.as_lines(facts["largest_weights"])
    if model.standard_errors is not None:
        facts["coefficients"] = model.coef_table().records()
        lines["table"] = weights.table_lines(model.coef_table())
    return facts, lines


def _network(model: NetworkModel, top: int) -> Description:
    units = [biases.size for _, biases in model.layers]
    kind = f"a {model.activation} network with layers of {', '.join(map(str, units))}"
    facts, lines = _predictor(model, kind, model.ids.size)
    return facts | {"layers": units, "activation": model.activation}, lines


def _factors(model: FactorModel, top: int) -> Description:
    problem, (users, items) = model.problem, map(model.size, SIDES)
    terms = ", ".join(
        f"{key.strip('_')}={value}" for key, value in problem._asdict().items() if value is not None
    )
    lines = {"model": f"a factorisation for {users:,} users and {items:,} items", "problem": terms}
    return {"users": users, "items": items, "problem": problem._asdict()}, lines


def _labels(labels: list[str] | None, model: LinearModel | NetworkModel) -> str:
    if labels is None:
        return "numbers"
    if model.outputs == 1:
        return f"{labels[1]} for a positive score, else {labels[0]}"
    kind = "softmax" if model.is_softmax else "one against the rest"
    return f"{_first(labels, _MOST_CLASSES)}; {kind}"


def _first(items: list[str], most: int) -> str:
    """List the first items, and count the rest."""
    shown = ", ".join(items[:most])
    return f"{shown} and {len(items) - most:,} more" if len(items) > most else shown
