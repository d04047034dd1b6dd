"""Standard errors of a narrow model's weights, from the inverse of the objective's Hessian."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpcopt.data.partition import Partition
from hpcopt.errors import InputError
from hpcopt.fitting.problem import Problem
from hpcopt.fitting.setup import Setup
from hpcopt.models.linear import LinearModel
from hpcopt.objectives.linear import LinearPoint
from hpcopt.objectives.linear_tasks import RowState
from hpcopt.objectives.partitions import Memo, Sum
from hpcopt.objectives.protocols import Point

MOST_WEIGHTS = 4096  # Each takes a pass over the data.
_SINGULAR = 1e-13


def check_has_likelihood(problem: Problem) -> None:
    if problem.loss not in ("logistic", "squared") or problem.has_kinks:
        raise InputError(
            "standard errors need the logistic or the squared loss, without L1 or bounds."
        )


def require_standard_errors(setup: Setup) -> None:
    if setup.space.width > MOST_WEIGHTS:
        raise InputError(
            f"{setup.name}: gives {setup.space.width:,} weights, and standard errors are for at "
            f"most {MOST_WEIGHTS:,}."
        )


def with_standard_errors(model: LinearModel, setup: Setup, point: Point) -> LinearModel:
    """The penalty counts as a Gaussian prior. Without one, these are the classical errors."""
    assert isinstance(point, LinearPoint)
    objective, size = point.objective, setup.space.size
    hessian = np.array([point.hessian_times(unit) for unit in np.eye(size)]).reshape(size, size)
    scale = np.where(hessian.diagonal() > 0, hessian.diagonal(), 1) ** -0.5
    values, vectors = np.linalg.eigh(hessian * scale * scale[:, None])
    known = values > _SINGULAR * values.max(initial=0)
    spreads, loose = (vectors * scale[:, None]).T, vectors[:, ~known].T * scale
    if model.is_softmax:  # The errors are those of weights that sum to zero over the classes.
        unpenalised = (objective.ridges() * np.ones(size) == 0).reshape(-1, setup.space.depth)
        spreads, loose = (_centred(rows, unpenalised) for rows in (spreads, loose))
    variances = (1 / values[known]) @ np.square(spreads[known])
    variances[np.square(loose / scale).sum(axis=0) > 1e-8] = np.inf

    cost = float(np.ravel(setup.labelling.cost)[0])
    if model.loss == "squared":
        loss, total = objective.partitions.sum(_loss_and_cost, point.state)[1]
        freedom = total / cost - np.count_nonzero(known)
        cost = 2 * loss / freedom if freedom > 0 else np.inf
    return replace(model, standard_errors=setup.unscaled(np.sqrt(cost * variances))[1][0])


def _centred(vectors: np.ndarray, where: np.ndarray) -> np.ndarray:
    tables = vectors.reshape(len(vectors), *where.shape)
    return (tables - where * tables.mean(axis=2, keepdims=True)).reshape(vectors.shape)


def _loss_and_cost(partition: Partition, state: Memo[RowState]) -> Sum:
    return Sum(scalars=np.array([state.on(partition).loss, partition.costs.sum()]))
