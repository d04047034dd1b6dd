"""Each of these linear estimators minimises the same function as its namesake in scikit-learn."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import assert_all_finite, check_is_fitted

from hpcopt.backends.interface import Dataset
from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.errors import InputError
from hpcopt.estimators.base import Estimator, require_number, warn_if_short
from hpcopt.estimators.coefficients import CoefficientTableMixin, wants_errors
from hpcopt.estimators.documentation import LINEAR, documented
from hpcopt.linear.fit import fit_linear
from hpcopt.linear.model import LinearModel
from hpcopt.linear.problem import LinearProblem
from hpcopt.parallel.threads import Workers
from hpcopt.supervised.label_map import LabelMap

Array = np.ndarray


class LinearEstimator(Estimator):
    """A linear estimator predicts from `coef_` and `intercept_`, which a program may change."""

    standard_errors: bool | str = False  # for estimators, and old pickles, without the parameter
    _with_errors: LinearModel | None = None  # the fitted model, if it has standard errors

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model for `hpcopt predict` and `load_model`. X's first column is feature 1."""
        check_is_fitted(self)
        model, fitted = self._model(), self._with_errors
        if fitted and all(
            np.array_equal(getattr(fitted, name), getattr(model, name))
            for name in ("coef_", "intercept_")
        ):
            model = fitted
        self._as_saved(model, path).save(path)

    def _model(self) -> LinearModel:
        """Return the model that `coef_` and `intercept_` now stand for."""
        weights = np.atleast_2d(self.coef_)
        used = np.flatnonzero(weights.any(axis=0))
        intercepts = np.broadcast_to(self.intercept_, len(weights)).astype(np.float64)
        ids = (used + 1).astype(np.uint32)
        return replace(self._kind, ids=ids, weights=weights[:, used], intercepts=intercepts)

    def _scores(self, X: Any) -> Array:
        scores = self._rows(X) @ np.transpose(self.coef_) + self.intercept_
        return scores.ravel() if scores.ndim == 2 and scores.shape[1] == 1 else scores

    def _loaded(
        self, workers: Workers, X: Any, y: Any, sample_weight: Any, **rules: Any
    ) -> tuple[Dataset, Array]:
        """Return the validated rows as a data set, and y. See `_checked` for the `rules`."""
        # Loading checks the values on all threads, so scikit-learn need only word the error.
        rules["ensure_all_finite"] = workers.comm.size > 1
        X, y, weights = self._checked(workers, X, y, sample_weight, **rules)
        labels = np.asarray(y, np.float64) if rules.get("y_numeric") else self._encoded(workers, y)
        try:
            return MpiBackend(workers).load_arrays(X, labels, weights), y
        except InputError:
            assert_all_finite(X, estimator_name=type(self).__name__, input_name="X")
            raise

    def _problem(self, loss: str, **terms: Any) -> LinearProblem:
        """Return the problem with these terms and the estimator's bounds, intercept and scaling."""
        if self.bounds is not None:
            sides = zip(("lower", "upper"), self.bounds, (-np.inf, np.inf), strict=True)
            for side, bound, default in sides:
                terms[side] = np.asarray(default if bound is None else bound, np.float64)
                if terms[side].shape not in ((), (self.n_features_in_,)):
                    raise InputError("a bound must be None, a number, or one for each feature.")
            if not np.all(terms["lower"] <= terms["upper"]):
                raise InputError("each lower bound must be at most its upper bound.")
        terms.setdefault("intercept", bool(self.fit_intercept))
        return LinearProblem(loss, standardize=bool(self.standardize), **terms)

    def _penalised_intercept(self) -> dict[str, Any]:
        bias = require_number("intercept_scaling", self.intercept_scaling, self.fit_intercept)
        return {"intercept": False, "bias": bias if self.fit_intercept else None}

    def _solve(
        self,
        workers: Workers,
        data: Dataset,
        problem: LinearProblem,
        label_map: LabelMap | None = None,
        init: LinearModel | None = None,
    ) -> None:
        """Fit the problem, and set the fitted attributes."""
        if getattr(self, "warm_start", False) and hasattr(self, "coef_"):
            init = self._model()
        options, context = self._solver_options(), self._context(workers, init)
        data.encoding = self._encoding  # It names the reference levels.
        label_map = label_map or LabelMap.of(problem, data)
        has_errors = wants_errors(self.standard_errors, problem, data, label_map)
        fit = fit_linear(
            data,
            problem,
            options,
            self._rules(),
            context,
            label_map=label_map,
            standard_errors=has_errors,
        )
        model, progress = fit.model, fit.progress
        self.coef_, self.intercept_ = model.coef_, model.intercepts
        self._with_errors = model if has_errors else None
        self._kind = model.without_weights()
        self.n_iter_: Any = np.array([max(1, progress.iteration)])
        self.objective_, self.gap_bound_ = progress.objective, progress.gap_bound
        warn_if_short(fit.reason)

    def _as_one_output(self) -> None:
        """Give the attributes the shapes that scikit-learn's regressors of one target have."""
        self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        self.n_iter_ = int(self.n_iter_[0])


class LinearClassifier(ClassifierMixin, LinearEstimator):
    """A linear classifier predicts the class with the highest score."""

    def decision_function(self, X: Any) -> Array:
        """Return the score of each row or, with more than two classes, one for each class."""
        return self._scores(X)

    def predict(self, X: Any) -> Array:
        """Return the label of each row."""
        scores = self.decision_function(X)
        return self.classes_[self._kind.choices(scores)]

    def _class_weights(self) -> dict[str, Any]:
        if self.class_weight is None or self.class_weight == "balanced":
            return {"balanced": self.class_weight is not None}
        if not isinstance(self.class_weight, dict):
            raise InputError(
                f"class_weight must be None, 'balanced' or a dict, not {self.class_weight!r}."
            )
        classes = self.classes_.tolist()
        if set(self.class_weight) - set(classes) and set(classes) - set(self.class_weight):
            raise InputError(f"class_weight names a class that is not among {classes}.")
        weights = [require_number("a class weight", self.class_weight.get(c, 1)) for c in classes]
        return {"class_weights": {float(place): weight for place, weight in enumerate(weights)}}


class Logistic(LinearClassifier):
    """This is what logistic regression has, with and without the search for C."""

    def predict_proba(self, X: Any) -> Array:
        """Return the probabilities, with one column for each of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict_log_proba(self, X: Any) -> Array:
        """Return the logarithms of `predict_proba`."""
        scores = self.decision_function(X)
        return self._kind.log_probabilities(scores)

    def _logistic(self, c: float, l1_ratio: float | None) -> LinearProblem:
        if self.penalty not in ("l1", "l2", "elasticnet", None):
            raise InputError(
                f"penalty must be 'l1', 'l2', 'elasticnet' or None, not {self.penalty!r}."
            )
        l1_ratio = {"l1": 1.0, "l2": 0.0}.get(self.penalty or "l2", l1_ratio or 0.0)
        terms = self._class_weights() | {"l1_ratio": require_number("l1_ratio", l1_ratio, most=1)}
        if self.solver == "liblinear":
            terms |= self._penalised_intercept() | {"multiclass": "ovr"}
        if self.penalty is None or require_number("C", c, above_zero=True) == np.inf:
            return self._problem("logistic", lambda_=0.0, **terms | {"l1_ratio": 0.0})
        return self._problem("logistic", c=float(c), **terms)


@documented("classes_", *LINEAR)
class LogisticRegression(CoefficientTableMixin, Logistic):
    """Logistic regression predicts the probability of each class, by a softmax if there are many.

    It minimises the penalty plus C times the summed log loss, as scikit-learn's does.

    Examples
    --------
    >>> from hpcopt import LogisticRegression
    >>> model = LogisticRegression(C=10).fit([[0], [1], [2], [3]], ["no", "no", "yes", "yes"])
    >>> model.predict([[0.5], [2.5]]).tolist()
    ['no', 'yes']
    """

    def __init__(
        self,
        penalty: str | None = "elasticnet",
        *,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        standardize: bool = False,
        standard_errors: bool | str = "auto",
        bounds: Any = None,
        solver: str = "auto",
        gap: float | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        dual: bool = False,
        random_state: Any = None,
        verbose: int = 0,
        n_jobs: int | None = None,
        comm: Any = None,
        prepare: Any = False,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> LogisticRegression:
        """Fit the model. With `comm`, each rank passes its own rows, and all get one model."""
        with self._workers() as workers:
            data, _ = self._loaded(workers, X, y, sample_weight)
            self._solve(workers, data, self._logistic(self.C, self.l1_ratio))
        return self


@documented(
    "classes_",
    *LINEAR,
    penalty="{'l2', 'l1'}: The norm of the penalty.",
    loss="{'squared_hinge', 'hinge'}: What a row inside the margin costs.",
    multi_class="{'ovr'}: Each class is fitted against the rest.",
)
class LinearSVC(LinearClassifier):
    """A linear support vector machine separates classes. Its intercept is penalised too.

    Examples
    --------
    >>> from hpcopt import LinearSVC
    >>> LinearSVC().fit([[-2], [-1], [1], [2]], [0, 0, 1, 1]).predict([[3]]).tolist()
    [1]
    """

    def __init__(
        self,
        penalty: str = "l2",
        loss: str = "squared_hinge",
        *,
        C: float = 1.0,
        multi_class: str = "ovr",
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        standardize: bool = False,
        bounds: Any = None,
        solver: str = "auto",
        gap: float | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        dual: bool | str = "auto",
        random_state: Any = None,
        verbose: int = 0,
        n_jobs: int | None = None,
        comm: Any = None,
        prepare: Any = False,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> LinearSVC:
        """Fit the model. With `comm`, each rank passes its own rows, and all get one model."""
        choices = {
            "penalty": ("l2", "l1"),
            "loss": ("squared_hinge", "hinge"),
            "multi_class": ("ovr",),
        }
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise InputError(
                    f"{name} must be {' or '.join(allowed)}, not {getattr(self, name)!r}."
                )
        with self._workers() as workers:
            data, _ = self._loaded(workers, X, y, sample_weight)
            problem = self._problem(
                self.loss.replace("_", "-"),
                c=require_number("C", self.C, above_zero=True),
                l1_ratio=float(self.penalty == "l1"),
                **self._class_weights() | self._penalised_intercept(),
            )
            self._solve(workers, data, problem)
        self.n_iter_ = int(self.n_iter_[0])
        return self


@documented(*LINEAR, alpha="float or array: The weight of the penalty, or one for each target.")
class Ridge(CoefficientTableMixin, MultiOutputMixin, RegressorMixin, LinearEstimator):
    """Ridge regression minimises the summed squared errors plus alpha |w|^2.

    Examples
    --------
    >>> from hpcopt import Ridge
    >>> Ridge(alpha=0).fit([[0], [1], [2]], [1, 3, 5]).predict([[3]]).round(6).tolist()
    [7.0]
    """

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        standardize: bool = False,
        standard_errors: bool | str = "auto",
        bounds: Any = None,
        solver: str = "auto",
        gap: float | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        copy_X: bool = True,
        random_state: Any = None,
        verbose: int = 0,
        n_jobs: int | None = None,
        comm: Any = None,
        prepare: Any = False,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Ridge:
        """Fit the model. With `comm`, each rank passes its own rows, and all get one model."""
        with self._workers() as workers:
            data, y = self._loaded(workers, X, y, sample_weight, y_numeric=True, multi_output=True)
            alphas = np.array([require_number("alpha", a) for a in np.ravel(self.alpha).tolist()])
            problem = self._problem("squared", lambda_=None if alphas.any() else 0.0)
            if self.positive:
                problem = replace(problem, lower=np.maximum(problem.lower, 0))
            label_map = LabelMap.of(problem, data)
            if alphas.size not in (1, label_map.outputs) or alphas.any() != alphas.all():
                raise InputError("alpha must be a number, or one above 0 for each target.")
            if alphas.any():
                problem = replace(problem, c=0.5 / float(alphas[0]))
                label_map = replace(label_map, cost=0.5 / alphas)
            self._solve(workers, data, problem, label_map)
        if label_map.outputs == 1:
            self.coef_ = self.coef_[0]
            self.intercept_ = self.intercept_ if y.ndim == 2 else self.intercept_[0]
        return self

    def predict(self, X: Any) -> Array:
        """Return the predicted value of each row."""
        return self._scores(X)
