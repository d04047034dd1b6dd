"""Each of these regressors minimises the same function as its namesake in scikit-learn."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from sklearn.base import MultiOutputMixin, RegressorMixin

from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.errors import InputError
from hpcopt.estimators.base import require_number
from hpcopt.estimators.coefficients import CoefficientTableMixin
from hpcopt.estimators.design import Design
from hpcopt.estimators.documentation import LINEAR, documented
from hpcopt.estimators.linear import LinearEstimator
from hpcopt.linear.problem import LinearProblem
from hpcopt.parallel.threads import Workers

Array = np.ndarray
Self = TypeVar("Self", bound="ElasticNet")


class LinearRegressor(RegressorMixin, LinearEstimator):
    """A linear regressor predicts its score."""

    def predict(self, X: Any) -> Array:
        """Return the predicted value of each row."""
        return self._scores(X)

    def _least_squares(self, alpha: float, l1_ratio: float) -> LinearProblem:
        """Return the problem of half the mean squared error, plus alpha times an elastic net."""
        problem = self._problem("squared", lambda_=2 * alpha, l1_ratio=l1_ratio if alpha else 0.0)
        return replace(problem, lower=np.maximum(problem.lower, 0)) if self.positive else problem

    def _fit_rows(
        self, workers: Workers, X: Any, y: Array, weights: Array | None, problem: LinearProblem
    ) -> None:
        """Fit validated rows. The attributes have an axis of targets if y has one."""
        data = MpiBackend(workers).load_arrays(X, y.astype(np.float64), weights)
        self._solve(workers, data, problem)
        if y.ndim == 1:
            self._as_one_output()


@documented(*LINEAR)
class LinearRegression(CoefficientTableMixin, MultiOutputMixin, LinearRegressor):
    """This is ordinary least squares. Of several equally good solutions, it takes the shortest.

    Examples
    --------
    >>> from hpcopt import LinearRegression
    >>> LinearRegression().fit([[0], [1], [2]], [1, 3, 5]).predict([[3]]).round(6).tolist()
    [7.0]
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        copy_X: bool = True,
        standardize: bool = False,
        standard_errors: bool | str = "auto",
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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> LinearRegression:
        """Fit the model. With `comm`, each rank passes its own rows, and all get one model."""
        with self._workers() as workers:
            X, y, weights = self._checked(
                workers, X, y, sample_weight, y_numeric=True, multi_output=True
            )
            problem = self._least_squares(0.0, 0.0)
            self._fit_rows(workers, X, y, weights, problem)
            table = self._with_errors and self._with_errors.estimates
            is_unique = table and not np.isnan(table.values).any()
            if not (is_unique or problem.is_nonsmooth):
                design = Design(workers.comm, X, weights, self.fit_intercept)
                shortest = design.shortest_equivalent(self.coef_.T).T
                self.intercept_ = self.intercept_ + (self.coef_ - shortest) @ design.means
                self.coef_ = shortest
        return self

    def predict(self, X: Any) -> Array:
        """Return the predicted value of each row."""
        return self._rows(X) @ self.coef_.T + self.intercept_


@documented(*LINEAR)
class ElasticNet(MultiOutputMixin, LinearRegressor):
    """The elastic net is least squares with a penalty that makes some weights zero.

    It minimises half the mean squared error plus alpha (l1_ratio |w|_1 + (1 - l1_ratio) |w|^2 / 2).

    Examples
    --------
    >>> from hpcopt import ElasticNet
    >>> ElasticNet(alpha=0.5).fit([[-1, 0], [1, 0.1]], [-1, 1]).coef_.round(3).tolist()
    [0.6, 0.0]
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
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
        warm_start: bool = False,
        random_state: Any = None,
        verbose: int = 0,
        n_jobs: int | None = None,
        comm: Any = None,
        prepare: Any = False,
    ) -> None:
        self._keep(locals())

    def fit(self: Self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. With `comm`, each rank passes its own rows, and all get one model."""
        with self._workers() as workers:
            X, y, weights = self._checked(
                workers, X, y, sample_weight, y_numeric=True, multi_output=True
            )
            problem = self._least_squares(
                require_number("alpha", self.alpha),
                require_number("l1_ratio", self.l1_ratio, most=1),
            )
            self._fit_rows(workers, X, y, weights, problem)
        if y.shape[1:] == (1,):
            self.coef_ = self.coef_[0]
        return self

    @property
    def sparse_coef_(self) -> Any:
        return sp.csr_matrix(self.coef_)

    @property
    def dual_gap_(self) -> float:
        """Return the proven bound on how far scikit-learn's objective is above its least value."""
        return np.inf if self.gap_bound_ is None else self.gap_bound_ * self.objective_ / 2


@documented(*LINEAR)
class Lasso(ElasticNet):
    """The lasso minimises half the mean squared error plus alpha |w|_1.

    Examples
    --------
    >>> from hpcopt import Lasso
    >>> Lasso(alpha=0.5).fit([[-1, 0], [1, 0.1]], [-1, 1]).coef_.round(3).tolist()
    [0.5, 0.0]
    """

    l1_ratio = 1.0

    def __init__(
        self,
        alpha: float = 1.0,
        *,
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
        warm_start: bool = False,
        random_state: Any = None,
        verbose: int = 0,
        n_jobs: int | None = None,
        comm: Any = None,
        prepare: Any = False,
    ) -> None:
        self._keep(locals())


@documented(
    *LINEAR,
    epsilon="float: The error that costs nothing.",
    loss="{'epsilon_insensitive', 'squared_epsilon_insensitive'}: What a larger error costs.",
)
class LinearSVR(LinearRegressor):
    """Support vector regression ignores small errors. Its intercept is penalised too.

    Examples
    --------
    >>> from hpcopt import LinearSVR
    >>> model = LinearSVR(C=10, fit_intercept=False).fit([[1], [2], [3]], [2, 4, 6])
    >>> model.predict([[4]]).round(3).tolist()
    [8.0]
    """

    def __init__(
        self,
        *,
        epsilon: float = 0.0,
        C: float = 1.0,
        loss: str = "epsilon_insensitive",
        fit_intercept: bool = True,
        intercept_scaling: float = 1.0,
        dual: bool | str = "auto",
        standardize: bool = False,
        bounds: Any = None,
        solver: str = "auto",
        gap: float | None = None,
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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> LinearSVR:
        """Fit the model. With `comm`, each rank passes its own rows, and all get one model."""
        losses = "epsilon_insensitive", "squared_epsilon_insensitive"
        if self.loss not in losses:
            raise InputError(f"loss must be {' or '.join(losses)}, not {self.loss!r}.")
        with self._workers() as workers:
            X, y, weights = self._checked(workers, X, y, sample_weight, y_numeric=True)
            problem = self._problem(
                self.loss.replace("_", "-"),
                c=require_number("C", self.C, above_zero=True),
                epsilon=require_number("epsilon", self.epsilon),
                **self._penalised_intercept(),
            )
            self._fit_rows(workers, X, y, weights, problem)
        self.intercept_ = np.array([self.intercept_] if self.fit_intercept else 0.0)
        return self
