"""Write one prediction a line, in the order of the input, and report metrics if it has labels.

hpcopt predict test.svm model.h5 predictions.txt
"""

from __future__ import annotations

import argparse
import logging
from collections.abc import Callable

import numpy as np

from hpcopt.cli.options.parser import Parser
from hpcopt.cli.options.reading import DATA_HELP, add_rating_columns, add_read_options, read_options
from hpcopt.cli.reports import predictions, summary
from hpcopt.cli.steps.paths import check_paths
from hpcopt.cli.steps.predict_ratings import predict_ratings
from hpcopt.errors import InputError
from hpcopt.factors.model import FactorModel
from hpcopt.io.labels import is_missing, spell
from hpcopt.io.options import LabelRule
from hpcopt.io.reading import Reader, name_of
from hpcopt.io.shape import Shape
from hpcopt.linear.liblinear import in_liblinear_order
from hpcopt.model_files import load_model
from hpcopt.parallel.threads import Workers
from hpcopt.supervised.metrics import evaluate, truth_of, warn_of_index_base
from hpcopt.supervised.predictor import Predictor

log = logging.getLogger(__name__)


def add_options(parser: Parser) -> None:
    parser.usage = "%(prog)s [options] DATA MODEL [OUTPUT]"
    parser.add_argument("data", metavar="DATA", help=DATA_HELP)
    parser.add_argument("model", metavar="MODEL", help="written by hpcopt or by LIBLINEAR")
    parser.add_argument("output", metavar="OUTPUT", nargs="?", help="default: standard output")
    parser.add_argument("--json", metavar="FILE", help="write the metrics as one JSON object")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--probabilities", action="store_true", help="add a header, and a column for each class")
    add("--decision-values", action="store_true", help="add a header, and the scores")
    add("-b", type=int, choices=[0, 1], help="1 gives probabilities in LIBLINEAR's layout")
    add_read_options(parser, chooses_features=False)
    add_rating_columns(parser)


def run(options: argparse.Namespace, workers: Workers) -> None:
    comm, name = workers.comm, name_of([options.data])
    check_paths(comm, [options.data, options.model], [options.output, options.json])
    with comm.together():
        model = load_model(options.model)

    if isinstance(model, FactorModel):
        return predict_ratings(model, options, workers)
    header, lines = _layout(model, options)
    reader = Reader(workers, read_options(options, LabelRule.OPTIONAL)).like(
        options.model, model.encoding
    )
    shape, scores, truths, labelled = Shape(), [], [], 0.0
    with predictions.writer(options.output, comm) as write:
        for blocks in reader.rounds([options.data]):
            new_scores = workers.threads.map(model.scores, blocks)
            write(b"".join([header * comm.is_root, *map(lines, new_scores)]))
            header = b""
            shape = sum(map(Shape.of, blocks), shape)
            scores += new_scores
            truths += [truth_of(model.labels, block.labels) for block in blocks]
            labelled += sum((~is_missing(block.labels)).sum() for block in blocks)
        shape = sum(comm.gather(shape), Shape())
        shape.require_rows(name)
    warn_of_index_base(model.index_base, shape, name)

    labelled, unknown = comm.total(labelled, sum(np.isnan(truth).sum() for truth in truths))
    if unknown and labelled:
        log.warning(f"no metrics: {unknown:,.0f} rows of {name} lack a label that the model knows")
    unknown = unknown or (model.labels is None and model.outputs > 1)
    metrics = {"rows": shape.rows} if unknown else evaluate(model, scores, truths, comm)
    predictions.report(metrics, None if unknown else summary.as_liblinear(metrics), options, comm)


def _layout(
    model: Predictor, options: argparse.Namespace
) -> tuple[bytes, Callable[[np.ndarray], bytes]]:
    """The header, and what turns scores into lines."""
    if (options.probabilities or options.b) and not model.has_probabilities:
        raise InputError(
            f"{options.model}: has the {model.loss} loss, and only the logistic loss gives "
            "probabilities. --decision-values gives its scores."
        )
    if model.labels is None:
        return b"", lambda scores: _table(
            scores if options.decision_values else model.values(scores), "%r", "\t"
        )
    names = [spell(label) for label in model.labels]
    labels = np.array(names, object)

    def lines(scores: np.ndarray, numbers: np.ndarray, form: str = "%r", gap: str = "\t") -> bytes:
        return _table(numbers, form, gap, labels[model.choices(scores)])

    def probabilities(scores: np.ndarray) -> np.ndarray:
        return np.exp(model.log_probabilities(scores))

    if options.b:
        order = in_liblinear_order(range(len(names)))
        header = " ".join(["labels", *labels[order]])
        return f"{header}\n".encode(), lambda s: lines(s, probabilities(s)[:, order], "%g", " ")
    if options.probabilities:
        return _header(names), lambda s: lines(s, probabilities(s))
    if options.decision_values:
        return _header(names[-model.outputs :]), lambda s: lines(s, s)
    encoded = np.array([f"{name}\n".encode() for name in names], object)
    return b"", lambda scores: b"".join(encoded[model.choices(scores)])


def _header(names: list[str]) -> bytes:
    return "\t".join(["prediction", *names]).encode() + b"\n"


def _table(numbers: np.ndarray, form: str, gap: str, labels: np.ndarray | None = None) -> bytes:
    cells = np.column_stack([numbers] if labels is None else [labels, numbers])
    forms = ["%s"] * (labels is not None)
    line = gap.join(forms + [form] * (cells.shape[1] - len(forms))) + "\n"
    return (line * len(cells) % tuple(cells.ravel().tolist())).encode()
