"""This module finds the columns of user, item and rating in a table, and reads them."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.io.options import LabelRule
from hpcopt.io.ratings.pairs import CodedIds, Pairs, id_text
from hpcopt.io.ratings.roles import USUAL_NAMES, bare_name
from hpcopt.io.tables.binding import find_column, number_style
from hpcopt.io.tables.columns import ColumnReader
from hpcopt.io.tables.table import TableFile
from hpcopt.io.words.keys import key

_TIME_NAME = re.compile(r"time|date|epoch|^(ts|dt|when|created|updated)$|_(ts|at)$")
_ROW_NAME = re.compile(
    r"id|_id|idx|index|key|no|nr|#|unnamed: 0|(row|rating|review|event)[-_ ]?(id|no|num|number)?"
)
_TIME = re.compile(r"[1-9]\d{8,18}(\.\d*)?|\d{4}-\d\d-\d\d.*")  # since 1970, or a date


class RatingColumns:
    """These are the columns of ratings in one table."""

    def __init__(self, table: TableFile) -> None:
        self.table = table
        self.places = _places(table)  # of the user, the item and, if there is one, the rating
        table.use(self.places)
        self.style = number_style(table, self.places[2:])
        self.missing = set(map(key, table.options.missing)) - {""}

    def pairs(self, chunk: Any) -> Pairs:
        """Decode one chunk, or raise its first fault."""
        batch, is_optional = self.table.batch(chunk), self.table.options.rule is LabelRule.OPTIONAL
        reader = ColumnReader(batch, self.table.names, self.style, self.missing)
        users, items = (_ids(reader, place) for place in self.places[:2])
        lacks_user, lacks_item = _is_empty(users), _is_empty(items)
        if is_optional:  # An empty row still gets its prediction, as an unknown pair does.
            lacks_user, lacks_item = lacks_user & ~lacks_item, lacks_item & ~lacks_user
        reader.note(lacks_user, "the user is empty.")
        reader.note(lacks_item, "the item is empty.")
        ratings = np.full(batch.rows, np.nan)
        if len(self.places) == 3:
            (ratings,) = reader.numbers(self.places[2:], "Correct it, or see --rating-column.")
            if not is_optional:
                reader.note(
                    np.isnan(ratings), "the rating is empty. Remove the line, or give it one."
                )
        reader.finish()
        return Pairs(users, items, ratings)


def _ids(reader: ColumnReader, place: int) -> CodedIds:
    words, codes = reader.words(place)
    return CodedIds(
        [word if word.isdigit() and word.isascii() else id_text(word) for word in words], codes
    )


def _is_empty(ids: CodedIds) -> np.ndarray:
    if "" not in ids.texts:
        return np.zeros(ids.codes.size, bool)
    return np.array([not text for text in ids.texts])[ids.codes]


def _places(table: TableFile) -> list[int]:
    """Choose each column by its option, else by a usual name, else as the first that is left."""
    options, bare = table.options, [bare_name(name) for name in table.names]
    found: dict[str, int] = {}
    for role, usual in USUAL_NAMES.items():
        if spec := getattr(options, f"{role}_column"):
            found[role] = find_column(table, f"--{role}-column", spec)
        elif matches := [bare.index(name) for name in usual if name in bare]:
            found[role] = matches[0]
    needed = ["user", "item", "rating"] if options.rule is LabelRule.NUMBER else ["user", "item"]
    unnamed = [role for role in USUAL_NAMES if role not in found]
    left = (
        _left_over(table, set(found.values()), sum(role in needed for role in unnamed))
        if unnamed
        else []
    )
    guessed = dict(zip(unnamed, left, strict=False))
    if "rating" in guessed and _holds_times(table, guessed["rating"]):
        name = table.names[guessed.pop("rating")]
        table.notes.add(
            f"{name!r} holds times, so it is not the rating. --rating-column overrules that."
        )
    found |= guessed
    if any(role not in found for role in needed) or len(set(found.values())) < len(found):
        raise InputError(
            f"{table.name}: ratings need three different columns: user, item and rating, and its "
            f"columns are {', '.join(map(repr, table.names[:8]))}. Name them with --user-column, "
            "--item-column and --rating-column. Pairs without ratings need --implicit."
        )
    if table.header and guessed:
        choices = " and ".join(f"{table.names[k]!r} for the {role}" for role, k in guessed.items())
        cures = " and ".join(f"--{role}-column" for role in guessed)
        table.notes.add(f"for want of usual names, it takes {choices}. See {cures}.")
    return [found[role] for role in USUAL_NAMES if role in found]


def _left_over(table: TableFile, taken: set[int], needed: int) -> list[int]:
    """Return the columns that may still have a role: no times, and no row numbers if it can."""
    names = enumerate(table.header or table.names[: table.width])  # Row numbers may have no name.
    left = [k for k, name in names if name and k not in taken and not _TIME_NAME.search(key(name))]
    if len(left) > needed and _ROW_NAME.fullmatch(key(table.names[left[0]])):
        cells = table.samples(left[:1])[left[0]]
        if len(set(cells)) == len(cells):
            return left[1:]
    return left


def _holds_times(table: TableFile, place: int) -> bool:
    cells = [cell for cell in table.samples([place])[place] if cell]
    return bool(cells) and all(map(_TIME.fullmatch, cells))
