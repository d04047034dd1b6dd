"""A scorer measures models on held-out rows, wherever the back end holds them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from hpcopt.backends.interface import Dataset
from hpcopt.errors import InputError
from hpcopt.io.labels import Label, listed, spell
from hpcopt.io.rows import Rows
from hpcopt.supervised.metrics import Metrics, Scored, metrics_of, truth_of
from hpcopt.supervised.predictor import Predictor

Scorer = Callable[[Predictor], Metrics]


def scorer(test: Dataset, classes: list[Label] | None) -> Scorer:
    """Return a function that gives a model's metrics on `test`. An unknown label is refused now."""
    with test.workers.comm.together():
        test.collect(partial(_require_known_labels, test.name, classes))

    def score(model: Predictor) -> Metrics:
        own = model.for_rows(test.own_blocks())
        return metrics_of(own, test.row_values(partial(_scored, own, classes)))

    return score


def _require_known_labels(
    source: str, classes: list[Label] | None, block: Rows, first_row: int
) -> None:
    """Refuse a label that the training data did not have."""
    truth = truth_of(classes, block.labels)
    if np.isnan(truth).any():
        row = int(np.isnan(truth).argmax())
        raise InputError(
            f"{source}, row {first_row + row + 1}: the label {spell(block.labels[row])} is "
            f"not one of the training labels ({listed(classes or [])})."
        )


def _scored(model: Predictor, classes: list[Label] | None, block: Rows, first_row: int) -> Scored:
    return Scored(model.scores(block), truth_of(classes, block.labels))
