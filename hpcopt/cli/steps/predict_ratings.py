"""This is `predict` for a factorisation: it writes a rating for each pair of user and item."""

from __future__ import annotations

import argparse
import logging

import numpy as np

from hpcopt.cli.options.reading import read_options
from hpcopt.cli.reports import predictions, summary
from hpcopt.errors import InputError
from hpcopt.factors.model import FactorModel
from hpcopt.io.files.writing import ordered_text
from hpcopt.io.options import LabelRule
from hpcopt.parallel.threads import Workers

log = logging.getLogger(__name__)


def predict_ratings(model: FactorModel, options: argparse.Namespace, workers: Workers) -> None:
    from hpcopt.io.ratings.reader import rating_steps  # PyArrow is slow to import.

    if options.probabilities or options.decision_values or options.b:
        raise InputError(f"{options.model}: predicts ratings, which have no classes to score.")
    comm, sums = workers.comm, np.zeros(3)
    with ordered_text(options.output, comm) as output:
        for step in rating_steps(
            [options.data], workers, read_options(options, LabelRule.OPTIONAL)
        ):
            local = model.for_pairs(step.blocks)
            scores = [local.scores(run.users, run.items) for run in step.blocks]
            output.write(step.round, b"".join(predictions.table(s, "%r", "") for s in scores))
            for run, own in zip(step.blocks, scores, strict=True):
                strange = np.count_nonzero(np.minimum(*local.places(run.users, run.items)) < 0)
                sums += np.array([own.size, strange, np.square(own - run.ratings).sum()])
        rows, unknown, squares = comm.total(*sums)
        if not rows:
            raise InputError(f"{options.data}: has no pairs.")
    is_judged = model.problem.alpha is None and not np.isnan(squares)
    metrics = {
        "rows": int(rows),
        "unknown": int(unknown),
        "rmse": (squares / rows) ** 0.5 if is_judged else None,
    }
    if unknown == rows:
        log.warning("the model knows none of these pairs. Check --user-column and --item-column.")
    text = summary.describe_metrics(metrics) if is_judged else None
    predictions.report(metrics, text, options, comm)
