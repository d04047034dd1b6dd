"""Metrics measure a model on held-out rows. They are exact, on any number of ranks."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from hpcopt.errors import InputError
from hpcopt.io.labels import Label, class_numbers
from hpcopt.io.shape import Shape
from hpcopt.parallel.communicator import Communicator
from hpcopt.supervised.predictor import Predictor

Array = np.ndarray
Metrics = dict[str, float | None]
METRICS = ["accuracy", "log_loss", "auroc", "auprc", "rmse", "deviance"]
log = logging.getLogger(__name__)


def truth_of(classes: list[Label] | None, labels: Array) -> Array:
    """Return each row's right answer: a value, a place in `classes`, or NaN if it is neither."""
    if classes is None:
        return np.full(labels.size, np.nan) if labels.dtype == object else labels
    places = class_numbers(labels, classes)
    return np.where(places < 0, np.nan, places)


def warn_of_index_base(index_base: int, shape: Shape, source: str) -> None:
    """Warn if new data counts its features from 0, and the training data did not."""
    if shape.index_base < index_base:
        log.warning(
            "%s has a feature 0 and the training data had none. Features are matched by their "
            "numbers as written, so check that both files count from the same base.",
            source,
        )


def evaluate(
    model: Predictor, scores: Sequence[Array], truths: Sequence[Array], comm: Communicator
) -> Metrics:
    """Return the metrics over all ranks, given the scores and truths of this rank's blocks."""
    score = np.concatenate([model.no_scores(), *scores])
    truth = np.concatenate([np.empty(0), *truths])
    if model.labels is None:
        metrics = _regression_metrics(model.values(score), truth, comm)
        return metrics | _deviance_metrics(model, score, truth, comm)
    places = truth.astype(np.intp)
    logs = model.log_probabilities(score)
    rows, correct, log_loss = comm.total(
        truth.size,
        np.count_nonzero(model.choices(score) == places),
        -logs[np.arange(truth.size), places].sum(),
    )
    metrics = {"rows": int(rows), "correct": int(correct), "accuracy": correct / rows}
    metrics["log_loss"] = log_loss / rows if model.has_probabilities else None
    if score.ndim > 1:
        return metrics | {"auroc": None, "auprc": None}
    return metrics | ranking_areas(score, truth == 1, comm)


def error_of(metrics: Metrics, name: str, source: str) -> float:
    """Return the named metric, with its sign set so that lower is better."""
    if (value := metrics.get(name)) is None:
        usable = [other for other in METRICS if metrics.get(other) is not None]
        raise InputError(f"{source}: {name} is not defined here. Use {' or '.join(usable)}.")
    return value if name in ("log_loss", "rmse", "deviance") else -value


def _regression_metrics(score: Array, truth: Array, comm: Communicator) -> Metrics:
    """Return the RMSE, R², and the squared correlation that LIBLINEAR reports."""
    rows, squares, score_sum, truth_sum = comm.total(
        truth.size, np.square(score - truth).sum(), score.sum(), truth.sum()
    )
    score = score - score_sum / rows
    truth = truth - truth_sum / rows
    joint, of_score, of_truth = comm.total(score @ truth, score @ score, truth @ truth)
    correlation = joint * joint / (of_score * of_truth) if of_score * of_truth else None
    return {
        "rows": int(rows),
        "rmse": (squares / rows) ** 0.5,
        "squared_correlation": correlation,
        "r2": 1 - squares / of_truth if of_truth else None,
    }


def _deviance_metrics(model: Predictor, score: Array, truth: Array, comm: Communicator) -> Metrics:
    """Return the mean deviance, and D²: the share of the mean target's deviance that is saved."""
    deviance = model.deviances(score, truth)
    if deviance is None:
        return {}
    rows, total = comm.total(truth.size, truth.sum())
    constant = np.full(truth.size, np.log(total / rows) if total > 0 else -np.inf)
    deviance, null = comm.total(deviance, model.deviances(constant, truth) or 0.0)
    return {
        "deviance": deviance / rows if np.isfinite(deviance) else None,
        "d2": 1 - deviance / null if np.isfinite(deviance) and null > 0 else None,
    }


def ranking_areas(scores: Array, positive: Array, comm: Communicator) -> Metrics:
    """Return the area under the ROC curve, and the average precision.

    Equal scores share one threshold. The rows are sorted across the ranks, best first, so that no
    rank needs all the scores.
    """
    order = np.argsort(-scores)
    keys = -scores[order]
    cuts = comm.cut_by_range(keys)
    keys = np.concatenate(comm.deal(np.split(keys, cuts)))
    positive = np.concatenate(comm.deal(np.split(positive[order], cuts)))
    _, threshold = np.unique(keys, return_inverse=True)
    positives = np.bincount(threshold, positive)
    negatives = np.bincount(threshold, ~positive)

    counts = np.array(comm.gather((positives.sum(), negatives.sum())))
    all_positives, all_negatives = counts.sum(axis=0)
    if all_positives == 0 or all_negatives == 0:
        return {"auroc": None, "auprc": None}
    true_positives = counts[: comm.rank, 0].sum() + np.cumsum(positives)
    false_positives = counts[: comm.rank, 1].sum() + np.cumsum(negatives)
    roc, precision = comm.total(
        negatives @ (true_positives - positives / 2),
        positives @ (true_positives / (true_positives + false_positives)),
    )
    return {
        "auroc": float(roc / (all_positives * all_negatives)),
        "auprc": float(precision / all_positives),
    }
