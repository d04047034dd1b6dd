"""The space of a factorisation's vectors holds each rank's users and then its items."""

from __future__ import annotations

import numpy as np

from hpcopt.backends.ratings import USERS, Ratings
from hpcopt.parallel.space import Space

Array = np.ndarray


class FactorSpace(Space):
    is_whole = holds_all_it_touches = False

    def __init__(self, ratings: Ratings, width: int) -> None:
        super().__init__(ratings.workers, np.empty(0, np.uint32))
        self.rows, self.row_width = ratings.rows, width
        self.sizes = [len(ids) for ids in ratings.index.ids]
        self.own_users = ratings.rows[USERS].stop - ratings.rows[USERS].start
        self.size = width * sum(rows.stop - rows.start for rows in ratings.rows)
        self.width = width * sum(self.sizes)

    def tables(self, vector: Array) -> list[Array]:
        """Views of this rank's users and items."""
        return np.split(vector.reshape(-1, self.row_width), [self.own_users])

    def feature_ids(self) -> Array:
        return self.ids

    def total(self, partial: Array) -> Array:
        return self.comm.sum(partial)

    def whole(self, vector: Array) -> Array:
        return np.concatenate(
            [self.comm.concatenate(table.ravel()) for table in self.tables(vector)]
        )

    def on_root(self, vectors: Array) -> Array:
        others = self.comm.size - 1
        parts = [
            part
            for vector in np.atleast_2d(vectors)
            for table in self.tables(vector)
            for part in self.comm.deal([table.ravel(), *[vector[:0]] * others])
        ]
        shape = *vectors.shape[:-1], self.width * self.comm.is_root
        return np.concatenate([vectors.ravel()[:0], *parts]).reshape(shape)

    def part(self, whole: Array) -> Array:
        starts = 0, self.sizes[USERS]
        spans = [
            ((s + r.start) * self.row_width, (s + r.stop) * self.row_width)
            for s, r in zip(starts, self.rows, strict=True)
        ]
        return np.concatenate([whole[..., a:b] for a, b in spans], axis=-1)
