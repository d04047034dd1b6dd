"""These sums over the training rows describe the data, and how well a model fits it."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpcopt.backends.partitions import Partitions
from hpcopt.linear.features import FeatureMap
from hpcopt.linear.losses.base import Loss
from hpcopt.linear.losses.squared import Squared
from hpcopt.linear.objective import tasks
from hpcopt.linear.objective.intercepts import best_intercepts
from hpcopt.matrices.partition import Partition
from hpcopt.parallel.space import times_each_output
from hpcopt.parallel.tasks import RowCache, Sum

Array = np.ndarray


def deviations(partitions: Partitions, features: FeatureMap) -> Array:
    """Return each feature's standard deviation, by which its weight moves the score."""
    space = partitions.space
    sums, costs = partitions.sum(tasks.weighted_rows, np.float64)
    squares, _ = partitions.sum(tasks.weighted_squares)
    shares = 1 / costs.clip(1e-300)
    variances = times_each_output(squares, shares) - times_each_output(sums, shares) ** 2
    ids, table = features.to_tables(space, np.sqrt(variances.clip(min=0)))
    # A table is in the units of weights, which are the inverse of their features'.
    units = features.to_tables(space, np.ones(space.size))[1]
    return (table / units / units)[0, 0, : ids.size]


def goodness_of_fit(partitions: Partitions, features: FeatureMap, w: Array) -> dict[str, Any]:
    """Return a regression's deviance, that of an intercept alone, and the share explained.

    The deviance is twice the summed loss or, as in R, the summed squares for the squared loss.
    """
    loss = features.problem.pointwise_loss
    if loss.classifies or loss.is_piecewise_linear:
        return {}
    factor = (1 if isinstance(loss, Squared) else 2) / float(np.ravel(features.label_map.cost)[0])
    fitted = RowCache(tasks.state_at, loss, partitions.spread(w))
    at_means = RowCache(_state_at_intercepts, loss, mean_intercepts(partitions, loss))
    _, null = best_intercepts(partitions, loss, at_means)
    deviance, null_deviance = (factor * partitions.sum(_losses, fitted, null)[1]).tolist()
    explained = 1 - deviance / null_deviance if null_deviance > 0 else None
    name = "train_r2" if features.problem.loss == "squared" else "train_d2"
    return {"train_deviance": deviance, "null_deviance": null_deviance, name: explained}


def mean_intercepts(partitions: Partitions, loss: Loss) -> Array:
    """Return each output's intercept at which, without weights, the mean target is predicted."""
    _, sums = partitions.sum(_means, loss.link)
    targets, offsets, costs = sums.reshape(3, -1)
    with np.errstate(all="ignore"):
        means = np.log(targets / offsets) if loss.link == "log" else (targets - offsets) / costs
    return np.where(np.isfinite(means), means, 0.0)


def typical_curvature(partitions: Partitions, loss: Loss) -> float:
    """Return the curvature of a parabola that fits the loss as a function of the intercept.

    A robust loss is straight for large errors, so its own curvature may be zero in every row.
    """
    at_means = RowCache(_state_at_intercepts, loss, mean_intercepts(partitions, loss))
    value, slopes = partitions.sum(_loss_and_slopes, at_means)[1].tolist()
    return slopes * slopes / value / partitions.space.n_outputs if value > 0 else 0.0


def _loss_and_slopes(partition: Partition, state: RowCache[tasks.RowState]) -> Sum:
    value, _, slopes, _ = state.on(partition)
    return Sum(scalars=np.array([value, abs(slopes).sum()]))


def _means(partition: Partition, link: str) -> Sum:
    """Sum the targets, the predictions from the offsets alone, and the costs."""
    costs = partition.costs
    offsets = np.zeros(costs.size) if partition.offsets is None else partition.offsets
    with np.errstate(over="ignore"):
        predictions = np.exp(offsets) if link == "log" else offsets
    parts = costs * partition.targets, costs * predictions, costs
    return Sum(scalars=np.concatenate([tasks.by_output(partition, part) for part in parts]))


def _state_at_intercepts(partition: Partition, loss: Loss, intercepts: Array) -> tasks.RowState:
    margins = np.tile(intercepts, partition.targets.size // intercepts.size)
    if partition.offsets is not None:
        margins += partition.offsets
    return tasks.state_at_margins(partition, loss, margins)


def _losses(partition: Partition, *states: RowCache[tasks.RowState]) -> Sum:
    return Sum(scalars=np.array([state.on(partition).loss for state in states]))
