"""A fitted factorisation of ratings. docs/formats.md gives the layout of its file."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hpcopt.backends.ratings import ITEMS, SIDES, USERS, RatingsBlock
from hpcopt.errors import InputError
from hpcopt.factors.objective import run_kernel
from hpcopt.factors.problem import MOST_FACTORS, Factorisation
from hpcopt.io import hdf5
from hpcopt.io.ratings.pairs import CodedIds, Ids, id_text
from hpcopt.version import __version__

Array = np.ndarray
FACTOR_MODEL = hdf5.Kind("factor model", 1)
_NAMES = "user", "item"
_PAIRS_AT_ONCE = 1 << 14


@dataclass(frozen=True, eq=False)
class FactorModel:
    """A factorisation, as `load_model` returns it. An unknown id stands for the average one.

    >>> model = hpcopt.load_model("model.h5")
    >>> model.predict([[42, 1]]), model.recommend(42, top=10)
    """

    problem: Factorisation
    ids: list[Ids]  # Each of these lists has the users', and then the items'.
    tables: list[Array]  # with the biases, if there are any, as the last column
    counts: list[Array]
    mean: float  # that is added to every score; 0 without biases
    settings: dict[str, Any] = field(default_factory=dict)

    user_ids = property(lambda self: self.ids[USERS].array)
    item_ids = property(lambda self: self.ids[ITEMS].array)
    user_factors = property(lambda self: self.tables[USERS][:, : self.problem.factors])
    item_factors = property(lambda self: self.tables[ITEMS][:, : self.problem.factors])
    user_biases = property(lambda self: self.tables[USERS][:, self.problem.factors :].sum(axis=1))
    item_biases = property(lambda self: self.tables[ITEMS][:, self.problem.factors :].sum(axis=1))

    def predict(self, pairs: Any) -> Array:
        """The rating of each row, which is a user and an item."""
        return self.scores(*(CodedIds.of(column) for column in id_columns(pairs, 2)))

    def recommend(self, user: Any, top: int = 10, rated: Any = ()) -> list[tuple[Any, float]]:
        """The best items with their scores, but for those in `rated`.

        If `rated` maps items to ratings and the user is unknown, the user is folded in from them.
        """
        (place,) = self.ids[USERS].find([id_text(user)])
        vector = (
            self.fold_in(rated)
            if place < 0 and hasattr(rated, "items")
            else self.padded[USERS][place]
        )
        scores = self.item_scores(vector[None])[0]
        seen = self.ids[ITEMS].find([*map(id_text, rated)])
        scores[seen[seen >= 0]] = -np.inf
        best = [item for item in best_places(scores[None], top)[0] if scores[item] > -np.inf]
        return list(zip(self.item_ids[best].tolist(), scores[best].tolist(), strict=True))

    def fold_in(self, ratings: Any) -> Array:
        """The factors, and any bias, of a new user with this mapping of items to ratings."""
        places = self.ids[ITEMS].find([*map(id_text, ratings.keys())])
        values = np.array([rating for _, rating in ratings.items()], np.float64)
        usable = (places >= 0) & np.isfinite(values)
        places, values = places[usable], values[usable]
        if not values.size:
            return self.padded[USERS][-1].copy()
        problem, items = self.problem, self.tables[ITEMS]
        block = RatingsBlock(
            0,
            np.array([0, values.size]),
            np.arange(values.size, dtype=np.uint32),
            values,
            places,
            0,
        )
        tables = [np.zeros((1, problem.width))], [problem.as_others(items[places], self.mean)]
        gram = None if problem.alpha is None else items.T @ items
        bounded = problem.factors * problem.non_negative
        return run_kernel(block, *tables, problem, "exact_moves", gram, (bounded,))[0][0]

    def save(self, path: str | os.PathLike[str]) -> None:
        with hdf5.writing(path, FACTOR_MODEL) as file:
            file.attrs["written_by"], file.attrs["mean"] = f"hpcopt {__version__}", self.mean
            file.attrs["problem"] = hdf5.checked_text(json.dumps(self.problem._asdict()))
            file.attrs["settings"] = hdf5.checked_text(json.dumps(self.settings))
            for side, name in enumerate(_NAMES):
                self.ids[side].save(file, f"{name}_ids")
                hdf5.put(file, f"{name}_counts", self.counts[side])
                for part in "factors", *["biases"] * self.problem.biases:
                    hdf5.put(file, f"{name}_{part}", getattr(self, f"{name}_{part}"))

    @staticmethod
    def load(path: str | os.PathLike[str]) -> FactorModel:
        with hdf5.reading(path, FACTOR_MODEL) as file:
            problem = Factorisation(**json.loads(file.attrs["problem"]))
            mean = float(file.attrs["mean"])
            model = FactorModel(problem, [], [], [], mean, dict(json.loads(file.attrs["settings"])))
            for name in _NAMES:
                model.ids.append(ids := Ids.load(file, f"{name}_ids"))
                model.counts.append(hdf5.dataset(file, f"{name}_counts", "iu", [len(ids)])[:])
                parts = [hdf5.dataset(file, f"{name}_factors", "f", [len(ids), problem.factors])[:]]
                if problem.biases:
                    parts.append(hdf5.dataset(file, f"{name}_biases", "f", [len(ids)])[:])
                model.tables.append(np.column_stack(parts).astype(np.float64, copy=False))
                if not (np.isfinite(model.tables[-1] + mean).all() and model.counts[-1].min() > 0):
                    raise hdf5.Damaged("a factor is not finite, or a count is not positive.")
            if not (
                1 <= problem.factors <= MOST_FACTORS
                and problem.lambda_ >= 0 <= (problem.alpha or 0)
            ):
                raise hdf5.Damaged(f"its problem is {problem}.")
        return model

    def places(self, users: CodedIds, items: CodedIds) -> tuple[Array, Array]:
        return users.places_in(self.ids[USERS]), items.places_in(self.ids[ITEMS])

    def scores(self, users: CodedIds, items: CodedIds) -> Array:
        places = self.places(users, items)
        scores, k = np.empty(users.codes.size), self.problem.factors
        for start in range(0, scores.size, _PAIRS_AT_ONCE):
            some = slice(start, start + _PAIRS_AT_ONCE)
            a, b = (self.padded[side][places[side][some]] for side in SIDES)
            scores[some] = np.einsum("ij,ij->i", a[:, :k], b[:, :k]) + (a[:, k:] + b[:, k:]).sum(
                axis=1
            )
        return scores + self.mean

    def item_scores(self, users: Array) -> Array:
        """Those of all items, for each of these users' vectors."""
        k = self.problem.factors
        return users[:, :k] @ self.item_factors.T + (
            users[:, k:].sum(axis=1)[:, None] + self.item_biases + self.mean
        )

    @cached_property
    def padded(self) -> list[Array]:
        """The tables with one more row, the average over the ratings, which place -1 finds."""
        pairs = zip(self.tables, self.counts, strict=True)
        return [np.vstack([table, counts @ table / counts.sum()]) for table, counts in pairs]


def best_places(scores: Array, top: int) -> Array:
    """In each row, best first."""
    top = max(0, min(top, scores.shape[1]))
    best = np.sort(np.argpartition(-scores, top - 1, axis=1)[:, :top], axis=1)
    return np.take_along_axis(
        best, np.argsort(-np.take_along_axis(scores, best, 1), 1, "stable"), 1
    )


def id_columns(table: Any, *widths: int) -> Iterable[Array]:
    """Column by column, since one array would turn 64-bit ids into floats."""
    if hasattr(table, "iloc"):
        columns = [table.iloc[:, k].to_numpy() for k in range(table.shape[1])]
    else:
        array = table if isinstance(table, np.ndarray) else np.array(table, object)
        columns = list(array.T) if array.ndim == 2 else []
    if len(columns) not in widths:
        raise InputError(
            f"expected rows of {' or '.join(map(str, widths))} columns: user, item, ..."
        )
    return columns
