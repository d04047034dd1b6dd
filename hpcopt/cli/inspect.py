"""Describe data (shape, classes, sparsity, scale, constant columns, order) or a model.

hpcopt inspect --label clicked log.csv
hpcopt inspect --top 20 model.h5
"""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

import numpy as np

from hpcopt.cli import summary, weights
from hpcopt.cli.options import Parser, count
from hpcopt.cli.paths import check_paths
from hpcopt.cli.read_options import DATA_HELP, add_read_options, read_options
from hpcopt.data.labels import spell
from hpcopt.data.options import LabelRule
from hpcopt.data.reading import Reader
from hpcopt.data.survey import survey_columns, survey_labels
from hpcopt.models.files import is_model, load_model
from hpcopt.parallel.threads import Team

_MOST_CLASSES = 50  # More distinct numbers than this are taken for a regression target.
_BADLY_SCALED = 1e3

Description = tuple[dict[str, Any], dict[str, str]]  # for JSON, and for a person


def add_options(parser: Parser) -> None:
    parser.usage = "%(prog)s [options] FILE"
    parser.add_argument("file", metavar="FILE", help=f"a model, or {DATA_HELP}")
    parser.add_argument("--top", type=count, default=10, metavar="N", help="how many to list (10)")
    parser.add_argument("--json", metavar="FILE", help="write the facts as one JSON object")
    add_read_options(parser)


def run(options: argparse.Namespace, team: Team) -> None:
    comm = team.comm
    check_paths(comm, [options.file], [options.json])
    with comm.together():
        described = _model(options) if is_model(options.file) else None
    facts, lines = described or _data(options, team)
    with comm.together():
        if comm.is_root:
            if options.json:
                summary.write_json(options.json, facts)
            summary.print_table(lines)


def _data(options: argparse.Namespace, team: Team) -> Description:
    data = Reader(team, read_options(options, LabelRule.OPTIONAL)).load(options.file)
    shape, name = data.shape, partial(weights.feature_name, data.encoding)
    columns, labels = survey_columns(data, team), survey_labels(data, team)
    constant = [name(feature) for feature in columns.ids[columns.lowest == columns.highest]]
    if data.encoding:  # In a table, a column of zeros is a constant too.
        numeric = np.arange(1, len(data.encoding.numbers) + 1)
        constant += map(name, np.setdiff1d(numeric, columns.ids))
    facts: dict[str, Any] = {
        "rows": shape.rows,
        "features": shape.features,
        "features_in_use": columns.ids.size,
        "nonzeros": shape.nonzeros,
        "density": shape.nonzeros / max(1, shape.rows * shape.features),
        "index_base": shape.index_base,
        "constant_features": constant,
        "sorted_by_label": labels.is_grouped,
    }
    lines = {
        "data": data.name,
        "shape": f"{shape}; {columns.ids.size:,} features in use, counted from {shape.index_base}",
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

    if columns.ids.size:
        least, most = columns.scales.argmin(), columns.scales.argmax()
        facts["scale_range"] = scales = columns.scales[[least, most]].tolist()
        lines["scale"] = (
            f"features' largest sizes run from {scales[0]:g} ({name(columns.ids[least])}) "
            f"to {scales[1]:g} ({name(columns.ids[most])})"
            + "; the penalty treats them very unequally"
            * (scales[1] > _BADLY_SCALED * max(1, scales[0]))
        )
    lines["constant"] = _first(constant, options.top) or "none"
    return facts, lines


def _model(options: argparse.Namespace) -> Description:
    model = load_model(options.file)
    labels = None if model.labels is None else [spell(label) for label in model.labels]
    largest, in_use = weights.listed(model, options.top), int(model.weights.any(axis=0).sum())
    facts = {
        "loss": model.loss,
        "labels": labels,
        "features": model.features,
        "features_in_use": in_use,
        "intercepts": model.intercepts.tolist(),
        "settings": model.settings,
        "largest_weights": largest,
    }
    settings = [
        f"{key}={value}" for key, value in model.settings.items() if value not in (None, False)
    ]
    lines = {
        "model": f"{options.file}: linear, with the {model.loss} loss",
        "labels": _labels(labels, model.is_softmax),
        "features": f"{model.features:,}, of which {in_use:,} have a weight",
        "intercepts": _first([f"{b:+.6g}" for b in model.intercepts], options.top),
        "settings": ", ".join(settings),
        "weights": "\n".join(map(weights.as_line, largest)),
    }
    return facts, lines


def _labels(labels: list[str] | None, is_softmax: bool) -> str:
    if labels is None:
        return "numbers"
    if len(labels) == 2:
        return f"{labels[1]} for a positive score, else {labels[0]}"
    return f"{_first(labels, _MOST_CLASSES)}; {'softmax' if is_softmax else 'one against the rest'}"


def _first(items: list[str], most: int) -> str:
    return ", ".join(items[:most]) + f" and {len(items) - most:,} more" * (len(items) > most)
