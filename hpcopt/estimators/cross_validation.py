"""This estimator is logistic regression that chooses its own C."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from sklearn.metrics import get_scorer

from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.estimators.base import require_number, warn_if_short
from hpcopt.estimators.documentation import LINEAR, documented
from hpcopt.estimators.linear import Logistic, LogisticRegression
from hpcopt.estimators.splits import split_rows, training_weights
from hpcopt.linear.cross_validation import follow_path
from hpcopt.linear.model import LinearModel
from hpcopt.parallel.threads import Workers
from hpcopt.supervised.scaling import Scaling

Array = np.ndarray


@documented(
    "classes_",
    *LINEAR,
    Cs="int or list of float: The values of C to try, or how many from 1e-4 to 1e4.",
    l1_ratios="list of float: The L1 ratios to try. None means 0 alone.",
    refit="bool: Whether to refit on all rows. Otherwise the folds' best models are averaged.",
    use_legacy_attributes="bool: Whether to shape the attributes as scikit-learn 1.9 does.",
    C_="float: The chosen C.",
    l1_ratio_="float: The chosen L1 ratio.",
    Cs_="ndarray: The values of C that were tried.",
    l1_ratios_="ndarray: The L1 ratios that were tried.",
    scores_="ndarray: The held-out scores, by fold, L1 ratio and C.",
    coefs_paths_="ndarray: The weights and the intercept, in the same order.",
)
class LogisticRegressionCV(Logistic):
    """This is `LogisticRegression` with C chosen by cross-validation. The folds share each pass.

    Examples
    --------
    >>> from hpcopt import LogisticRegressionCV
    >>> X, y = [[k] for k in range(20)], [0] * 10 + [1] * 10
    >>> LogisticRegressionCV(Cs=[1e-3, 1], scoring="neg_log_loss").fit(X, y).C_
    1.0
    """

    C_: Any
    l1_ratio_: Any

    def __init__(
        self,
        *,
        Cs: Any = 10,
        l1_ratios: Any = None,
        cv: Any = None,
        scoring: Any = None,
        refit: bool = True,
        penalty: str = "elasticnet",
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        standardize: bool = False,
        bounds: Any = None,
        solver: str = "auto",
        gap: float | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        dual: bool = False,
        use_legacy_attributes: bool = False,
        random_state: Any = None,
        verbose: int = 0,
        n_jobs: int | None = None,
        comm: Any = None,
        prepare: Any = False,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> LogisticRegressionCV:
        """Search and fit. With `comm`, each rank splits its own rows, and scores are averaged."""
        many = isinstance(self.Cs, numbers.Integral)
        cs = np.logspace(-4, 4, int(require_number("Cs", self.Cs, True))) if many else self.Cs
        self.Cs_ = np.array([require_number("each of Cs", c, True) for c in cs])
        self.l1_ratios_ = np.array([0.0] if self.l1_ratios is None else self.l1_ratios)
        with self._workers() as workers:
            X, y, weights = self._checked(workers, X, y, sample_weight)
            places, splits = (
                self._encoded(workers, y),
                split_rows(workers, self.cv, X, y, stratify=True),
            )
            models = self._follow_paths(workers, X, y, places, weights, splits)
            shape = self.scores_.shape[1:]
            if self.refit:
                ratio, c = np.unravel_index(self.scores_.sum(axis=0).argmax(), shape)
                self.C_, self.l1_ratio_ = float(self.Cs_[c]), float(self.l1_ratios_[ratio])
                iterations, problem = self.n_iter_, self._logistic(self.C_, self.l1_ratio_)
                self._solve(
                    workers,
                    MpiBackend(workers).load_arrays(X, places, weights),
                    problem,
                    init=models[0, ratio, c],
                )
                self.n_iter_ = iterations
            else:  # The mean of each fold's best.
                ratio, c = np.unravel_index(
                    self.scores_.reshape(len(splits), -1).argmax(axis=1), shape
                )
                self.C_ = float(self.Cs_[c].mean())
                self.l1_ratio_ = float(self.l1_ratios_[ratio].mean())
                best = models[np.arange(len(splits)), ratio, c]
                self.coef_ = np.mean([model.coef_ for model in best], axis=0)
                self.intercept_ = np.mean([model.intercepts for model in best], axis=0)
                self._kind = best[0]
        if self.use_legacy_attributes:
            self._reshape_by_class()
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the score that `scoring` names, which is the accuracy by default."""
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        return get_scorer(self.scoring or "accuracy")(self, X, y, **weights)

    def _follow_paths(
        self, workers: Workers, X: Any, y: Array, places: Array, weights: Array | None, splits: list
    ) -> Array:
        """Return the models by fold, L1 ratio and C, and set the attributes of that shape."""
        shape = len(splits), self.l1_ratios_.size, self.Cs_.size
        trained = training_weights(splits, len(y), weights)
        scaling = (
            Scaling(MpiBackend(workers).load_arrays(X, places, weights))
            if self.standardize
            else None
        )
        models = np.empty(shape, object)
        self.n_iter_ = np.zeros(shape, int)
        order = np.argsort(self.Cs_)
        for r, ratio in enumerate(self.l1_ratios_.tolist()):
            path = follow_path(
                MpiBackend(workers).load_arrays(X, places, trained),
                self._logistic(1.0, ratio),
                self._solver_options(),
                self._rules(),
                self.Cs_[order].tolist(),
                scaling,
            )
            for c, stage in zip(order, path, strict=True):
                warn_if_short(stage.reason)
                models[:, r, c], self.n_iter_[:, r, c] = stage.models, stage.iterations
        scores = np.zeros(shape)
        for fold, (_, some) in enumerate(splits):  # Only one fold's rows are copied at a time.
            held = X[some], y[some], None if weights is None else weights[some]
            for place, model in np.ndenumerate(models[fold]):
                scores[fold][place] = self._summed_score(model, held)
        sizes = workers.comm.sum(np.array([len(y[some]) for _, some in splits], np.float64))
        self.scores_: Any = workers.comm.sum(scores) / sizes[:, None, None]
        paths = [
            np.column_stack([model.coef_, model.intercepts]) if self.fit_intercept else model.coef_
            for model in models.flat
        ]
        self.coefs_paths_: Any = np.reshape(paths, (*shape, *paths[0].shape))
        return models

    def _summed_score(self, model: LinearModel, held: tuple[Any, Array, Array | None]) -> float:
        X, y, weights = held
        if len(y) == 0:
            return 0.0
        fold = LogisticRegression()
        fold.classes_, fold.coef_, fold.intercept_ = self.classes_, model.coef_, model.intercepts
        fold._kind = model
        extra = {} if weights is None else {"sample_weight": weights}
        return len(y) * get_scorer(self.scoring or "accuracy")(fold, X, y, **extra)

    def _reshape_by_class(self) -> None:
        """Give the attributes the shapes that they had in scikit-learn before version 1.10."""

        def moved(array: Array) -> Array:
            return array[:, 0] if self.l1_ratios is None else array.swapaxes(1, 2)

        classes = self.classes_[-len(self.coef_) :]
        self.C_, self.l1_ratio_ = (np.full(len(classes), x) for x in (self.C_, self.l1_ratio_))
        self.scores_ = dict.fromkeys(classes, moved(self.scores_))
        self.coefs_paths_ = {c: moved(self.coefs_paths_[..., k, :]) for k, c in enumerate(classes)}
        self.n_iter_ = moved(self.n_iter_)[None]
