"""This module knows the names that the columns of user, item and rating usually have."""

from __future__ import annotations

import re

_USUAL = {
    "user": "user customer visitor reviewer member uid",
    "item": "item movie product book song track artist joke business asin isbn iid",
    "rating": "rating score stars overall count plays value",
}
# For each role, its names from the likeliest down.
USUAL_NAMES = {
    role: [word + ending for word in words.split() for ending in ("", "id", "_id", "-id", " id")]
    for role, words in _USUAL.items()
}


def bare_name(name: object) -> str:
    """Return a column's name without what qualifies it, as in Book-Rating or review:score."""
    return re.split(r"[-_ ](?=rating$)|:", " ".join(str(name).split()).casefold())[-1]


def role_of(name: object) -> str | None:
    """Return the role that a column of this name usually has."""
    return next((role for role, usual in USUAL_NAMES.items() if bare_name(name) in usual), None)
