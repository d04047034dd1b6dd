"""These regressors choose their own penalty by cross-validation."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import get_scorer

from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.errors import InputError
from hpcopt.estimators.base import require_number, warn_if_short
from hpcopt.estimators.design import Design
from hpcopt.estimators.documentation import LINEAR, documented
from hpcopt.estimators.regression import LinearRegressor
from hpcopt.estimators.splits import Split, split_rows, training_weights
from hpcopt.linear.cross_validation import follow_path
from hpcopt.linear.problem import LinearProblem
from hpcopt.parallel.threads import Workers
from hpcopt.supervised.label_map import LabelMap
from hpcopt.supervised.scaling import Scaling

Array = np.ndarray


class _Predicted(RegressorMixin, BaseEstimator):
    """This regressor predicts what it is given, so that a scorer can judge known predictions."""

    def predict(self, predictions: Array) -> Array:
        return predictions


class _PathRegressor(LinearRegressor):
    """This regressor scores each fold's held-out rows along a path of penalties."""

    def _path_scores(
        self,
        workers: Workers,
        rows: tuple[Any, Array, Array | None],
        splits: list[Split],
        problem: LinearProblem,
        strengths: Array,
        scorer: Callable[..., float],
    ) -> Array:
        """Return the score by strength and fold. It is the ranks' mean, by their rows' weights."""
        (X, y, weights), load = rows, MpiBackend(workers).load_arrays
        scaling = Scaling(load(X, y, weights)) if self.standardize else None
        data = load(X, y, training_weights(splits, len(y), weights))
        path = follow_path(
            data, problem, self._solver_options(), self._rules(), strengths.tolist(), scaling
        )
        held = [
            (X[some], y[some], None if weights is None else weights[some]) for _, some in splits
        ]
        sizes = np.array(
            [len(labels) if own is None else own.sum() for _, labels, own in held], float
        )
        scores = np.zeros((len(strengths), len(splits)))
        for place, stage in enumerate(path):
            warn_if_short(stage.reason)
            for fold in np.flatnonzero(sizes):
                model, (features, labels, own) = stage.models[fold], held[fold]
                predictions = (features @ model.coef_.T + model.intercepts).reshape(labels.shape)
                scores[place, fold] = _scored(scorer, predictions, labels, own)
        return workers.comm.sum(scores * sizes) / workers.comm.sum(sizes).clip(1e-300)


@documented(
    *LINEAR,
    l1_ratio="float or list of float: The L1 ratios to try.",
    alphas="int or list of float: The values of alpha to try, or how many.",
    eps="float: The smallest alpha over the largest, if `alphas` is a count.",
    alpha_="float: The chosen alpha.",
    l1_ratio_="float: The chosen L1 ratio.",
    alphas_="ndarray: The values of alpha that were tried.",
    mse_path_="ndarray: The held-out errors, by L1 ratio, alpha and fold.",
)
class ElasticNetCV(_PathRegressor):
    """This is `ElasticNet` with the alpha, and the l1_ratio, of the least held-out squared error.

    Examples
    --------
    >>> import numpy as np
    >>> from hpcopt import ElasticNetCV
    >>> X = np.arange(20.0)[:, None]
    >>> ElasticNetCV(alphas=[100, 0.01]).fit(X, 2 * X[:, 0]).alpha_
    0.01
    """

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
        alphas: Any = 100,
        eps: float = 1e-3,
        cv: Any = None,
        fit_intercept: bool = True,
        positive: bool = False,
        precompute: Any = False,
        selection: str = "cyclic",
        copy_X: bool = True,
        standardize: bool = False,
        bounds: Any = None,
        solver: str = "auto",
        gap: float | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
        n_jobs: int | None = None,
        comm: Any = None,
        prepare: Any = False,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> ElasticNetCV:
        """With `comm`, each rank splits its own rows, and all get the same model."""
        ratios = [require_number("l1_ratio", r, most=1) for r in np.ravel(self.l1_ratio).tolist()]
        with self._workers() as workers:
            X, y, weights = self._checked(workers, X, y, sample_weight, y_numeric=True)
            y = y.astype(np.float64)
            splits = split_rows(workers, self.cv, X, y, stratify=False)
            grids = self._grids(workers, X, y, weights, ratios)
            scorer = get_scorer("neg_mean_squared_error")
            errors = np.empty((*grids.shape, len(splits)))
            for place, ratio in enumerate(ratios):
                problem = self._least_squares(1.0, ratio)
                errors[place] = -self._path_scores(
                    workers, (X, y, weights), splits, problem, 2 * grids[place], scorer
                )
            best = np.unravel_index(errors.mean(axis=2).argmin(), grids.shape)
            self.l1_ratio_, self.alpha_ = ratios[best[0]], float(grids[best])
            self._fit_rows(workers, X, y, weights, self._least_squares(self.alpha_, self.l1_ratio_))
        is_one_grid = len(ratios) == 1 or not isinstance(self.alphas, numbers.Integral)
        self.alphas_ = grids[0] if is_one_grid else grids
        self.mse_path_ = errors.squeeze()
        return self

    def _grids(
        self, workers: Workers, X: Any, y: Array, weights: Array | None, ratios: list[float]
    ) -> Array:
        """Return the alphas for each ratio, falling from the least at which all weights are 0."""
        if not isinstance(self.alphas, numbers.Integral):
            return np.tile(np.sort(_checked_alphas(self.alphas))[::-1], (len(ratios), 1))
        if not all(ratios):
            raise InputError("with l1_ratio=0, no alpha makes the weights 0. List the alphas.")
        design = Design(workers.comm, X, weights, self.fit_intercept)
        slopes = design.correlations(y[:, None] - design.mean_of(y[:, None]))[:, 0]
        if self.standardize:
            scaling = Scaling(MpiBackend(workers).load_arrays(X, y, weights))
            slopes /= scaling.deviations(np.arange(1, slopes.size + 1))
        largest = (slopes if self.positive else abs(slopes)).max() / design.total_weight
        count = int(require_number("alphas", self.alphas, above_zero=True))
        steps = np.geomspace(1, require_number("eps", self.eps, above_zero=True), count)
        return np.outer(max(largest, 1e-15) / np.array(ratios), steps)


@documented(
    "coef_",
    "intercept_",
    "n_features_in_",
    alphas="list of float: The values of alpha to try.",
    cv="int, splitter or iterable: The folds. None leaves out one row at a time.",
    store_cv_results="bool: Whether to keep the leave-one-out results in `cv_results_`.",
    alpha_per_target="bool: Whether each target gets its own alpha.",
    alpha_="float or ndarray: The chosen alpha.",
    best_score_="float or ndarray: Its held-out score.",
)
class RidgeCV(MultiOutputMixin, _PathRegressor):
    """This is `Ridge` with the best of `alphas`, by leave-one-out error unless `cv` gives folds.

    Examples
    --------
    >>> import numpy as np
    >>> from hpcopt import RidgeCV
    >>> X = np.arange(20.0)[:, None]
    >>> RidgeCV(alphas=[100, 0.01]).fit(X, 2 * X[:, 0]).alpha_
    0.01
    """

    standardize, bounds = False, None  # Leave-one-out has no closed form with these.

    def __init__(
        self,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        fit_intercept: bool = True,
        scoring: Any = None,
        cv: Any = None,
        gcv_mode: str | None = None,
        store_cv_results: bool = False,
        alpha_per_target: bool = False,
        solver: str = "auto",
        gap: float | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
        n_jobs: int | None = None,
        comm: Any = None,
        prepare: Any = False,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> RidgeCV:
        """With `comm`, each rank passes its own rows, and all get the same model."""
        alphas = _checked_alphas(self.alphas)
        if self.cv is not None and (self.store_cv_results or self.alpha_per_target):
            raise InputError("store_cv_results and alpha_per_target need cv=None.")
        with self._workers() as workers:
            X, y, weights = self._checked(
                workers, X, y, sample_weight, y_numeric=True, multi_output=True
            )
            y, problem = y.astype(np.float64), self._problem("squared")
            if self.cv is None:
                design = Design(workers.comm, X, weights, self.fit_intercept)
                scores = self._leave_one_out_scores(design, y, alphas)
            else:
                splits = split_rows(workers, self.cv, X, y, stratify=False)
                order, scores = np.argsort(-alphas), np.empty(alphas.size)
                scorer = get_scorer(self.scoring or "r2")
                scores[order] = self._path_scores(
                    workers, (X, y, weights), splits, problem, 0.5 / alphas[order], scorer
                ).mean(axis=1)
            best = alphas[np.nan_to_num(scores, nan=-np.inf).argmax(axis=0)]
            self.alpha_, self.best_score_ = best if best.ndim else float(best), scores.max(axis=0)
            data = MpiBackend(workers).load_arrays(X, y, weights)
            problem = replace(problem, c=0.5 / float(best.flat[0]))
            self._solve(
                workers, data, problem, replace(LabelMap.of(problem, data), cost=0.5 / best)
            )
        if len(self.coef_) == 1:
            self.coef_ = self.coef_[0]
            self.intercept_ = self.intercept_ if y.ndim == 2 else self.intercept_[0]
        return self

    def _leave_one_out_scores(self, design: Design, y: Array, alphas: Array) -> Array:
        """Return the score of each alpha, and with `alpha_per_target` of each target too."""
        targets = y.reshape(len(y), -1 if len(y) else int(np.prod(y.shape[1:])))
        residuals = _leave_one_out_residuals(design, targets, alphas)
        by_target = self.alpha_per_target and targets.shape[1] > 1
        if self.scoring is None:
            results = design.weights[:, None, None] * residuals**2
            sums = -results.sum(axis=0).T
        else:
            results, scorer = targets[:, :, None] - residuals, get_scorer(self.scoring)
            groups = range(targets.shape[1]) if by_target else [slice(None) if y.ndim > 1 else 0]
            sums = np.zeros((alphas.size, len(groups)))
            for place, group in np.ndindex(sums.shape if len(y) else (0, 0)):
                predictions, truth = results[:, groups[group], place], targets[:, groups[group]]
                sums[place, group] = len(y) * _scored(scorer, predictions, truth, design.weights)
        if self.store_cv_results:
            self.cv_results_ = results if y.ndim > 1 else results[:, 0]
        scores = design.comm.sum(np.ascontiguousarray(sums)) / design.rows
        return scores if by_target else scores.mean(axis=1)


def _leave_one_out_residuals(design: Design, targets: Array, alphas: Array) -> Array:
    """Return each row's residual under the ridge that has not seen it, by target and alpha.

    That is its own fit's residual over 1 - leverage (Golub, Heath and Wahba 1979).
    """
    centred, weights = targets - design.mean_of(targets), design.weights
    values, runs = design.principal_components()
    along = np.zeros((values.size, targets.shape[1]))
    for run, components in runs():
        along += components.T @ (weights[run, None] * centred[run])
    along, shrink = design.comm.sum(along), 1 / (values[:, None] + alphas)
    residuals = np.empty((*targets.shape, alphas.size))
    for run, components in runs():
        leverages = weights[run, None] * (
            components**2 @ shrink + design.centres / design.total_weight
        )
        fitted = np.tensordot(components, along[:, :, None] * shrink[:, None], 1)
        residuals[run] = (centred[run, :, None] - fitted) / (1 - leverages[:, None])
    return residuals


def _scored(
    scorer: Callable[..., float], predictions: Array, y: Array, weights: Array | None
) -> float:
    is_weighted = weights is not None and (weights != 1).any()
    return scorer(_Predicted(), predictions, y, **{"sample_weight": weights} if is_weighted else {})


def _checked_alphas(alphas: Any) -> Array:
    given = np.ravel(alphas).tolist()
    if not given:
        raise InputError("alphas is empty.")
    return np.array([require_number("each of alphas", alpha, above_zero=True) for alpha in given])
