"""This peer is scikit-learn, with its estimator for each of hpcopt's losses."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import numpy as np

from hpcopt.comparison.peers.base import Fit, Peer, iterations_at, refuse_if
from hpcopt.comparison.subjects import RatingsTable, Table

Array = np.ndarray
_MOST_ITERATIONS = 10**5
_MOST_CHOLESKY_FEATURES = 8192


def _prepare(table: Table, cores: int, stack: ExitStack) -> Fit:
    refuse_if(isinstance(table, RatingsTable), "factorisation")
    if table.hidden:
        return _perceptron(table)
    if table.power is not None:
        return _generalised(table, "lbfgs")
    refuse_if(table.offsets is not None and table.problem.classifies, "offset")
    targets = table.y if table.offsets is None else table.y - table.offsets
    return _fit_of(_estimator(table), table.x, targets, table.weights)


def _prepare_cholesky(table: Table, cores: int, stack: ExitStack) -> Fit:
    """Prepare Newton's method with a factorised Hessian, which wins where columns are few."""
    refuse_if(isinstance(table, RatingsTable) or table.hidden, "such model")
    refuse_if(table.ids.size * table.label_map.outputs > _MOST_CHOLESKY_FEATURES, "room")
    if table.power is not None:
        return _generalised(table, "newton-cholesky")
    is_plain = table.offsets is None and not table.problem.l1_ratio
    refuse_if(table.problem.loss != "logistic" or not is_plain, "such solver")
    estimator = _estimator(table).set_params(solver="newton-cholesky")
    return _fit_of(estimator, table.x, table.y, table.weights)


def _estimator(table: Table) -> Any:
    """Return the estimator for a loss that has no log link."""
    from sklearn import linear_model, svm

    problem, ratio = table.problem, table.problem.l1_ratio
    common = {"fit_intercept": problem.intercept, "max_iter": _MOST_ITERATIONS}
    if problem.loss == "logistic":
        refuse_if(table.is_one_against_rest, "one against the rest")
        if not ratio:
            return linear_model.LogisticRegression(C=table.c, solver="newton-cg", **common)
        model = linear_model.LogisticRegression(C=table.c, solver="saga", l1_ratio=ratio, **common)
        # Before version 1.8, the ratio counts only with this penalty.
        is_old = model.get_params().get("penalty") == "l2"
        return model.set_params(penalty="elasticnet") if is_old else model
    if problem.loss == "squared" and ratio:
        return linear_model.ElasticNet(table.lambda_ / 2, l1_ratio=ratio, **common)
    if problem.loss == "squared":
        return linear_model.Ridge(1 / (2 * table.c), **common)
    refuse_if(problem.loss == "huber", "Huber loss of a fixed scale")
    refuse_if(problem.intercept, "free intercept")
    loss = problem.loss.replace("-", "_")
    if loss in ("epsilon_insensitive", "squared_epsilon_insensitive"):
        refuse_if(ratio, "L1 penalty")
        return svm.LinearSVR(C=table.c, epsilon=table.parameter, loss=loss, **common)
    refuse_if(loss not in ("hinge", "squared_hinge"), "such loss")
    refuse_if(0 < ratio < 1, "elastic net")
    return svm.LinearSVC("l1" if ratio else "l2", loss, C=table.c, **common)


def _generalised(table: Table, solver: str) -> Fit:
    """Prepare a log link. An offset is the same as scaling a row's target and its weight."""
    from sklearn.linear_model import GammaRegressor, PoissonRegressor, TweedieRegressor

    refuse_if(table.problem.l1_ratio, "L1 penalty with this loss")
    assert table.power is not None
    exposures = 1.0 if table.offsets is None else np.exp(table.offsets)
    weights = table.weights * exposures ** (2 - table.power)
    own_kind = {1.0: PoissonRegressor, 2.0: GammaRegressor}.get(table.power)
    model = own_kind() if own_kind else TweedieRegressor(power=table.power, link="log")
    model.set_params(
        alpha=1 / (table.c * weights.sum()),
        fit_intercept=table.problem.intercept,
        solver=solver,
        max_iter=_MOST_ITERATIONS,
    )
    return _fit_of(model, table.x, table.y / exposures, weights)


def _fit_of(model: Any, x: Any, y: Array, weights: Array) -> Fit:
    def fit(effort: float) -> tuple[Array, Array]:
        model.set_params(tol=1e-2 / 6**effort).fit(x, y, weights)
        coefficients = np.atleast_2d(model.coef_)
        return coefficients, np.broadcast_to(model.intercept_, len(coefficients))

    return fit


def _perceptron(table: Table) -> Fit:
    from sklearn.neural_network import MLPClassifier, MLPRegressor

    refuse_if((table.weights != 1).any(), "row weights")
    kind, halving = (MLPClassifier, 1) if table.label_map.classes else (MLPRegressor, 2)
    terms = {"solver": "lbfgs", "alpha": 1 / (halving * table.c), "tol": 0, "max_fun": 10**6}
    model = kind(table.hidden, "tanh", random_state=0, **terms)

    def fit(effort: float) -> Any:
        model.set_params(max_iter=iterations_at(effort)).fit(table.x, table.y)
        return list(zip(model.coefs_, model.intercepts_, strict=True))

    return fit


PEER = Peer(lambda: True, _prepare, other_solvers=(_prepare_cholesky,))
