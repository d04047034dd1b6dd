"""A factor model is a fitted factorisation."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from hpcopt.backends.ratings import ITEMS, SIDES, USERS, RatingsBlock, Triples
from hpcopt.errors import InputError
from hpcopt.factors import inputs
from hpcopt.factors.files import SIDE_NAMES, read_factors, write_factors
from hpcopt.factors.lists.ranking import ItemSets, Lists, Queries, Ranker
from hpcopt.factors.problem import Factorisation
from hpcopt.factors.rows import tasks
from hpcopt.io.ratings.pairs import CodedIds, Ids, Pairs, id_text
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.shares import Share
from hpcopt.parallel.threads import start_workers

Array = np.ndarray
_PAIRS_AT_ONCE = 1 << 14


@dataclass(frozen=True, eq=False)
class FactorModel:
    """A factorisation, as `load_model` returns it. An unknown id stands for the average one.

    >>> model = hpcopt.load_model("model.h5")
    >>> model.predict([[42, 1]]), model.recommend(42, top=10, rated=[1, 7])
    """

    problem: Factorisation
    ids: list[Ids]  # Each of these lists has the users', and then the items'.
    tables: list[Array]  # with the biases, if there are any, as the last column
    counts: list[Array]
    mean: float  # that is added to every score; 0 without biases
    settings: dict[str, Any] = field(default_factory=dict)
    seen: ItemSets | None = None  # each user's rated items, if the fit has kept them
    column_names: inputs.ColumnNames = inputs.UNNAMED  # in DataFrames; a file does not keep them
    is_sharded = False  # See `ShardedFactors`.

    user_ids = property(lambda self: self.ids[USERS].array)
    item_ids = property(lambda self: self.ids[ITEMS].array)
    user_factors = property(lambda self: self.tables[USERS][:, : self.problem.factors])
    item_factors = property(lambda self: self.tables[ITEMS][:, : self.problem.factors])
    user_biases = property(lambda self: self.tables[USERS][:, self.problem.factors :].sum(axis=1))
    item_biases = property(lambda self: self.tables[ITEMS][:, self.problem.factors :].sum(axis=1))

    def predict(self, pairs: Any) -> Array:
        """Return the rating of each row, which is a user and an item."""
        users, items, _ = inputs.columns_of(pairs, self.column_names)
        return self.scores(CodedIds.of(users), CodedIds.of(items))

    def recommend(
        self,
        user: Any,
        top: int = 10,
        rated: Any = None,
        *,
        candidates: Any = None,
        exclude: Any = (),
        include_seen: bool = False,
    ) -> list[tuple[Any, float]]:
        """Return a user's best items with their scores.

        The list leaves out `rated`, `exclude`, what the model has kept as seen, and all but any
        `candidates`. An unknown user is folded in from `rated`, if that holds ratings or clicks.
        """
        users = self.ids[USERS].find([id_text(user)])
        self._warn_of_seen(rated, include_seen)
        triples = None if rated is None else self._one_users_ratings(rated, is_new=users[0] < 0)
        queries = self.queries(users, triples, include_seen)
        places, scores = self.ranker(candidates, exclude).best(queries, top)
        return self._named(ITEMS, places[0], scores[0])

    def recommend_many(
        self,
        users: Any = None,
        top: int = 10,
        rated: Any = None,
        *,
        candidates: Any = None,
        exclude: Any = (),
        include_seen: bool = False,
        n_jobs: int | None = None,
    ) -> Lists:
        """Return the lists of these users, or of all, as `recommend` would, on all cores.

        `rated` is a table or a sparse matrix of ratings, such as the one that was fitted.
        """
        wanted = self.ids[USERS]
        if users is not None:
            texts = inputs.id_texts(users, "users")
            wanted = Ids(list(dict.fromkeys(texts)))
        self._warn_of_seen(rated, include_seen)
        triples = None
        if rated is not None:
            pairs = inputs.pairs_of(rated, names=self.column_names)
            if users is not None and self._is_slice_of_rows(rated, texts):
                row_ids = [texts[int(row)] for row in pairs.users.texts]
                pairs = pairs._replace(users=CodedIds(row_ids, pairs.users.codes))
            triples = self.known_ratings(pairs, wanted)
        queries = self.queries(self.ids[USERS].find(wanted.texts), triples, include_seen)
        with start_workers(Communicator(), n_jobs if n_jobs and n_jobs > 0 else None) as workers:
            places, scores = self.ranker(candidates, exclude).best(queries, top, workers.threads)
        return Lists.of(self.typed_ids(USERS, wanted), self.item_ids.take, places, scores)

    def similar_items(
        self, item: Any, top: int = 10, *, candidates: Any = None, exclude: Any = ()
    ) -> list[tuple[Any, float]]:
        """Return the other items whose factors are nearest to this one's, with their cosines."""
        return self._similar(ITEMS, item, top, candidates, exclude)

    def similar_users(
        self, user: Any, top: int = 10, *, candidates: Any = None, exclude: Any = ()
    ) -> list[tuple[Any, float]]:
        """Return the other users whose factors are nearest to this one's, with their cosines."""
        return self._similar(USERS, user, top, candidates, exclude)

    def fold_in(self, ratings: Any) -> Array:
        """Return the factors, and any bias, of a new user with these ratings by item."""
        triples = self._one_users_ratings(ratings, is_new=True)
        return self._folded_in(USERS, triples, 1)[0]

    def extended(self, table: Any, ratings: Any = None) -> FactorModel:
        """Return a model with the table's new users and items folded in. No known vector moves."""
        pairs = inputs.pairs_of(table, ratings, self.column_names)
        if not self.problem.is_implicit and np.isnan(pairs.ratings).any():
            raise InputError("each pair needs a finite rating, in y or in a third column.")
        known = [len(ids) for ids in self.ids]
        ids, tables = [], []
        for side in SIDES:
            occurring = list(pairs.side(side).counts())
            places = self.ids[side].find(occurring)
            new = [text for text, place in zip(occurring, places, strict=True) if place < 0]
            ids.append(Ids([*self.ids[side].texts, *new]))
            tables.append(np.vstack([self.tables[side], self.padded[side][[-1] * len(new)]]))
        users, items = (pairs.side(side).places_in(ids[side]) for side in SIDES)
        distinct = np.unique(np.column_stack([users, items]), axis=0)
        counts = [np.bincount(distinct[:, side], minlength=len(ids[side])) for side in SIDES]
        for side in SIDES:
            counts[side][: known[side]] = self.counts[side]
        seen = None
        if self.seen is not None:
            all_seen = np.vstack([np.column_stack(self.seen.pairs()), distinct])
            seen = ItemSets.of_pairs(all_seen[:, USERS], all_seen[:, ITEMS], len(ids[USERS]))

        model = replace(self, ids=ids, tables=tables, counts=counts, seen=seen)
        for side in USERS, ITEMS, USERS:  # The users come again, for their ratings of new items.
            own, other = (users, items) if side == USERS else (items, users)
            is_new = own >= known[side]
            triples = own[is_new] - np.int32(known[side]), other[is_new], pairs.ratings[is_new]
            n_new = len(ids[side]) - known[side]
            tables[side][known[side] :] = model._folded_in(side, triples, n_new)
            model = replace(model)  # This forgets what was cached of the tables.
        return model

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as HDF5."""
        write_factors(self, path, Communicator())

    @staticmethod
    def load(
        path: str | os.PathLike[str],
    ) -> FactorModel:
        """Read a model that `save` wrote."""
        return FactorModel(**read_factors(path, Share()))

    def own_rows(self, side: int) -> slice:
        """Return the places of the users, or items, that are in this rank's tables."""
        return slice(0, len(self.ids[side]))

    def size(self, side: int) -> int:
        """Return how many users, or items, the model has."""
        return len(self.ids[side])

    def find(self, side: int, texts: Sequence[str]) -> Array:
        """Return each id's place, or -1 for one that is unknown."""
        return self.ids[side].find(texts)

    def ids_at(self, side: int, places: Array) -> Array:
        """Return the ids at these places, as numbers if all of the model's are."""
        return self.ids[side].array[places]

    def vectors(self, side: int, places: Array) -> Array:
        """Return the rows at these places. The place -1 has the average one."""
        return self.padded[side][places]

    def seen_by(self, users: Array) -> ItemSets:
        """Return the items that the model has kept as seen by the users at these places."""
        assert self.seen is not None
        return self.seen.take(users)

    def ranker_of(self, side: int, targets: Array, allowed: Array | None = None) -> Ranker:
        """Return what lists the users, or items, given a target for each of `own_rows`."""
        return Ranker(targets, allowed)

    def for_ids(self, users: Iterable[str], items: Iterable[str]) -> FactorModel:
        """Return a model that has at least these ids. It is collective if the model is sharded."""
        return self

    def for_pairs(self, runs: Sequence[Pairs]) -> FactorModel:
        """Return a model that scores these pairs."""
        users, items = ([run.side(side).texts for run in runs] for side in SIDES)
        return self.for_ids(chain.from_iterable(users), chain.from_iterable(items))

    def places(self, users: CodedIds, items: CodedIds) -> tuple[Array, Array]:
        """Return the ids' rows in the tables, or -1 for those that are unknown."""
        return users.places_in(self.ids[USERS]), items.places_in(self.ids[ITEMS])

    def scores(self, users: CodedIds, items: CodedIds) -> Array:
        """Return the predicted rating of each pair."""
        places = self.places(users, items)
        scores, k = np.empty(users.codes.size), self.problem.factors
        for start in range(0, scores.size, _PAIRS_AT_ONCE):
            chunk = slice(start, start + _PAIRS_AT_ONCE)
            a, b = (self.padded[side][places[side][chunk]] for side in SIDES)
            biases = (a[:, k:] + b[:, k:]).sum(axis=1)
            scores[chunk] = np.einsum("ij,ij->i", a[:, :k], b[:, :k]) + biases
        return scores + self.mean

    def known_ratings(self, pairs: Pairs, users: Ids) -> Triples:
        """Return those of the pairs that these users have with known items, by their places."""
        rows, items = pairs.users.places_in(users), pairs.items.places_in(self.ids[ITEMS])
        is_known = (rows >= 0) & (items >= 0)
        if is_known.all():
            return rows, items, pairs.ratings
        return rows[is_known], items[is_known], pairs.ratings[is_known]

    def queries(
        self, users: Array, rated: Triples | None = None, include_seen: bool = False
    ) -> Queries:
        """Return the queries of the users at these places. `rated` numbers them by their order.

        A user at -1 is folded in from `rated`, or else is the average one.
        """
        vectors = self.vectors(USERS, users)
        left_out = [] if self.seen is None or include_seen else [self.seen_by(users)]
        if rated is not None:
            rows, items, ratings = rated
            if not include_seen:
                left_out.append(ItemSets.of_pairs(rows, items, users.size))
            is_new = users < 0
            if is_new.any() or self.is_sharded:  # Other ranks may need this one to fold in.
                numbers = (np.cumsum(is_new) - 1).astype(np.int32)
                theirs = is_new[rows]
                triples = numbers[rows[theirs]], items[theirs], ratings[theirs]
                vectors[is_new] = self._folded_in(USERS, triples, int(is_new.sum()))
        if self.problem.biases:
            vectors = np.column_stack([vectors, np.ones(users.size)])
        return Queries(vectors, left_out)

    def ranker(self, candidates: Any = None, exclude: Any = ()) -> Ranker:
        """Return what lists items for `queries`."""
        return self.ranker_of(ITEMS, self._item_targets, self._allowed(ITEMS, candidates, exclude))

    def neighbour_ranker(self, side: int, candidates: Any = None, exclude: Any = ()) -> Ranker:
        """Return what lists the users, or items, that are nearest by their cosines."""
        allowed = self._allowed(side, candidates, exclude)
        return self.ranker_of(side, self._directions[side], allowed)

    def neighbour_queries(self, side: int, places: Array) -> Queries:
        """Return the queries for the neighbours of the users, or items, at these places."""
        directions = _of_length_one(self.vectors(side, places)[:, : self.problem.factors])
        return Queries(directions, [ItemSets.of_offsets(np.arange(places.size + 1), places)])

    def find_known(self, side: int, texts: Sequence[str]) -> Array:
        """Return each id's place, and refuse one that is unknown."""
        places = self.find(side, texts)
        if (places < 0).any():
            unknown = texts[int(places.argmin())]
            raise InputError(f"the model knows no {SIDE_NAMES[side]} {unknown!r}.")
        return places

    def typed_ids(self, side: int, ids: Ids) -> Array:
        """Return ids as numbers only if the model's own are numbers."""
        return np.array(ids.texts, object) if self.id_type(side) is object else ids.array

    def id_type(self, side: int) -> type:
        """Return the type of an array of the users' ids, or of the items'."""
        return object if self.ids[side].array.dtype == object else np.int64

    @cached_property
    def padded(self) -> list[Array]:
        """The tables with one more row, the average over the ratings, which place -1 finds."""
        pairs = zip(self.tables, self.counts, strict=True)
        return [np.vstack([table, counts @ table / counts.sum()]) for table, counts in pairs]

    @cached_property
    def _item_targets(self) -> Array:
        """The items' vectors as `Factorisation.pack` gives them, without the padding."""
        if not self.problem.biases:
            return self.tables[ITEMS]
        return self.problem.pack(self.tables[ITEMS], self.mean)[:, : self.problem.factors + 2]

    @cached_property
    def _directions(self) -> list[Array]:
        return [_of_length_one(factors) for factors in (self.user_factors, self.item_factors)]

    def _folded_in(self, side: int, triples: Triples, count: int) -> Array:
        """Solve for `count` new users, or items, given their rows, the others' and the ratings.

        Repeats are combined as in training. A pair without a rating is one click, or for explicit
        ratings nothing. One without ratings gets the average vector.
        """
        problem = self.problem
        rows, columns, ratings = triples
        if problem.is_implicit:
            ratings = np.where(np.isnan(ratings), 1.0, ratings)
        usable = np.isfinite(ratings)
        block = RatingsBlock.packed(
            rows=rows[usable],
            columns=columns[usable],
            ratings=ratings[usable],
            own=range(count),
            n_columns=self.size(1 - side),
            adds_up=problem.is_implicit,
        )
        vectors = np.zeros((count, problem.width))
        others, gram = self.vectors(1 - side, block.needed), None
        if problem.is_implicit:
            gram = np.pad(self._gram(1 - side), (0, problem.padded_width - problem.width))
        if block.ratings.size:
            tasks.exact_solves(
                block,
                vectors,
                [np.zeros_like(vectors)],
                [problem.pack(others, self.mean)],
                problem.terms(gram, vectors.dtype),
                problem.factors if problem.non_negative else 0,
            )
        vectors[np.diff(block.offsets) == 0] = self.vectors(side, np.array([-1]))
        return vectors

    def _gram(self, side: int) -> Array:
        return self.tables[side].T @ self.tables[side]

    def _one_users_ratings(self, rated: Any, is_new: bool) -> Triples:
        texts, ratings = inputs.rated_items(rated, self.ids[ITEMS], self.column_names, is_new)
        items = self.ids[ITEMS].find(texts)
        is_known = items >= 0
        if texts and not is_known.any():
            warnings.warn(
                f"the model knows none of the rated items, such as {texts[0]!r}.", stacklevel=3
            )
        return np.zeros(is_known.sum(), np.int32), items[is_known], ratings[is_known]

    def _is_slice_of_rows(self, rated: Any, users: list[str]) -> bool:
        """Return whether `rated` is matrix[users], and not the whole matrix that was fitted."""
        if not hasattr(rated, "tocoo") or rated.shape[0] != len(users):
            return False
        return self.user_ids.dtype == object or rated.shape[0] <= self.user_ids.max()

    def _allowed(self, side: int, candidates: Any, exclude: Any) -> Array | None:
        """Return a mask of the `own_rows` that a list may hold, or None for all."""
        excluded = self.find(side, [] if exclude is None else inputs.id_texts(exclude, "exclude"))
        if candidates is None and not excluded.size:
            return None
        own = self.own_rows(side)
        rows = np.arange(own.start, own.stop)
        allowed = ~np.isin(rows, excluded)
        if candidates is not None:
            places = self.find(side, inputs.id_texts(candidates, "candidates"))
            if places.size and (places < 0).all():
                raise InputError(f"the model knows none of the candidate {SIDE_NAMES[side]}s.")
            allowed &= np.isin(rows, places)
        return allowed

    def _similar(
        self, side: int, one: Any, top: int, candidates: Any, exclude: Any
    ) -> list[tuple[Any, float]]:
        queries = self.neighbour_queries(side, self.find_known(side, [id_text(one)]))
        places, scores = self.neighbour_ranker(side, candidates, exclude).best(queries, top)
        return self._named(side, places[0], scores[0])

    def _named(self, side: int, places: Array, scores: Array) -> list[tuple[Any, float]]:
        ids = self.ids[side].array[places[places >= 0]]
        return list(zip(ids.tolist(), scores[places >= 0].tolist(), strict=True))

    def _warn_of_seen(self, rated: Any, include_seen: bool) -> None:
        if rated is None and self.seen is None and not include_seen:
            warnings.warn(
                "this list may hold items that the user has already seen. Pass rated=, fit with "
                "keep_seen=True, or pass include_seen=True if that is what you want.",
                stacklevel=3,
            )


def _of_length_one(factors: Array) -> Array:
    """Return the rows scaled to length 1, unless they are 0."""
    norms = np.linalg.norm(factors, axis=1, keepdims=True)
    return factors / np.where(norms > 0, norms, 1)
