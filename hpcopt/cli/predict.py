"""Write one prediction a line, in the order of the input, and report metrics if it has labels.

hpcopt predict test.svm model.h5 predictions.txt
"""

from __future__ import annotations

import argparse
import logging
from typing import Any

import numpy as np

from hpcopt.cli.options.parser import Parser
from hpcopt.cli.options.reading import DATA_HELP, add_rating_columns, add_read_options, read_options
from hpcopt.cli.reports import predictions, summary
from hpcopt.cli.steps.paths import check_paths
from hpcopt.cli.steps.predict_ratings import predict_ratings
from hpcopt.cli.steps.scoring import Scoring
from hpcopt.errors import InputError
from hpcopt.factors.model import FactorModel
from hpcopt.io.labels import is_missing
from hpcopt.io.options import LabelRule
from hpcopt.io.reading import Reader, name_of
from hpcopt.io.rows import Rows
from hpcopt.io.shape import Shape
from hpcopt.model_files import load_on_ranks
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Workers
from hpcopt.supervised.metrics import evaluate, truth_of, warn_of_index_base
from hpcopt.supervised.predictor import Predictor

log = logging.getLogger(__name__)


def add_options(parser: Parser) -> None:
    parser.usage = "%(prog)s [options] DATA MODEL [OUTPUT]"
    parser.add_argument("data", metavar="DATA", help=DATA_HELP)
    parser.add_argument(
        "model", metavar="MODEL", help="a model that hpcopt or LIBLINEAR has written"
    )
    parser.add_argument(
        "output", metavar="OUTPUT", nargs="?", help="the file to write (default: standard output)"
    )
    parser.add_argument("--json", metavar="FILE", help="write the metrics as one JSON object")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--probabilities", action="store_true", help="add a header, and a column for each class")
    add("--decision-values", action="store_true", help="add a header, and the scores")
    add("-b", type=int, choices=[0, 1], help="1 gives probabilities in LIBLINEAR's layout")
    add_read_options(parser, chooses_features=False)
    add_rating_columns(parser)


def run(options: argparse.Namespace, workers: Workers) -> None:
    comm, name = workers.comm, name_of([options.data])
    is_table = bool(options.keep) or (options.output or "").lower().endswith(".parquet")
    inputs, outputs = [options.data, options.model], [options.output, options.json]
    check_paths(comm, inputs, outputs, is_own=_tables().holds_predictions if is_table else None)
    model = load_on_ranks(options.model, comm)
    if isinstance(model, FactorModel):
        if is_table:
            raise InputError(f"{options.model}: predicts ratings, which go one on each line.")
        return predict_ratings(model, options, workers)
    if (options.probabilities or options.b) and not model.has_probabilities:
        raise InputError(
            f"{options.model}: has the {model.loss} loss, and only the logistic loss gives "
            "probabilities. --decision-values gives its scores."
        )

    layout = (_tables().table_layout if is_table else predictions.line_layout)(model, options, comm)
    reader = Reader(workers, read_options(options, LabelRule.OPTIONAL))
    reader.like(options.model, model.encoding)
    shape, scoring, judged = Shape(), Scoring(model, workers), _Judged(model)
    headers: list[bytes] = []
    with layout.output as output:
        for step in reader.steps([options.data]):
            scored, texts = scoring.scored(step), []
            if not headers:  # The first rank that has a row knows the names of the kept columns.
                own = [layout.header(*first) for first in scored[:1]]
                headers = [header for theirs in comm.gather(own) for header in theirs]
                texts = headers[:1] if comm.is_root else []
            for block, scores in scored:
                texts.append(layout.lines(block, scores))
                shape += Shape.of(block)
                judged.add(block, scores)
            output.write(step.round, b"".join(texts))
        scoring.raise_first_fault(name)
        shape = sum(comm.gather(shape), Shape())
        shape.require_rows(name)
    warn_of_index_base(model.index_base, shape, name)
    metrics = judged.metrics(name, comm)
    text = summary.as_liblinear(metrics) if metrics else None
    predictions.report(metrics or {"rows": shape.rows}, text, options, comm)


class _Judged:
    """These are one rank's scores and true labels, which are kept only while metrics need them."""

    def __init__(self, model: Predictor) -> None:
        self.model = model
        self.scores: list[np.ndarray] = []
        self.truths: list[np.ndarray] = []
        self.labelled = self.unknown = 0

    def add(self, block: Rows, scores: np.ndarray) -> None:
        truth, lacks_label = truth_of(self.model.labels, block.labels), is_missing(block.labels)
        if lacks_label.any():  # A spreadsheet's empty row gets a prediction, but is not judged.
            kept = ~lacks_label | (np.diff(block.sparse().offsets) > 0)
            scores, truth = scores[kept], truth[kept]
        self.labelled += int(np.count_nonzero(~lacks_label))
        self.unknown += int(np.count_nonzero(np.isnan(truth)))
        if not self.unknown:
            self.scores.append(scores)
            self.truths.append(truth)

    def metrics(self, name: str, comm: Communicator) -> dict[str, Any] | None:
        """Return the metrics of all ranks' rows, if each has a label that the model knows."""
        labelled, unknown = comm.total(self.labelled, self.unknown)
        if unknown and labelled:
            log.warning(
                f"no metrics: {unknown:,.0f} rows of {name} lack a label that the model knows"
            )
        if unknown or not labelled or (self.model.labels is None and self.model.outputs > 1):
            return None
        return evaluate(self.model, self.scores, self.truths, comm)


def _tables() -> Any:
    from hpcopt.cli.reports import prediction_tables  # PyArrow is slow to import.

    return prediction_tables
