"""All estimators check their input, agree across ranks and set up a solve in the same way."""

from __future__ import annotations

import functools
import inspect
import numbers
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from hpcopt.errors import InputError
from hpcopt.estimators.namesakes import unknown_parameter
from hpcopt.io.hdf5 import is_hdf5_name
from hpcopt.io.tables.encoding import Encoding
from hpcopt.linear.model import LinearModel
from hpcopt.linear.registry import SOLVERS
from hpcopt.networks.model import NetworkModel
from hpcopt.optimize.driver import Monitor
from hpcopt.optimize.method import Solver
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.progress import Progress
from hpcopt.optimize.solve import SolveContext
from hpcopt.optimize.stopping import StopReason, StopRules
from hpcopt.parallel.communicator import borrow
from hpcopt.parallel.threads import Workers, start_workers

Array = np.ndarray
ModelT = TypeVar("ModelT", LinearModel, NetworkModel)
# A program that names one of scikit-learn's solvers gets hpcopt's best for the same problem.
_SKLEARN_SOLVERS = {"liblinear", "newton-cg", "newton-cholesky", "sag", "saga", "adam"}
_SKLEARN_SOLVERS |= {"svd", "cholesky", "lsqr", "sparse_cg"}


class Estimator(BaseEstimator):
    """An estimator has scikit-learn's interface, and may fit on all the ranks of `comm`."""

    _solvers: Mapping[str, Solver] = SOLVERS
    # A pickle from an earlier release lacks these.
    prepare: Any = False
    _encoding: Encoding | None = None  # if the features were made from a table's columns
    _label_name = "label"

    def __init_subclass__(cls, **keywords: Any) -> None:
        """Make a constructor explain scikit-learn's parameters, where Python would only refuse."""
        super().__init_subclass__(**keywords)
        if construct := vars(cls).get("__init__"):

            @functools.wraps(construct)
            def checked(self: Estimator, *arguments: Any, **given: Any) -> None:
                if message := unknown_parameter(type(self), given, own):
                    raise TypeError(message)
                construct(self, *arguments, **given)

            own = inspect.signature(construct).parameters
            cls.__init__ = checked  # type: ignore[method-assign, assignment]

    def set_params(self, **params: Any) -> Any:
        """Set parameters by their names, and return the estimator."""
        if message := unknown_parameter(type(self), params, self._get_param_names()):
            raise InputError(message)
        return super().set_params(**params)

    def _keep(self, parameters: dict[str, Any]) -> None:
        """Store the constructor's arguments unchanged, as scikit-learn asks."""
        for name in self._get_param_names():
            setattr(self, name, parameters[name])

    def __sklearn_clone__(self) -> Any:
        """Clone the parameters but share the communicator, which cannot be copied."""
        given = self.get_params(deep=False)
        copies = {k: v if k == "comm" else clone(v, safe=False) for k, v in given.items()}
        return type(self)(**copies)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the communicator out of a pickle."""
        return {**super().__getstate__(), "comm": None}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @contextmanager
    def _workers(self) -> Iterator[Workers]:
        """Provide the ranks and threads of one fit."""
        threads = self.n_jobs if self.n_jobs and self.n_jobs > 0 else None
        with borrow(self.comm) as comm, start_workers(comm, threads) as workers:
            yield workers

    def _checked(
        self, workers: Workers, X: Any, y: Any, weights: Any, **rules: Any
    ) -> tuple[Any, ...]:
        """Return X, y and the weights, validated by scikit-learn under its keywords `rules`.

        With several ranks, one may have no rows, and an error on any is raised on all.
        """
        X, is_alone = self._fitted_features(workers, X, y), workers.comm.size == 1
        with workers.comm.together():
            try:
                if is_alone or np.size(y):
                    X, y = validate_data(self, X, y, accept_sparse="csr", **rules)
                else:
                    X = validate_data(self, X, accept_sparse="csr", ensure_min_samples=0)
                    y = np.asarray(y)
                weights = _checked_weights(weights, len(y))
                if len(y) and not rules.get("y_numeric"):
                    check_classification_targets(y)
            except (ValueError, TypeError) as error:
                if is_alone:
                    raise
                raise InputError(f"on rank {workers.comm.rank}: {error}") from None
        shapes = set(workers.comm.gather((X.shape[1], y.shape[1:])))
        if len(shapes) > 1:
            raise InputError(f"the ranks differ in their features or targets: {sorted(shapes)}.")
        return canonical(X), y, weights

    def _fitted_features(self, workers: Workers, X: Any, y: Any) -> Any:
        """Return X or, if it is a table that needs encoding, its matrix of features."""
        earlier, self._encoding = self._encoding, None
        if not hasattr(X, "columns"):
            if self.prepare:
                raise InputError(
                    "prepare needs a pandas, Polars or Arrow table, with column names."
                )
            return X
        from hpcopt.estimators import tables  # PyArrow is slow to import.

        self._label_name = tables.label_name(tables.frames.column_names(X), y)
        if earlier and getattr(self, "warm_start", False):  # The weights need the same features.
            self._encoding = earlier
            return tables.matrix_like(X, earlier)
        if workers.comm.any(bool(self.prepare) or not tables.is_matrix(X)):
            X, self._encoding = tables.learned_matrix(X, y, self.prepare, workers)
        return X

    def get_feature_names(self) -> list[str]:
        """Return the name of each feature, such as `town=bonn` for a level of a category."""
        check_is_fitted(self)
        if self._encoding:
            return [*map(self._encoding.name_of, self._encoding.ids)]
        names = getattr(self, "feature_names_in_", [f"x{k}" for k in range(self.n_features_in_)])
        return [*map(str, names)]

    def _as_saved(self, model: ModelT, path: str | os.PathLike[str]) -> ModelT:
        """Return the model with the labels and the columns by which it will read tables."""
        encoding, labels = self._encoding, self._labels()
        if encoding is None and hasattr(self, "feature_names_in_") and is_hdf5_name(path):
            from hpcopt.estimators import tables

            encoding = tables.encoding_of_numbers([*self.feature_names_in_], self._label_name)
        if encoding:
            words = [label for label in labels or () if isinstance(label, str)]
            encoding = replace(encoding, labels=words)
        return replace(model, labels=labels, encoding=encoding)

    def _encoded(self, workers: Workers, y: Array) -> Array:
        """Set `classes_` from all ranks' labels, and return each row's place in it."""
        seen = [labels for labels in workers.comm.gather(np.unique(y)) if labels.size]
        self.classes_ = np.unique(np.concatenate(seen or [y]))
        return np.searchsorted(self.classes_, y).astype(np.float64)

    def _labels(self) -> list[Any] | None:
        """Return the classes as a model file holds them, or None for a regressor."""
        if (classes := getattr(self, "classes_", None)) is None:
            return None
        return classes.astype(float if classes.dtype.kind in "iuf" else str).tolist()

    def _rows(self, X: Any) -> Any:
        """Validate the rows that a fitted estimator is to predict."""
        check_is_fitted(self)
        if hasattr(X, "columns"):
            from hpcopt.estimators import tables

            if self._encoding:
                return tables.matrix_like(X, self._encoding)
            if hasattr(self, "feature_names_in_"):
                names = [*self.feature_names_in_]
                X, plain = tables.in_order(X, names), tables.encoding_of_numbers(names, "")
                if plain and not tables.is_matrix(X):
                    return tables.matrix_like(X, plain)
        return canonical(validate_data(self, X, accept_sparse="csr", reset=False))

    def _solver_options(self) -> SolverOptions:
        """Return the options that `solver` and `random_state` ask for."""
        solver = "auto" if self.solver in _SKLEARN_SOLVERS else self.solver
        if solver != "auto" and solver not in self._solvers:
            raise InputError(
                f"solver must be auto or one of {', '.join(self._solvers)}, not {solver!r}."
            )
        seed = self.random_state
        return SolverOptions(solver, seed=int(seed) if isinstance(seed, numbers.Integral) else 0)

    def _rules(self) -> StopRules:
        """Return the stop rules. Only estimators with a proof have a `gap`."""
        for name in "gap", "tol", "max_iter":
            if getattr(self, name, None) is not None:
                require_number(name, getattr(self, name))
        return StopRules(gap=getattr(self, "gap", None), tol=self.tol, max_iter=self.max_iter)

    def _context(self, workers: Workers, init: Any) -> SolveContext:
        """Return the context of a solve from `init`, which prints its progress if `verbose`."""

        def show(progress: Progress, _: object) -> None:
            print(f"iteration {progress.iteration}: objective {progress.objective:.10g}")

        is_shown = getattr(self, "verbose", 0) and workers.comm.is_root
        return SolveContext(Monitor([show] if is_shown else []), init)


def warn_if_short(reason: StopReason) -> None:
    """Give scikit-learn's warning if a solve stopped before it converged."""
    if not (reason.converged or reason is StopReason.HELD_OUT):
        message = f"hpcopt stopped short of the optimum, for the reason {reason.value!r}."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


def require_number(name: str, value: Any, above_zero: bool = False, most: float = np.inf) -> float:
    """Return a parameter as a float, or refuse it unless it lies between 0 and `most`."""
    if (
        not isinstance(value, numbers.Real)
        or not 0 <= float(value) <= most
        or (above_zero and not value)
    ):
        wanted = "above 0" if above_zero else "from 0"
        if most < np.inf:
            wanted += f" to {most:g}"
        raise InputError(f"{name} must be a number {wanted}, not {value!r}.")
    return float(value)


def canonical(X: Any) -> Any:
    """Return X with any entry that is given twice added up, as SciPy reads it."""
    if getattr(X, "has_canonical_format", True):
        return X
    X = X.copy()
    X.sum_duplicates()
    return X


def _checked_weights(weights: Any, rows: int) -> Array | None:
    """Return `sample_weight` as one number for each row, or None if there is none."""
    if weights is None:
        return None
    if isinstance(weights, numbers.Real):
        weights = np.full(rows, weights)
    weights = check_array(
        weights, ensure_2d=False, dtype=np.float64, ensure_min_samples=0, input_name="sample_weight"
    )
    if weights.shape != (rows,) or (weights < 0).any():
        raise ValueError(f"sample_weight must be {rows} numbers, none of them negative.")
    return weights
