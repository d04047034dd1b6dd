"""Estimators that cross-validate get their folds from scikit-learn's splitters, on each rank."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from hpcopt.errors import InputError
from hpcopt.parallel.threads import Workers

Array = np.ndarray
Split = tuple[Array, Array]  # the training rows and the held-out rows


def split_rows(workers: Workers, cv: Any, X: Any, y: Array, stratify: bool) -> list[Split]:
    """Return the training and held-out rows of each fold, among this rank's rows."""
    with workers.comm.together():
        try:
            splits = list(check_cv(cv, y, classifier=stratify).split(X, y)) if len(y) else []
        except ValueError as error:
            raise InputError(str(error)) from None
    counts = set(workers.comm.gather(len(splits))) - {0}
    if len(counts) != 1:
        raise InputError("cv must give every rank the same number of folds.")
    return splits or [(np.empty(0, int), np.empty(0, int))] * counts.pop()


def training_weights(splits: list[Split], rows: int, weights: Array | None) -> Array:
    """Return each row's weight in each fold, which is zero where the fold holds it out."""
    numbers = np.arange(rows)
    counts = np.column_stack([np.bincount(numbers[some], minlength=rows) for some, _ in splits])
    return counts * (1.0 if weights is None else weights[:, None])
