"""A scorer measures models on held-out rows, wherever the back end holds them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from hpcopt.backends.interface import Dataset
from hpcopt.errors import InputError
from hpcopt.io.labels import Label, listed, spell
from hpcopt.io.rows import Rows
from hpcopt.supervised.metrics import Metrics, evaluate, truth_of
from hpcopt.supervised.predictor import Predictor

Array = np.ndarray
Scorer = Callable[[Predictor], Metrics]


def scorer(test: Dataset, classes: list[Label] | None) -> Scorer:
    """Return a function that gives a model's metrics on `test`. An unknown label is refused now."""
    comm = test.workers.comm
    with comm.together():
        truths = test.collect(partial(_known_truths, test.name, classes))
    return lambda model: evaluate(model, test.collect(partial(_scores, model)), truths, comm)


def _known_truths(source: str, classes: list[Label] | None, block: Rows, first_row: int) -> Array:
    """Return a block's right answers, or refuse a label that the training data did not have."""
    truth = truth_of(classes, block.labels)
    if np.isnan(truth).any():
        row = int(np.isnan(truth).argmax())
        raise InputError(
            f"{source}, row {first_row + row + 1}: the label {spell(block.labels[row])} is "
            f"not one of the training labels ({listed(classes or [])})."
        )
    return truth


def _scores(model: Predictor, block: Rows, first_row: int) -> Array:
    return model.scores(block)
