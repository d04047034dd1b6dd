"""These multilayer perceptrons minimise the same functions as their namesakes in scikit-learn."""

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
from hpcopt.estimators.documentation import NETWORK, documented
from hpcopt.networks.fit import fit_network
from hpcopt.networks.model import NetworkModel
from hpcopt.networks.problem import NetworkProblem, check_network
from hpcopt.parallel.threads import Workers
from hpcopt.supervised.label_map import LabelMap

Array = np.ndarray
_ACTIVATIONS = {"tanh": "tanh", "logistic": "sigmoid", "sigmoid": "sigmoid"}


class Perceptron(Estimator):
    """A multilayer perceptron has the same parameters and solve, whether or not it classifies."""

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
        prepare: Any = False,
    ) -> None:
        self._keep(locals())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model for `hpcopt predict` and `load_model`. X's first column is feature 1."""
        check_is_fitted(self)
        self._as_saved(self._model, path).save(path)

    def _solve(self, workers: Workers, X: Any, y: Array, weights: Array | None, loss: str) -> None:
        """Fit the network to checked arrays, and set the fitted attributes."""
        sizes = np.ravel(self.hidden_layer_sizes).tolist()
        hidden = tuple(
            int(require_number("a layer's size", size, above_zero=True)) for size in sizes
        )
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
            lambda_=0.0,  # It is set below, once the total weight is known.
            standardize=bool(self.standardize),
            hidden=hidden,
            activation=_ACTIVATIONS[self.activation],
        )
        check_network(problem, options)
        label_map = LabelMap.of(problem, data)
        row_cost = float(np.ravel(label_map.cost)[0])  # 1 / the total weight
        problem = replace(problem, lambda_=require_number("alpha", self.alpha) * row_cost)
        if loss == "squared":
            # Its namesake halves the errors, and takes their mean over the targets.
            label_map = replace(label_map, cost=row_cost / (2 * label_map.outputs))
        init = getattr(self, "_model", None) if self.warm_start else None
        context = self._context(workers, init)
        fit = fit_network(data, problem, options, self._rules(), context, label_map=label_map)
        self._model: NetworkModel = fit.model
        self.coefs_, self.intercepts_ = fit.model.coefs_, fit.model.intercepts_
        self.loss_ = fit.progress.objective
        self.n_iter_ = fit.progress.iteration
        warn_if_short(fit.reason)

    def _scores(self, X: Any) -> Array:
        rows = self._rows(X)
        return self._model.decision_function(rows)


@documented("classes_", *NETWORK)
class MLPClassifier(ClassifierMixin, Perceptron):
    """This neural network classifies by a softmax, and minimises the cross-entropy.

    Examples
    --------
    >>> from hpcopt import MLPClassifier
    >>> X, y = [[0, 0], [0, 1], [1, 0], [1, 1]], [0, 1, 1, 0]
    >>> MLPClassifier((8,)).fit(X, y).predict(X).tolist()
    [0, 1, 1, 0]
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> MLPClassifier:
        """Fit the network. With `comm`, each rank passes its own rows, and all get one model."""
        with self._workers() as workers:
            X, y, weights = self._checked(workers, X, y, sample_weight)
            self._solve(workers, X, self._encoded(workers, y), weights, "logistic")
        return self

    def predict(self, X: Any) -> Array:
        """Return the label of each row."""
        scores = self._scores(X)
        return self.classes_[self._model.choices(scores)]

    def predict_proba(self, X: Any) -> Array:
        """Return a column of probabilities for each of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict_log_proba(self, X: Any) -> Array:
        """Return the logarithms of `predict_proba`."""
        scores = self._scores(X)
        return self._model.log_probabilities(scores)


@documented(*NETWORK)
class MLPRegressor(MultiOutputMixin, RegressorMixin, Perceptron):
    """This neural network predicts one target or several, and minimises the squared error.

    Examples
    --------
    >>> import numpy as np
    >>> from hpcopt import MLPRegressor
    >>> X = np.linspace(-1, 1, 50)[:, None]
    >>> MLPRegressor((8,)).fit(X, X[:, 0] ** 2).predict([[0.5]]).round(2).tolist()
    [0.25]
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> MLPRegressor:
        """Fit the network. With `comm`, each rank passes its own rows, and all get one model."""
        with self._workers() as workers:
            X, y, weights = self._checked(
                workers, X, y, sample_weight, y_numeric=True, multi_output=True
            )
            self._solve(workers, X, y.astype(np.float64), weights, "squared")
        return self

    def predict(self, X: Any) -> Array:
        """Return the predicted value of each row."""
        return self._scores(X)
