"""This module reads what Python callers pass: tables of ratings, lists of ids, and rated items."""

from __future__ import annotations

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.io.ratings.pairs import CodedIds, Ids, Pairs, id_text
from hpcopt.io.ratings.roles import role_of

Array = np.ndarray
ROLES = "user", "item", "rating"
ColumnNames = tuple[Any, Any, Any]  # of the user, the item and the rating; None where not given
UNNAMED: ColumnNames = None, None, None


def pairs_of(table: Any, ratings: Any = None, names: ColumnNames = UNNAMED) -> Pairs:
    """Return the pairs of a sparse matrix, a DataFrame, or rows of user, item and perhaps rating.

    `ratings` take the place of the table's own. A rating is NaN if there are none at all.
    """
    if hasattr(table, "tocoo"):
        entries = table.tocoo()
        if entries.ndim != 2:
            raise InputError("a sparse matrix of ratings needs a row for each user.")
        users = _coded_numbers(entries.row, entries.shape[0])
        items = _coded_numbers(entries.col, entries.shape[1])
        return Pairs(users, items, _finite(entries.data, entries.nnz))
    user_column, item_column, rating_column = columns_of(table, names, ratings is None)
    if ratings is None:
        ratings = rating_column
    size = len(user_column)
    return Pairs(
        _coded(user_column, "user"),
        _coded(item_column, "item"),
        np.full(size, np.nan) if ratings is None else _finite(ratings, size),
    )


def columns_of(
    table: Any, names: ColumnNames = UNNAMED, wants_ratings: bool = False
) -> tuple[Array, Array, Array | None]:
    """Return the users, items and any ratings. One array for all would round 64-bit ids."""
    if hasattr(table, "columns"):
        labels = list(getattr(table, "column_names", table.columns))
        places = _places_by_name(labels, names, wants_ratings)
        columns = [
            np.asarray(table.iloc[:, place] if hasattr(table, "iloc") else table[labels[place]])
            for place in places
        ]
    else:
        array = table if isinstance(table, np.ndarray) else np.array(table, object)
        columns = list(np.asarray(array).T) if array.ndim == 2 else []
        if len(columns) not in (2, 3):
            raise InputError("expected rows of 2 or 3 columns: user, item and rating.")
    return columns[0], columns[1], columns[2] if len(columns) == 3 else None


def id_texts(ids: Any, name: str) -> list[str]:
    """Return the texts of one id or of a sequence of ids. `name` is the argument's, for errors."""
    if isinstance(ids, str) or not isinstance(ids, Iterable):
        return [id_text(ids)]
    if getattr(ids, "ndim", 1) != 1 or hasattr(ids, "tocoo"):
        raise InputError(f"{name} must be a flat sequence of ids.")
    given = ids.tolist() if hasattr(ids, "tolist") else list(ids)
    if any(isinstance(one, bool | np.bool_ | tuple | list | np.ndarray) for one in given):
        raise InputError(f"{name} must be a flat sequence of ids, and not a mask or pairs.")
    return [id_text(one) for one in given]


def rated_items(
    rated: Any, items: Ids, names: ColumnNames = UNNAMED, prefers_ratings: bool = False
) -> tuple[list[str], Array]:
    """Return one user's items and their ratings, which are NaN where there are none.

    `rated` is a sequence of items, a mapping or a Series from items to ratings, a row of a sparse
    matrix, or the user's rows of a DataFrame.
    """
    if hasattr(rated, "tocoo"):
        row = rated.tocoo(copy=True)
        if row.ndim == 2 and row.shape[0] != 1:
            raise InputError(f"rated must be one row of a sparse matrix, and has {row.shape[0]}.")
        row.sum_duplicates()
        return [*map(str, row.col.tolist())], row.data.astype(np.float64)
    if hasattr(rated, "columns"):
        pairs = pairs_of(rated, names=names)
        if np.unique(pairs.users.codes).size > 1:
            raise InputError("rated has rows of several users. Use recommend_many for those.")
        return [pairs.items.texts[code] for code in pairs.items.codes.tolist()], pairs.ratings
    if isinstance(rated, Mapping):
        return id_texts(rated.keys(), "rated"), _numbers(list(rated.values()))
    if hasattr(rated, "iloc") and _maps_to_ratings(rated, items, names, prefers_ratings):
        return id_texts(rated.index, "rated"), _numbers(rated.tolist())
    texts = id_texts(rated, "rated")
    return texts, np.full(len(texts), np.nan)


def _maps_to_ratings(series: Any, items: Ids, names: ColumnNames, by_default: bool) -> bool:
    """Return whether a Series has the items in its index, and not in its values."""

    def has_role(name: Any, role: int) -> bool:
        return name is not None and (name == names[role] or role_of(name) == ROLES[role])

    if series.empty or has_role(series.name, 1):
        return False
    if has_role(series.index.name, 1) or has_role(series.name, 2):
        return True
    values = series.tolist()
    if not all(isinstance(value, numbers.Real) for value in values):
        return False
    if (items.find(id_texts(series.index, "rated")) < 0).all():
        return False
    is_fraction = any(value % 1 for value in values)
    if by_default or is_fraction or (items.find([*map(id_text, values)]) < 0).all():
        return True
    if type(series.index).__name__ == "RangeIndex" and series.index[0] == 0:
        return False  # pandas has only numbered the values.
    raise InputError(
        "rated is a Series whose index and values could both be items. Pass rated.to_dict() for "
        "items with ratings, or rated.tolist() for items."
    )


def _places_by_name(labels: Sequence[Any], names: ColumnNames, wants_ratings: bool) -> list[int]:
    """Find each role's column by its given name, else by a usual name, else by its position."""
    found: dict[str, int] = {}
    for role, name in zip(ROLES, names, strict=True):
        if name in labels and name is not None:
            found[role] = labels.index(name)
        elif name is not None and (role != "rating" or wants_ratings):
            raise InputError(f"{role}_column is {name!r}, but the columns are {labels}.")
    for role in ROLES:
        usual = [
            place
            for place, label in enumerate(labels)
            if role_of(label) == role and place not in found.values()
        ]
        if role not in found and len(usual) == 1:
            found[role] = usual[0]

    # A position says something only in a table that has no other columns.
    left = [place for place in range(len(labels)) if place not in found.values()]
    for role in ROLES:
        if role not in found and left and len(labels) <= 3:
            if role == "rating" and re.search(r"time|date|^ts$", str(labels[left[0]]), re.I):
                break
            found[role] = left.pop(0)
    if "user" not in found or "item" not in found or len(set(found.values())) < len(found):
        raise InputError(
            f"the columns {labels} do not say which are the user and the item. "
            "Name them with user_column, item_column and rating_column."
        )
    return [found[role] for role in ROLES if role in found]


def _coded(column: Array, role: str) -> CodedIds:
    """Refuse a missing id, which would otherwise become a user or an item named 'nan'."""
    if (
        column.dtype.kind in "iu"
        and column.size
        and column.min() >= 0
        and column.max() < column.size
    ):
        return _coded_numbers(column, int(column.max()) + 1)
    coded = CodedIds.of(column)
    for code, text in enumerate(coded.texts):
        if text.lower() in ("", "nan", "none", "<na>", "nat"):
            for row in np.flatnonzero(coded.codes == code).tolist():
                if not (text and isinstance(column[row], str)):  # "Nan" and "None" may be names.
                    raise InputError(f"row {row}: the {role} is missing. Drop such rows first.")
    return coded


def _coded_numbers(ids: Array, bound: int) -> CodedIds:
    """Code whole numbers from 0 to below `bound`, which needs no sorting if they are dense."""
    if bound > max(ids.size, 1 << 10):
        return CodedIds.of(ids)
    return CodedIds([*map(str, range(bound))], ids.astype(np.int32, copy=False))


def _finite(ratings: Any, size: int) -> Array:
    try:
        found = np.asarray(ratings, np.float64)
    except (TypeError, ValueError):
        found = np.array(np.nan)
    if found.shape != (size,) or not np.isfinite(found).all():
        raise InputError("each pair needs a finite rating, in y or in a third column.")
    return found


def _numbers(ratings: list[Any]) -> Array:
    """Return the ratings, with NaN for any that is no number."""
    return np.array(
        [r if isinstance(r, numbers.Number | np.bool_) else np.nan for r in ratings], float
    )
