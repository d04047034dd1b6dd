"""Metrics measure a model on held-out rows. They are exact, on any number of ranks."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcopt.backends.row_values import RowValues
from hpcopt.errors import InputError
from hpcopt.io.labels import Label, class_numbers
from hpcopt.io.shape import Shape
from hpcopt.parallel.communicator import Communicator
from hpcopt.supervised.predictor import Predictor

Array = np.ndarray
Metrics = dict[str, float | None]
METRICS = ["accuracy", "log_loss", "auroc", "auprc", "rmse", "deviance"]
log = logging.getLogger(__name__)


class Scored(NamedTuple):
    """These are a block's scores, and its right answers as `truth_of` gives them."""

    scores: Array
    truths: Array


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
    return metrics_of(model, RowValues(list(map(Scored, scores, truths)), comm))


def metrics_of(model: Predictor, scored: RowValues[Scored]) -> Metrics:
    """Return the metrics of a model's scores, wherever the back end holds them."""
    if model.labels is None:
        return _regression_metrics(model, scored)
    rows, correct, log_loss, positives = scored.sum(partial(_class_sums, model)).tolist()
    metrics: Metrics = {"rows": int(rows), "correct": int(correct), "accuracy": correct / rows}
    metrics["log_loss"] = log_loss / rows if model.has_probabilities else None
    if model.outputs > 1:
        return metrics | {"auroc": None, "auprc": None}
    return metrics | ranking_areas(scored, positives, rows - positives)


def error_of(metrics: Metrics, name: str, source: str) -> float:
    """Return the named metric, with its sign set so that lower is better."""
    if (value := metrics.get(name)) is None:
        usable = [other for other in METRICS if metrics.get(other) is not None]
        raise InputError(f"{source}: {name} is not defined here. Use {' or '.join(usable)}.")
    return value if name in ("log_loss", "rmse", "deviance") else -value


def ranking_areas(scored: RowValues[Scored], positives: float, negatives: float) -> Metrics:
    """Return the area under the ROC curve, and the average precision.

    Equal scores share one threshold. The rows are sorted across the shares, best first, so that no
    process needs all the scores.
    """
    if positives == 0 or negatives == 0:
        return {"auroc": None, "auprc": None}
    roc, precision = scored.sum_in_order(_best_first, _area_sums).tolist()
    return {"auroc": roc / (positives * negatives), "auprc": precision / positives}


def _regression_metrics(model: Predictor, scored: RowValues[Scored]) -> Metrics:
    """Return the RMSE, R², and the squared correlation that LIBLINEAR reports.

    A model with a deviance also gets its mean, and D²: the share of the mean target's deviance
    that is saved.
    """
    rows, *totals = scored.sum(partial(_totals, model)).tolist()
    means = [total / rows for total in totals]
    sums = scored.sum(partial(_centred_sums, model, *means)).tolist()
    squares, joint, of_value, of_truth = sums[:4]
    correlation = joint * joint / (of_value * of_truth) if of_value * of_truth else None
    metrics: Metrics = {
        "rows": int(rows),
        "rmse": (squares / rows) ** 0.5,
        "squared_correlation": correlation,
        "r2": 1 - squares / of_truth if of_truth else None,
    }
    if sums[4:]:
        deviance, null = sums[4:]
        metrics["deviance"] = deviance / rows if np.isfinite(deviance) else None
        metrics["d2"] = 1 - deviance / null if np.isfinite(deviance) and null > 0 else None
    return metrics


def _joined(blocks: list[Scored], no_scores: Array) -> Scored:
    return Scored(
        np.concatenate([no_scores, *(block.scores for block in blocks)]),
        np.concatenate([np.empty(0), *(block.truths for block in blocks)]),
    )


def _class_sums(model: Predictor, blocks: list[Scored]) -> Array:
    """Return a share's rows, right choices, log loss and rows of the second class."""
    scores, truths = _joined(blocks, model.no_scores())
    places = truths.astype(np.intp)
    correct = np.count_nonzero(model.choices(scores) == places)
    log_loss = -model.log_probabilities(scores)[np.arange(places.size), places].sum()
    return np.array([places.size, correct, log_loss, np.count_nonzero(places == 1)])


def _totals(model: Predictor, blocks: list[Scored]) -> Array:
    """Return a share's rows, and the sums of its predictions and of its truths."""
    scores, truths = _joined(blocks, model.no_scores())
    return np.array([truths.size, model.values(scores).sum(), truths.sum()])


def _centred_sums(
    model: Predictor, mean_value: float, mean_truth: float, blocks: list[Scored]
) -> Array:
    """Return a share's squared error, its three products about the means, and any deviances."""
    scores, truths = _joined(blocks, model.no_scores())
    values = model.values(scores)
    a, b = values - mean_value, truths - mean_truth
    sums = [np.square(values - truths).sum(), a @ b, a @ a, b @ b]
    deviance = model.deviances(scores, truths)
    if deviance is not None:
        constant = np.full(truths.size, np.log(mean_truth) if mean_truth > 0 else -np.inf)
        sums += [deviance, model.deviances(constant, truths) or 0.0]
    return np.array(sums)


def _best_first(blocks: list[Scored]) -> tuple[Array, Array]:
    scores, truths = _joined(blocks, np.empty(0))
    return -scores, truths == 1


def _area_sums(keys: Array, is_positive: Array, before: Array) -> Array:
    """Return one range's parts of both areas, before they are divided by the classes' sizes."""
    _, threshold = np.unique(keys, return_inverse=True)
    positives = np.bincount(threshold, is_positive)
    negatives = np.bincount(threshold, ~is_positive)
    true_positives = before[1] + np.cumsum(positives)
    predicted = before[0] + np.cumsum(positives + negatives)
    return np.array(
        [negatives @ (true_positives - positives / 2), positives @ (true_positives / predicted)],
        np.float64,
    )
