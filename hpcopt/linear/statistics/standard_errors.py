"""Standard errors of a narrow model's weights follow from the inverse of its information H.

    a likelihood:                        covariance = H^-1
    a likelihood with a dispersion:      covariance = H^-1 * Pearson's statistic / (rows - rank)
    any other loss (Huber and White):    covariance = H^-1 (sum of slope^2 x x') H^-1

H is the expected Hessian, as in R and statsmodels. A penalty counts as a Gaussian prior.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.linear.coefficients import Estimates, by_priority, terms_of
from hpcopt.linear.features import FeatureMap
from hpcopt.linear.losses.base import Errors, Loss
from hpcopt.linear.losses.registry import LOSSES
from hpcopt.linear.model import LinearModel
from hpcopt.linear.objective.smooth import LinearPoint
from hpcopt.linear.objective.tasks import RowState
from hpcopt.linear.problem import LinearProblem
from hpcopt.matrices.partition import Partition
from hpcopt.optimize.protocols import Point
from hpcopt.parallel.space import Space
from hpcopt.parallel.tasks import RowCache, Sum

Array = np.ndarray

MOST_WEIGHTS = 4096
_SINGULAR = 1e-13  # of the largest eigenvalue
_ALIASED = 1e-11  # the share of a column's squared length that the ones before it leave
_ENTRIES_AT_ONCE = 1 << 18


class _Covariance(NamedTuple):
    """A covariance is root.T @ root, and is infinite along the rows of `loose`.

    The arrays' last axes are the column and the output.
    """

    root: Array
    loose: Array
    scale: Array  # of each weight, by which a share of a loose direction is judged

    def errors(self, combinations: Array, own: Any) -> Array:
        """Return the errors of combinations of the columns, each on the scale of one in `own`."""
        variances = np.square(combinations @ self.root).sum(axis=0)
        shares = np.square(combinations @ self.loose / self.scale[own]).sum(axis=0)
        return np.where(shares > 1e-8, np.inf, np.sqrt(variances)).T


def check_has_likelihood(problem: LinearProblem) -> None:
    """Refuse a problem whose weights have no standard errors, before any data is read."""
    if problem.pointwise_loss.errors is None or problem.is_nonsmooth:
        able = [name for name, loss in LOSSES.items() if loss.errors]
        raise InputError(
            f"standard errors need one of the losses {', '.join(able)}, without L1 or bounds."
        )


def require_few_weights(space: Space, source: str) -> None:
    """Refuse, before the solve, a model that is too wide for its Hessian to be inverted."""
    if space.width > MOST_WEIGHTS:
        raise InputError(
            f"{source}: gives {space.width:,} weights, and standard errors are for at "
            f"most {MOST_WEIGHTS:,}."
        )


def with_standard_errors(model: LinearModel, features: FeatureMap, point: Point) -> LinearModel:
    """Add to a model its weights' standard errors, and the estimates of its coefficient table."""
    assert isinstance(point, LinearPoint)
    space = point.objective.space
    units = features.to_tables(space, np.ones(space.size))[1][0].T  # the model's, of a solver's
    covariance, design = _covariance(point, cost=float(np.ravel(features.label_map.cost)[0]))
    covariance = _Covariance(*(array * units for array in covariance))

    width = len(units)
    terms = terms_of(model.ids, model.encoding, has_intercept=width > model.ids.size)
    kept, combinations = _estimable(design / np.outer(units[:, 0], units[:, 0]), by_priority(terms))
    values, errors = np.full((2, model.outputs, width), np.nan)
    values[:, kept] = np.column_stack([model.weights, model.intercepts])[:, :width] @ combinations.T
    errors[:, kept] = covariance.errors(combinations, kept)
    own_errors = covariance.errors(np.eye(width), slice(None))
    return replace(model, standard_errors=own_errors, estimates=Estimates(values, errors))


def _covariance(point: LinearPoint, cost: float) -> tuple[_Covariance, Array]:
    """Return the covariance of the solver's weights, and a Gram matrix of the data's columns."""
    objective, space = point.objective, point.objective.space
    loss, size = objective.loss, space.size

    def gram(weights: Callable[[Partition, Loss, RowState], Array]) -> Array:
        return objective.partitions.sum(_gram, loss, point.state, weights)[1]

    ridges = objective.ridges() * np.ones(size)
    if objective.free is not None:  # What damps an intercept for the solver is no prior.
        ridges[objective.free] = 0
    is_plain = space.n_outputs == 1 and loss.errors is not Errors.SANDWICH
    design = gram(_information if is_plain else _costs)
    if space.n_outputs == 1:
        hessian = (design if is_plain else gram(_information)) + np.diag(ridges)
    else:
        hessian = np.array([point.hessian_times(unit) for unit in np.eye(size)]).reshape(size, size)

    scale = np.where(hessian.diagonal() > 0, hessian.diagonal(), 1) ** -0.5
    values, vectors = np.linalg.eigh(hessian * scale * scale[:, None])
    known = values > _SINGULAR * values.max(initial=0)
    root = (vectors[:, known] / np.sqrt(values[known])).T * scale
    loose = vectors[:, ~known].T * scale

    if loss.errors is Errors.SANDWICH:
        if space.n_outputs > 1:
            raise InputError("this loss has standard errors only for one target or two classes.")
        values, vectors = np.linalg.eigh(root @ gram(_squared_slopes) @ root.T)
        root = (vectors * np.sqrt(cost * values.clip(min=0))).T @ root
    elif loss.errors is Errors.DISPERSED:
        pearson, costs = objective.partitions.sum(_pearson_and_costs, loss, point.state)[1]
        freedom = costs / cost - np.count_nonzero(known)
        root *= math.sqrt(pearson / freedom) if freedom > 0 else 0.0
        loose = loose if freedom > 0 else np.diag(scale)
    else:
        root *= math.sqrt(cost)

    shape = size // space.n_outputs, space.n_outputs
    root, loose = root.reshape(len(root), *shape), loose.reshape(len(loose), *shape)
    if loss.classes > 1:  # The errors are those of weights that sum to zero over the classes.
        for rows in root, loose:
            rows -= (ridges == 0).reshape(shape) * rows.mean(axis=2, keepdims=True)
    return _Covariance(root, loose, scale.reshape(shape)), design


def _estimable(gram: Array, priority: list[int]) -> tuple[list[int], Array]:
    """Return the columns that those before them leave undetermined, and the way to their weights.

    The combinations turn any weights into those on the kept columns that give the same scores.
    This is Cholesky's factorisation, which skips a column whose pivot vanishes.
    """
    factor = np.zeros_like(gram)
    kept: list[int] = []
    for column in priority:
        done = factor[: len(kept)]
        row = gram[column] - done[:, column] @ done
        if row[column] > _ALIASED * gram[column, column]:
            factor[len(kept)] = row / math.sqrt(row[column])
            kept.append(column)
    factor = factor[: len(kept)]
    combinations = np.linalg.solve(np.triu(factor[:, kept]), factor)
    combinations[:, kept] = np.eye(len(kept))
    return kept, combinations


def _gram(
    partition: Partition,
    loss: Loss,
    state: RowCache[RowState],
    row_weights: Callable[[Partition, Loss, RowState], Array],
) -> Sum:
    """Return X.T @ diag(weights) @ X, with each column once."""
    n_outputs = partition.n_outputs
    roots, width = (
        np.sqrt(row_weights(partition, loss, state.on(partition))),
        partition.width // n_outputs,
    )
    gram, height = np.zeros((width, width)), max(256, _ENTRIES_AT_ONCE // max(1, width))
    for outputs, matrix in partition.blocks:
        for start in range(0, matrix.rows, height):
            rows = np.arange(start, min(start + height, matrix.rows))
            scaled = matrix.take(rows, np.float64)  # type: ignore[attr-defined]
            scaled *= roots[outputs.start // n_outputs + rows, None]
            gram += scaled.T @ scaled
    return Sum(scalars=gram)


def _costs(partition: Partition, loss: Loss, state: RowState) -> Array:
    return partition.costs.reshape(-1, partition.n_outputs).sum(axis=1)


def _information(partition: Partition, loss: Loss, state: RowState) -> Array:
    """Return each row's expected curvature. It is linear in the target, so put the mean there."""
    if loss.link != "log" or loss.errors is Errors.SANDWICH:
        return state.curvatures
    slopes, curvatures = np.empty((2, state.margins.size))
    loss.derivatives(state.margins, np.exp(state.margins), partition.costs, slopes, curvatures)
    return curvatures


def _squared_slopes(partition: Partition, loss: Loss, state: RowState) -> Array:
    """Divide by the costs once, since a row of weight two counts as two rows."""
    return np.square(state.slopes) / partition.costs.clip(1e-300)


def _pearson_and_costs(partition: Partition, loss: Loss, cache: RowCache[RowState]) -> Sum:
    state = cache.on(partition)
    pearson = np.square(state.slopes) / _information(partition, loss, state).clip(1e-300)
    return Sum(scalars=np.array([pearson.sum(), partition.costs.sum()]))
