"""Standard errors of a narrow model's weights, from the inverse of the objective's Hessian."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpcopt.errors import InputError
from hpcopt.linear.features import FeatureMap
from hpcopt.linear.model import LinearModel
from hpcopt.linear.objective.smooth import LinearPoint
from hpcopt.linear.objective.tasks import RowState
from hpcopt.linear.problem import LinearProblem
from hpcopt.matrices.partition import Partition
from hpcopt.optimize.protocols import Point
from hpcopt.parallel.space import Space
from hpcopt.parallel.tasks import RowCache, Sum

MOST_WEIGHTS = 4096  # Each takes a pass over the data.
_SINGULAR = 1e-13


def check_has_likelihood(problem: LinearProblem) -> None:
    if problem.loss not in ("logistic", "squared") or problem.is_nonsmooth:
        raise InputError(
            "standard errors need the logistic or the squared loss, without L1 or bounds."
        )


def require_few_weights(space: Space, source: str) -> None:
    """Refuse, before the solve, a model that is too wide for its Hessian to be inverted."""
    if space.width > MOST_WEIGHTS:
        raise InputError(
            f"{source}: gives {space.width:,} weights, and standard errors are for at "
            f"most {MOST_WEIGHTS:,}."
        )


def with_standard_errors(model: LinearModel, features: FeatureMap, point: Point) -> LinearModel:
    """The penalty counts as a Gaussian prior. Without one, these are the classical errors."""
    assert isinstance(point, LinearPoint)
    objective, space = point.objective, point.objective.space
    size = space.size
    hessian = np.array([point.hessian_times(unit) for unit in np.eye(size)]).reshape(size, size)
    scale = np.where(hessian.diagonal() > 0, hessian.diagonal(), 1) ** -0.5
    values, vectors = np.linalg.eigh(hessian * scale * scale[:, None])
    known = values > _SINGULAR * values.max(initial=0)
    spreads, loose = (vectors * scale[:, None]).T, vectors[:, ~known].T * scale
    if model.is_softmax:  # The errors are those of weights that sum to zero over the classes.
        unpenalised = (objective.ridges() * np.ones(size) == 0).reshape(-1, space.n_outputs)
        spreads, loose = (_centred(rows, unpenalised) for rows in (spreads, loose))
    variances = (1 / values[known]) @ np.square(spreads[known])
    variances[np.square(loose / scale).sum(axis=0) > 1e-8] = np.inf

    cost = float(np.ravel(features.label_map.cost)[0])
    if model.loss == "squared":
        loss, total = objective.partitions.sum(_loss_and_cost, point.state)[1]
        freedom = total / cost - np.count_nonzero(known)
        cost = 2 * loss / freedom if freedom > 0 else np.inf
    return replace(
        model, standard_errors=features.to_tables(space, np.sqrt(cost * variances))[1][0]
    )


def _centred(vectors: np.ndarray, where: np.ndarray) -> np.ndarray:
    tables = vectors.reshape(len(vectors), *where.shape)
    return (tables - where * tables.mean(axis=2, keepdims=True)).reshape(vectors.shape)


def _loss_and_cost(partition: Partition, state: RowCache[RowState]) -> Sum:
    return Sum(scalars=np.array([state.on(partition).loss, partition.costs.sum()]))
