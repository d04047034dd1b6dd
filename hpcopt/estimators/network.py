"""Multilayer perceptrons. Each minimises the same function as its namesake in scikit-learn."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.errors import InputError
from hpcopt.estimators.base import Estimator, require_number, warn_if_short
from hpcopt.networks.fit import fit_network
from hpcopt.networks.model import NetworkModel
from hpcopt.networks.problem import NetworkProblem, check_network
from hpcopt.parallel.threads import Workers
from hpcopt.supervised.label_map import LabelMap

Array = np.ndarray
_ACTIVATIONS = {"tanh": "tanh", "logistic": "sigmoid", "sigmoid": "sigmoid"}


class Perceptron(Estimator):
    def __init__(
        self,
        hidden_layer_sizes: Any = (100,),
        activation: str = "tanh",
        *,
        alpha: float = 1e-4,
        standardize: bool = False,
        solver: str = "auto",
        line_search: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        random_state: Any = None,
        verbose: int = 0,
        n_jobs: int | None = None,
        comm: Any = None,
    ) -> None:
        self._keep(locals())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model for `hpcopt predict` and `load_model`. X's first column is feature 1."""
        check_is_fitted(self)
        replace(self._model, labels=self._labels()).save(path)

    def _solve(self, workers: Workers, X: Any, y: Array, weights: Array | None, loss: str) -> None:
        sizes = np.ravel(self.hidden_layer_sizes).tolist()
        hidden = tuple(int(require_number("a layer's size", size, True)) for size in sizes)
        if (
            not hidden
            or self.activation not in _ACTIVATIONS
            or self.line_search not in ("auto", "pels", "wolfe")
        ):
            raise InputError(
                "there must be a hidden layer, activation must be 'tanh' or 'logistic', and "
                "line_search 'auto', 'pels' or 'wolfe'."
            )
        data = MpiBackend(workers).load_arrays(X, y, weights)
        options = replace(self._solver_options(), line_search=self.line_search)
        problem = NetworkProblem(
            loss,
            lambda_=0.0,
            standardize=bool(self.standardize),
            hidden=hidden,
            activation=_ACTIVATIONS[self.activation],
        )
        check_network(problem, options)
        label_map = LabelMap.of(problem, data)
        mean = float(np.ravel(label_map.cost)[0])
        problem = replace(problem, lambda_=require_number("alpha", self.alpha) * mean)
        if loss == "squared":
            # Its namesake halves the errors, and takes their mean over the targets.
            label_map = replace(label_map, cost=mean / (2 * label_map.outputs))
        init = getattr(self, "_model", None) if self.warm_start else None
        context = self._context(workers, init)
        fit = fit_network(data, problem, options, self._rules(), context, label_map=label_map)
        self._model: NetworkModel = fit.model
        self.coefs_, self.intercepts_ = fit.model.coefs_, fit.model.intercepts_
        self.loss_, self.n_iter_ = fit.progress.objective, fit.progress.iteration
        warn_if_short(fit.reason)

    def _scores(self, X: Any) -> Array:
        rows = self._rows(X)
        return self._model.decision_function(rows)


class MLPClassifier(ClassifierMixin, Perceptron):
    """A neural network with a softmax output and the cross-entropy.

    >>> X, y = [[0, 0], [0, 1], [1, 0], [1, 1]], [0, 1, 1, 0]
    >>> MLPClassifier((8,)).fit(X, y).predict(X).tolist()
    [0, 1, 1, 0]
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> MLPClassifier:
        """With `comm`, each rank passes its own rows, and all get the same model."""
        with self._workers() as workers:
            X, y, weights = self._checked(workers, X, y, sample_weight)
            self._solve(workers, X, self._encoded(workers, y), weights, "logistic")
        return self

    def predict(self, X: Any) -> Array:
        scores = self._scores(X)
        return self.classes_[self._model.choices(scores)]

    def predict_proba(self, X: Any) -> Array:
        """One column for each of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict_log_proba(self, X: Any) -> Array:
        scores = self._scores(X)
        return self._model.log_probabilities(scores)


class MLPRegressor(MultiOutputMixin, RegressorMixin, Perceptron):
    """A neural network with a linear output and the squared error, for one target or several.

    >>> X = np.linspace(-1, 1, 50)[:, None]
    >>> MLPRegressor((8,)).fit(X, X[:, 0] ** 2).predict([[0.5]]).round(2).tolist()
    [0.25]
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> MLPRegressor:
        """With `comm`, each rank passes its own rows, and all get the same model."""
        with self._workers() as workers:
            X, y, weights = self._checked(
                workers, X, y, sample_weight, y_numeric=True, multi_output=True
            )
            self._solve(workers, X, y.astype(np.float64), weights, "squared")
        return self

    def predict(self, X: Any) -> Array:
        return self._scores(X)
