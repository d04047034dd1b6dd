"""Matrix factorisation as an estimator."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from hpcopt.backends.mpi.ratings import MpiRatings
from hpcopt.errors import InputError
from hpcopt.estimators.base import Estimator, require_number, warn_if_short
from hpcopt.factors.fit import check_factorisation, fit_factors
from hpcopt.factors.model import FactorModel, id_columns
from hpcopt.factors.problem import Factorisation
from hpcopt.factors.registry import FACTOR_SOLVERS
from hpcopt.io.ratings.pairs import CodedIds, Pairs


class MatrixFactorization(RegressorMixin, Estimator):
    """The model of `hpcopt factorize`, with its options. The fitted model is `model_`.

    >>> pairs, stars = [["ann", "alien"], ["ann", "brazil"], ["bo", "alien"]], [5, 3, 4]
    >>> MatrixFactorization(factors=1).fit(pairs, stars).recommend("bo", rated=["alien"])[0][0]
    'brazil'
    """

    _solvers = FACTOR_SOLVERS

    def __init__(
        self,
        factors: int = 10,
        *,
        regularization: float = 0.1,
        biases: bool = False,
        non_negative: bool = False,
        implicit: bool = False,
        alpha: float = 1.0,
        solver: str = "auto",
        cg_steps: int | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        random_state: Any = None,
        verbose: int = 0,
        n_jobs: int | None = None,
        comm: Any = None,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any = None) -> MatrixFactorization:
        """X is rows of user and item, with the ratings in y or a third column; or a sparse matrix.

        With `comm`, each rank passes any share of the ratings, and all get the same model.
        """
        problem = Factorisation(
            int(require_number("factors", self.factors)),
            require_number("regularization", self.regularization),
            bool(self.biases),
            require_number("alpha", self.alpha) if self.implicit else None,
            bool(self.non_negative),
        )
        options = replace(
            self._solver_options(),
            cg_steps=int(require_number("cg_steps", self.cg_steps or 0)) or None,
        )
        check_factorisation(problem, options)
        with self._workers() as workers:
            with workers.comm.together():
                runs = [self._pairs(X, y)]
            init = getattr(self, "model_", None) if self.warm_start else None
            ratings = MpiRatings("X", runs, workers, bool(self.implicit))
            fit = fit_factors(
                ratings, problem, options, self._rules(), self._context(workers, init)
            )
        self.model_: FactorModel = fit.model
        self.objective_, self.n_iter_ = fit.progress.objective, fit.progress.iteration
        warn_if_short(fit.reason)
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self.model_.predict(X)

    def recommend(self, user: Any, top: int = 10, rated: Any = ()) -> list[tuple[Any, float]]:
        """The best items but for those in `rated`. A mapping to ratings folds a new user in."""
        check_is_fitted(self)
        return self.model_.recommend(user, top, rated)

    def save(self, path: str | os.PathLike[str]) -> None:
        check_is_fitted(self)
        self.model_.save(path)

    def _pairs(self, X: Any, y: Any) -> Pairs:
        if hasattr(X, "tocoo"):
            users, items, y = (entries := X.tocoo()).row, entries.col, entries.data
        else:
            users, items, *third = id_columns(X, 2, 3)
            y = (
                next(iter(third), np.ones(len(users)) if self.implicit else None)
                if y is None
                else y
            )
        try:
            ratings = np.array(y, np.float64)
        except (TypeError, ValueError):
            ratings = np.array(np.nan)
        if ratings.shape != users.shape or not np.isfinite(ratings).all():
            raise InputError("each pair needs a finite rating, in y or in a third column.")
        return Pairs(CodedIds.of(users), CodedIds.of(items), ratings)
