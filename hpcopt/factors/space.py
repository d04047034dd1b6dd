"""The space of a factorisation's vectors holds each rank's users and then its items."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from hpcopt.backends.ratings import USERS, Ratings, aligned_table
from hpcopt.factors.rows import vector_kernels
from hpcopt.parallel.space import Space

Array = np.ndarray
_THREADED_FROM = 1 << 18  # numbers; with fewer, waking a thread takes longer than the work
_GRAM_ROWS = 2048  # A float32 product over this many rows stays in the cache and loses few digits.


class FactorSpace(Space):
    """A vector is sharded by rows, and is in float32 or float64."""

    is_whole = holds_all_it_touches = has_ids = False

    def __init__(self, ratings: Ratings, width: int) -> None:
        super().__init__(ratings.workers, np.empty(0, np.uint32))
        self.rows = ratings.rows
        self.row_width = width
        self.sizes = ratings.index.sizes
        self.own_users = ratings.rows[USERS].stop - ratings.rows[USERS].start
        self.size = width * sum(rows.stop - rows.start for rows in ratings.rows)
        self.width = width * sum(self.sizes)

    def empty(self, dtype: np.dtype) -> Array:
        return aligned_table(1, self.size, dtype)[0]

    def tables(self, vector: Array) -> list[Array]:
        """Return views of this rank's users and items."""
        rows = vector.reshape(-1, self.row_width)
        return [rows[: self.own_users], rows[self.own_users :]]

    def shares(self, array: Array) -> list[slice]:
        """Cut an array's rows into one run for each thread, if it is large enough for that."""
        count = self.threads.count if array.size >= _THREADED_FROM else 1
        cuts = [len(array) * k // count for k in range(count + 1)]
        return [slice(start, stop) for start, stop in pairwise(cuts)]

    def add(self, a: Array, factor: float, b: Array) -> Array:
        """Return a + factor * b, in the precision of b."""
        out = self.empty(b.dtype)
        self.threads.map(
            lambda part: vector_kernels.add_scaled(a[part], float(factor), b[part], out[part]),
            self.shares(out),
        )
        return out

    def scale_rows(self, vector: Array, scales: Array | None) -> None:
        """Multiply each user's and item's entries by its scale, if there are scales."""
        if scales is not None:
            table = vector.reshape(-1, self.row_width)
            self.threads.map(
                lambda rows: vector_kernels.scale_rows(table[rows], scales[rows]),
                self.shares(table),
            )

    def partial_dots(self, *pairs: tuple[Array, Array]) -> Array:
        """Sum in float64, whatever the vectors' precision."""

        def product(a: Array, b: Array) -> float:
            parts = self.threads.map(
                lambda part: vector_kernels.inner_product(a[part], b[part]), self.shares(a)
            )
            return sum(parts)

        return np.array([product(row, b) for a, b in pairs for row in np.atleast_2d(a)])

    def gram(self, a: Array, b: Array, weights: Array | None = None) -> Array:
        """Return a.T @ diag(weights) @ b for two sharded tables, in float64."""

        def product(share: slice) -> Array:
            total = np.zeros((a.shape[1], b.shape[1]))
            for start in range(share.start, share.stop, _GRAM_ROWS):
                rows = slice(start, min(start + _GRAM_ROWS, share.stop))
                if weights is None:
                    total += a[rows].T @ b[rows]
                else:
                    total += (a[rows] * weights[rows, None].astype(a.dtype)).T @ b[rows]
            return total

        return self.comm.sum(np.sum(self.threads.map(product, self.shares(a)), axis=0))

    @property
    def runs(self) -> list[slice]:
        """Return the places of this rank's users and items, in a vector with all users first."""
        return [
            slice((first + rows.start) * self.row_width, (first + rows.stop) * self.row_width)
            for first, rows in zip((0, self.sizes[USERS]), self.rows, strict=True)
        ]
