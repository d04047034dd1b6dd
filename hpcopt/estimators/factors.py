"""This module offers matrix factorisation as a scikit-learn estimator."""

from __future__ import annotations

import os
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from hpcopt.backends.mpi.ratings import MpiRatings
from hpcopt.backends.ratings import USERS
from hpcopt.errors import InputError
from hpcopt.estimators.base import Estimator, require_number, warn_if_short
from hpcopt.estimators.documentation import documented
from hpcopt.factors import metrics
from hpcopt.factors.fit import check_factorisation, fit_factors
from hpcopt.factors.inputs import ColumnNames, columns_of, pairs_of
from hpcopt.factors.lists.ranking import ItemSets, Lists
from hpcopt.factors.model import FactorModel
from hpcopt.factors.problem import Factorisation
from hpcopt.factors.registry import FACTOR_SOLVERS
from hpcopt.io.ratings.pairs import Pairs
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import start_workers
from hpcopt.supervised.metrics import Metrics


@documented(
    "objective_",
    "n_iter_",
    factors="int: The length of each vector.",
    regularization="float: The penalty on a vector's squared norm, for each of its ratings.",
    biases="bool: Whether to add the mean rating, and a bias for each user and item.",
    non_negative="bool: Whether to keep all factors at 0 or above.",
    implicit="bool: Whether the data is clicks or plays, and not ratings. This makes better lists.",
    alpha="float: An implicit pair's confidence is 1 + alpha * abs(count).",
    keep_seen="bool: Whether the model keeps each user's items, to leave them off lists.",
    user_column="str: A DataFrame's column of users. None finds it by its name.",
    item_column="str: The same for the items.",
    rating_column="str: The same for the ratings.",
    cg_steps="int: Steps of conjugate gradients to take in place of each exact solve.",
    tol="float: Stop once the gradient's norm is this share of the first. None means 0.001.",
    model_="model: The fitted model, as `load_model` returns it.",
)
class MatrixFactorization(RegressorMixin, Estimator):
    """This recommender finds a short vector for each user and item, whose products fit the ratings.

    Examples
    --------
    >>> from hpcopt import MatrixFactorization
    >>> pairs, stars = [["ann", "alien"], ["ann", "brazil"], ["bo", "alien"]], [5, 3, 4]
    >>> MatrixFactorization(factors=1).fit(pairs, stars).recommend("bo", rated=["alien"])[0][0]
    'brazil'
    """

    _solvers = FACTOR_SOLVERS
    # A pickle from an earlier release lacks these.
    keep_seen = False
    user_column = item_column = rating_column = None
    _seen: ItemSets | None = None  # what the ranking metrics leave out
    _mean_rating: float | None = None

    def __init__(
        self,
        factors: int = 10,
        *,
        regularization: float = 0.1,
        biases: bool = False,
        non_negative: bool = False,
        implicit: bool = False,
        alpha: float = 1.0,
        keep_seen: bool = False,
        user_column: Any = None,
        item_column: Any = None,
        rating_column: Any = None,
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
        """Fit a sparse matrix, a DataFrame, or rows of user and item with ratings in y or beside.

        With `comm`, each rank passes any share of the ratings, and all get the same model.
        """
        problem = Factorisation(
            factors=int(require_number("factors", self.factors)),
            lambda_=require_number("regularization", self.regularization),
            biases=bool(self.biases),
            alpha=require_number("alpha", self.alpha) if self.implicit else None,
            non_negative=bool(self.non_negative),
        )
        cg_steps = int(require_number("cg_steps", self.cg_steps or 0)) or None
        options = replace(self._solver_options(), cg_steps=cg_steps)
        check_factorisation(problem, options)
        init = getattr(self, "model_", None) if self.warm_start else None
        with self._workers() as workers:
            with workers.comm.together():
                runs = [self._pairs(X, y)]
            ratings = MpiRatings("X", runs, workers, adds_up=problem.is_implicit)
            context = self._context(workers, init)
            fit = fit_factors(ratings, problem, options, self._rules(), context, keep_seen=True)
        self._seen = fit.model.seen
        self._mean_rating = ratings.mean
        self.model_: FactorModel = replace(
            fit.model, seen=self._seen if self.keep_seen else None, column_names=self._names()
        )
        self.objective_ = fit.progress.objective
        self.n_iter_ = fit.progress.iteration
        warn_if_short(fit.reason)
        return self

    def extend(self, X: Any, y: Any = None) -> MatrixFactorization:
        """Fold in the new users and items of these ratings. No known vector moves."""
        check_is_fitted(self)
        model = replace(self.model_, seen=self._seen).extended(X, y)
        self._seen = model.seen
        self.model_ = model if self.model_.seen else replace(model, seen=None)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return the rating of each row, which is a user and an item."""
        check_is_fitted(self)
        return self.model_.predict(X)

    def recommend(
        self, user: Any, top: int = 10, rated: Any = None, **filters: Any
    ) -> list[tuple[Any, float]]:
        """Return a user's best items with their scores, leaving out those that are `rated`.

        The filters are `candidates`, `exclude` and `include_seen`.
        """
        check_is_fitted(self)
        return self.model_.recommend(user, top, rated, **filters)

    def recommend_many(
        self, users: Any = None, top: int = 10, rated: Any = None, **filters: Any
    ) -> Lists:
        """Return the lists of these users, or of all, as `recommend` would, on all cores."""
        check_is_fitted(self)
        return self.model_.recommend_many(users, top, rated, **{"n_jobs": self.n_jobs, **filters})

    def similar_items(self, item: Any, top: int = 10, **filters: Any) -> list[tuple[Any, float]]:
        """Return the other items whose factors are nearest to this one's, with their cosines."""
        check_is_fitted(self)
        return self.model_.similar_items(item, top, **filters)

    def similar_users(self, user: Any, top: int = 10, **filters: Any) -> list[tuple[Any, float]]:
        """Return the other users whose factors are nearest to this one's, with their cosines."""
        check_is_fitted(self)
        return self.model_.similar_users(user, top, **filters)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return NDCG@10 on these held-out ratings for an implicit model, and otherwise R^2."""
        check_is_fitted(self)
        if self.model_.problem.is_implicit:
            if sample_weight is not None:
                raise InputError("the ranking score of an implicit model takes no sample_weight.")
            return (
                self._ranking_metrics(X, y, metrics.TOP, with_popularity=False)[metrics.NDCG] or 0.0
            )
        if hasattr(X, "tocoo"):
            entries = X.tocoo()
            X, y = np.column_stack([entries.row, entries.col]), entries.data
        elif y is None:
            y = columns_of(X, self._names(), wants_ratings=True)[2]
        return super().score(X, y, sample_weight)

    def ranking_metrics(self, X: Any, y: Any = None, top: int = 10) -> Metrics:
        """Return precision, recall and NDCG on held-out ratings, beside those of popularity."""
        check_is_fitted(self)
        top = int(require_number("top", top, above_zero=True))
        found = self._ranking_metrics(X, y, top, with_popularity=True)
        if warning := metrics.loss_to_popularity(found, self.model_.problem.is_implicit, top):
            warnings.warn(f"{warning} (In Python, --implicit is implicit=True.)", stacklevel=2)
        return found

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model for `hpcopt recommend`, `hpcopt predict` and `load_model`."""
        check_is_fitted(self)
        self.model_.save(path)

    def _names(self) -> ColumnNames:
        return self.user_column, self.item_column, self.rating_column

    def _pairs(self, X: Any, y: Any) -> Pairs:
        pairs = pairs_of(X, y, self._names())
        if not self.implicit and np.isnan(pairs.ratings[:1]).any():
            raise InputError(
                "each pair needs a finite rating, in y or in a third column. Name that column with "
                "rating_column or, if the pairs are clicks, set implicit=True."
            )
        return pairs

    def _ranking_metrics(self, X: Any, y: Any, top: int, with_popularity: bool) -> Metrics:
        """Judge lists that leave out the training items, unless X has them too."""
        model, pairs = self.model_, self._pairs(X, y)
        users, items, ratings = model.known_ratings(pairs, model.ids[USERS])
        if model.problem.is_implicit:
            is_liked = ~(ratings <= 0)
        else:
            is_liked = ratings >= (
                ratings.mean() if self._mean_rating is None else self._mean_rating
            )
        liked = np.unique(metrics.pair_keys(users[is_liked], items[is_liked]))
        judged = np.unique(liked >> 32)
        rows, seen = self._seen.take(judged).pairs() if self._seen else (judged[:0], judged[:0])
        stays_out = ~np.isin(metrics.pair_keys(judged[rows], seen), liked)
        left_out = ItemSets.of_pairs(rows[stays_out], seen[stays_out], judged.size)
        threads = self.n_jobs if self.n_jobs and self.n_jobs > 0 else None
        with start_workers(Communicator(), threads) as workers:
            sums = metrics.ranking_sums(
                model, judged, left_out, liked, workers, top, with_popularity
            )
        return metrics.ranking_metrics(sums, judged.size, top)
