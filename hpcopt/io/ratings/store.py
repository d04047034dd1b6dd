"""The HDF5 store of ratings. docs/formats.md gives its layout."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpcopt.io import hdf5
from hpcopt.io.ratings.pairs import CodedIds, Ids, Pairs

RATINGS_STORE = hdf5.Kind("ratings store", 1)


def write_ratings(path: str, runs: Sequence[Pairs]) -> str:
    """Returns a description."""
    sizes = []
    with hdf5.writing(path, RATINGS_STORE) as file:
        for name in "user", "item":
            columns: list[CodedIds] = [getattr(run, f"{name}s") for run in runs]
            ids = Ids.sorted({text for column in columns for text in column.counts()})
            ids.save(file, f"{name}_ids")
            hdf5.put(
                file, f"{name}s", np.concatenate([column.places_in(ids) for column in columns])
            )
            sizes.append(f"{len(ids):,} {name}s")
        hdf5.put(file, "ratings", ratings := np.concatenate([run.ratings for run in runs]))
    return f"{ratings.size:,} ratings, {', '.join(sizes)}"


def read_part(path: str, number: int, count: int) -> Pairs:
    with hdf5.reading(path, RATINGS_STORE) as file:
        stored = hdf5.dataset(file, "ratings", "fiu", [None])
        rows, columns = slice(*(stored.size * k // count for k in (number, number + 1))), []
        for name in "user", "item":
            ids = Ids.load(file, f"{name}_ids")
            codes = hdf5.dataset(file, f"{name}s", "iu", [stored.size])[rows]
            if codes.size and not 0 <= codes.min() <= codes.max() < len(ids):
                raise hdf5.Damaged(f"'{name}s' has a place that '{name}_ids' lacks.")
            columns.append(CodedIds(ids.texts, codes.astype(np.int32, copy=False)))
        ratings = stored[rows].astype(np.float64, copy=False)
        if np.isinf(ratings).any():
            raise hdf5.Damaged("a rating is infinite.")
    return Pairs(columns[0], columns[1], ratings)
