"""This module recognises dates, and takes them apart."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcopt.io.tables.derived import kernels
from hpcopt.io.words.texts import Texts

Array = np.ndarray
ORDERS = {"ymd": "year first", "dmy": "day first", "mdy": "month first"}
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
LEVELS = {"month": _MONTHS.split(), "weekday": _WEEKDAYS.split(), "hour": [*map(str, range(24))]}
_MONTH, _WEEKDAY = (
    "(?:{})[a-z]*".format("|".join(name[:3] for name in LEVELS[part]))
    for part in ("month", "weekday")
)
_DAY, _GAP, _YEAR = r"\d\d?(?:st|nd|rd|th)?", "[-/., ]*", r"(?:\d\d|\d{4}(?::.*)?)"
_FORMS = [
    r"\d{4}([-/.])\d\d?\1\d\d?",
    r"\d\d?([-/.])\d\d?\2(?:\d\d){1,2}",
    r"\d{8}(?=T)",
    rf"\d{{4}}{_GAP}{_MONTH}{_GAP}{_DAY}",
    rf"(?:{_DAY}{_GAP}{_MONTH}{_GAP}|{_MONTH}{_GAP}{_DAY}[-/., ]+){_YEAR}",
]
_DATE = re.compile(rf"(?:{_WEEKDAY}{_GAP})?(?:{'|'.join(_FORMS)})(?:[ ,T].*)?", re.IGNORECASE)
_THURSDAY = 3  # was the first day of 1970


class Dates(NamedTuple):
    """These are the times of one column, on the clock by which they were written."""

    days: Array  # since 1970; NaN if the cell is empty, and infinite if it is no date
    months: Array

    @staticmethod
    def of(texts: Texts, order: str) -> Dates:
        days, months = np.empty(len(texts)), np.empty(len(texts), np.int64)
        places = np.array([order.index(part) for part in "ymd"])
        kernels.read_dates(texts.data, texts.offsets, places, days, months)
        return Dates(days, months)

    def codes(self, part: str) -> Array:
        """Return each date's place in `LEVELS[part]`, or -1 if there is no date."""
        is_date = np.isfinite(self.days)
        hours = np.rint(np.where(is_date, self.days, 0) * 86400).astype(np.int64) // 3600
        codes = {"month": self.months, "weekday": (hours // 24 + _THURSDAY) % 7, "hour": hours % 24}
        return np.where(is_date, codes[part], -1)


def look_like_dates(cells: Sequence[str]) -> bool:
    return bool(cells) and all(map(_DATE.fullmatch, cells))


def order_of(cells: Sequence[str]) -> str | None:
    """Return the order under which all cells are dates. Slashes speak for the month first."""
    if any(re.match(r"\d{4}", cell) for cell in cells) or not cells:
        orders = ["ymd"]
    else:
        orders = ["mdy", "dmy"] if "/" in cells[0] else ["dmy", "mdy"]
    texts = Texts.of(cells)
    return next((order for order in orders if np.isfinite(Dates.of(texts, order).days).all()), None)
