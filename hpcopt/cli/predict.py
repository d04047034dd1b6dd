"""Write one prediction a line, in the order of the input, and report metrics if it has labels.

hpcopt predict test.svm model.h5 predictions.txt
"""

from __future__ import annotations

import argparse
import logging
import sys
from contextlib import ExitStack
from typing import IO

import numpy as np

from hpcopt.cli import summary
from hpcopt.cli.options import Parser
from hpcopt.cli.paths import check_paths
from hpcopt.cli.read_options import DATA_HELP, add_read_options, read_options
from hpcopt.data.labels import is_missing, spell
from hpcopt.data.options import LabelRule
from hpcopt.data.output import replacing
from hpcopt.data.reading import Reader, name_of
from hpcopt.data.shape import Shape
from hpcopt.models.files import load_model
from hpcopt.models.linear import LinearModel
from hpcopt.models.metrics import evaluate, truth_of, warn_of_index_base
from hpcopt.parallel.threads import Team

log = logging.getLogger(__name__)


def add_options(parser: Parser) -> None:
    parser.usage = "%(prog)s [options] DATA MODEL [OUTPUT]"
    parser.add_argument("data", metavar="DATA", help=DATA_HELP)
    parser.add_argument("model", metavar="MODEL", help="written by hpcopt or by LIBLINEAR")
    parser.add_argument("output", metavar="OUTPUT", nargs="?", help="default: standard output")
    parser.add_argument("--json", metavar="FILE", help="write the metrics as one JSON object")
    add_read_options(parser, chooses_features=False)


def run(options: argparse.Namespace, team: Team) -> None:
    comm, name = team.comm, name_of([options.data])
    check_paths(comm, [options.data, options.model], [options.output, options.json])
    with comm.together():
        model = load_model(options.model)

    reader = Reader(team, read_options(options, LabelRule.OPTIONAL)).like(
        options.model, model.encoding
    )
    shape, scores, truths, labelled = Shape(), [], [], 0.0
    with ExitStack() as stack:
        output: IO[bytes] = sys.stdout.buffer
        if options.output and comm.is_root:
            output = stack.enter_context(replacing(options.output))
        for blocks in reader.rounds([options.data]):
            new_scores = team.threads.map(model.scores, blocks)
            for text in comm.in_rank_order(b"".join(_lines(model, s) for s in new_scores)):
                output.write(text)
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
    metrics = {"rows": shape.rows} if unknown else evaluate(model, scores, truths, comm)
    with comm.together():
        if comm.is_root and options.json:
            summary.write_json(options.json, metrics)
    if comm.is_root and not unknown and not options.quiet:
        print(summary.describe_metrics(metrics), file=sys.stdout if options.output else sys.stderr)


def _lines(model: LinearModel, scores: np.ndarray) -> bytes:
    if model.labels is None:
        return "".join(f"{score!r}\n" for score in scores.tolist()).encode()
    lines = np.array([f"{spell(label)}\n".encode() for label in model.labels], object)
    return b"".join(lines[model.choices(scores)])
