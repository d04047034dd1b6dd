"""Least squares has closed forms, which the regressors take from the centred matrix of all rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpcopt.errors import InputError
from hpcopt.parallel.communicator import Communicator

Array = np.ndarray
Runs = Iterator[tuple[slice, Array]]  # runs of rows, each with its place
MOST_DECOMPOSED = 8192  # the side of the largest matrix whose eigenvectors are found
_ENTRIES_AT_ONCE = 1 << 20
_MOST_ITERATIONS = 2000
_SINGULAR = 1e-14  # of the largest eigenvalue, times the root of the matrix's side


class Design:
    """A design is the matrix A = sqrt(weights) (X - means), of which each rank has some rows.

    It is never formed whole, so a sparse X stays sparse.
    """

    def __init__(self, comm: Communicator, X: Any, weights: Array | None, centres: bool) -> None:
        self.comm, self.X, self.centres = comm, X, centres
        self.weights = np.ones(X.shape[0]) if weights is None else weights
        self.total_weight, self.rows = comm.total(self.weights.sum(), X.shape[0])
        if not self.total_weight:
            raise InputError("X: every row has a weight of zero.")
        self.means = self.mean_of(X)

    def mean_of(self, values: Any) -> Array:
        """Return the weighted mean of each column over all ranks, or zeros without centring."""
        if not self.centres:
            return np.zeros(values.shape[1])
        return self.comm.sum(np.ravel(self.weights @ values)) / self.total_weight

    def correlations(self, values: Array) -> Array:
        """Return (X - means).T @ diag(weights) @ values, for columns of values."""
        weighted = self.weights[:, None] * values
        return self.comm.sum(self.X.T @ weighted - np.outer(self.means, weighted.sum(axis=0)))

    def shortest_equivalent(self, w: Array) -> Array:
        """Return the shortest weights that give the rows the same centred scores as `w`."""
        columns = w.reshape(len(w), -1)
        if len(w) <= min(self.rows, MOST_DECOMPOSED // 4):
            _, basis = self._spectrum(self._gram())
            return (basis @ (basis.T @ columns)).reshape(w.shape)

        return np.column_stack([*map(self._shortest_by_iteration, columns.T)]).reshape(w.shape)

    def principal_components(self) -> tuple[Array, Callable[[], Runs]]:
        """Return the eigenvalues of A.T A, and this rank's centred rows along its eigenvectors.

        A function gives the rows, in runs, as often as it is called.
        """
        if min(self.rows, self.X.shape[1]) > MOST_DECOMPOSED:
            raise InputError(
                f"leave-one-out needs at most {MOST_DECOMPOSED:,} rows or as few features. "
                "Give cv a number of folds."
            )
        if self.X.shape[1] <= self.rows:
            values, basis = self._spectrum(self._gram())
            return values, lambda: ((run, rows @ basis) for run, rows in self._centred_runs())
        # With more features than rows, the rows' inner products are the smaller matrix.
        shares = self.comm.gather((self.X, self.weights))
        stack = sp.vstack if any(sp.issparse(X) for X, _ in shares) else np.vstack
        roots = np.sqrt(np.concatenate([weights for _, weights in shares]))
        products = self._inner_products(stack([X for X, _ in shares]))
        values, vectors = self._spectrum(roots[:, None] * products * roots)
        start = sum(len(weights) for _, weights in shares[: self.comm.rank])
        own = products[start : start + len(self.weights)]
        components = own @ (roots[:, None] * vectors / np.sqrt(values))
        return values, lambda: iter([(slice(None), components)])

    def _shortest_by_iteration(self, w: Array) -> Array:
        """Solve A.T A v = A.T A w by conjugate gradients, which from zero stay in the rows' span.

        If they do not arrive, `w` itself is as good a fit.
        """

        def gram_times(v: Array) -> Array:
            return self.correlations((self.X @ v - self.means @ v)[:, None])[:, 0]

        shortest, residual = np.zeros(w.size), gram_times(w)
        direction, square = residual, residual @ residual
        enough = 1e-24 * square
        for _ in range(_MOST_ITERATIONS):
            if self.comm.any(square <= enough):
                return self.comm.broadcast(shortest)
            product = gram_times(direction)
            step = square / (direction @ product)
            shortest, residual = shortest + step * direction, residual - step * product
            square, before = residual @ residual, square
            direction = residual + square / before * direction
        return w

    def _centred_runs(self) -> Runs:
        height = max(256, _ENTRIES_AT_ONCE // self.X.shape[1])
        for start in range(0, self.X.shape[0], height):
            run = slice(start, start + height)
            yield run, (self.X[run].toarray() if sp.issparse(self.X) else self.X[run]) - self.means

    def _gram(self) -> Array:
        gram = np.zeros((self.X.shape[1],) * 2)
        for run, rows in self._centred_runs():
            rows *= np.sqrt(self.weights[run, None])
            gram += rows.T @ rows
        return self.comm.sum(gram)

    def _inner_products(self, X: Any) -> Array:
        """Return the inner products of all centred rows."""
        if not sp.issparse(X):
            centred = X - self.means
            return centred @ centred.T
        X = X.astype(np.float64)
        along = X @ self.means
        return (X @ X.T).toarray() - along - along[:, None] + self.means @ self.means

    def _spectrum(self, matrix: Array) -> tuple[Array, Array]:
        """Return the eigenvalues that are not zero, and their vectors. Rank 0's count."""
        own: Any = np.linalg.eigh(matrix) if self.comm.is_root else None
        values, vectors = self.comm.broadcast(own)
        kept = values > _SINGULAR * len(values) ** 0.5 * values.max(initial=0)
        return values[kept], vectors[:, kept]
