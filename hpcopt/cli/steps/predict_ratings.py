"""`predict` with a factorisation: one rating a line, for pairs of user and item."""

from __future__ import annotations

import argparse
import logging

import numpy as np

from hpcopt.cli.options.reading import read_options
from hpcopt.cli.reports import predictions, summary
from hpcopt.errors import InputError
from hpcopt.factors.model import FactorModel
from hpcopt.io.options import LabelRule
from hpcopt.parallel.threads import Workers

log = logging.getLogger(__name__)


def predict_ratings(model: FactorModel, options: argparse.Namespace, workers: Workers) -> None:
    from hpcopt.io.ratings.reader import read_ratings  # PyArrow is slow to import.

    if options.probabilities or options.decision_values or options.b:
        raise InputError(f"{options.model}: predicts ratings, which have no classes to score.")
    comm, sums = workers.comm, np.zeros(3)
    with predictions.writer(options.output, comm) as write:
        for runs in read_ratings(
            [options.data], workers, read_options(options, LabelRule.OPTIONAL)
        ):
            scores = [model.scores(run.users, run.items) for run in runs]
            write("".join(f"{score!r}\n" for some in scores for score in some.tolist()).encode())
            for run, some in zip(runs, scores, strict=True):
                strange = np.count_nonzero(np.minimum(*model.places(run.users, run.items)) < 0)
                sums += np.array([some.size, strange, np.square(some - run.ratings).sum()])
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
