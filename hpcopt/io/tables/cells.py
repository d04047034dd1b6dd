"""This module reads numbers as people write them in tables."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

# Words that often stand for "no value". They say nothing of a column's type.
MARKERS = {"na", "n/a", "#n/a", "nan", "null", "none", "?", "-", ".", "\\n", "inf", "-inf"}
BLANKS = MARKERS - {"inf", "-inf"}
LABEL_MARKERS = {"na", "n/a", "#n/a", "nan", "null", "?"}
_TRUTH = {"true": 1.0, "false": 0.0}
_DECORATED = re.compile(r"([+-]?)\s*[$€£¥]?\s*(.*?)\s*([%$€£¥]?)", re.DOTALL)
_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SURELY_A_NUMBER = re.compile(r"-?\d+(\.\d*)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", re.ASCII)
# A letter that is no exponent shows at a glance that a cell is a word.
_LETTER = re.compile(r"[a-df-zA-DF-Z]")
_SWAP_MARKS = str.maketrans(".,", ",.")
_SPACES_AS_GROUPS = str.maketrans(dict.fromkeys(" \xa0\u202f'\u2019", ","))
_ENOUGH_VOTES = 2000


class NumberStyle(NamedTuple):
    """This is how a table writes its numbers."""

    decimal: str = "."
    # Until the decimal mark is certain, the other one is not taken for a thousands separator.
    is_certain: bool = True

    def parse(self, cell: str) -> float | None:
        """Return a cell's number, or None if it holds none."""
        text = cell.strip().replace("\u2212", "-")
        if text.casefold() in _TRUTH:
            return _TRUTH[text.casefold()]
        if len(text) > 1000 or _LETTER.search(text):
            return None
        if text.startswith("(") and text.endswith(")"):  # An accountant's negative number.
            text = "-" + text[1:-1]
        sign, digits, suffix = _DECORATED.fullmatch(text).groups()  # type: ignore[union-attr]
        digits = digits.translate(_SWAP_MARKS) if self.decimal == "," else digits
        if "," in digits and not self.is_certain:
            return None
        digits = sign + digits.translate(_SPACES_AS_GROUPS)
        digits = digits.replace(",", "") if _GROUPED.fullmatch(digits) else digits
        if not _PLAIN.fullmatch(digits) or not math.isfinite(value := float(digits)):
            return None
        return value / 100 if suffix == "%" else value


POINT, COMMA = NumberStyle("."), NumberStyle(",")


def is_number(cell: str) -> bool:
    if _LETTER.search(cell):
        return cell.strip().casefold() in _TRUTH
    if len(cell) < 100 and _SURELY_A_NUMBER.fullmatch(cell):
        return True
    return POINT.parse(cell) is not None or COMMA.parse(cell) is not None


def is_word(cell: str) -> bool:
    return bool(cell) and cell.casefold() not in MARKERS and not is_number(cell)


def holds_numbers(cells: Iterable[str]) -> bool:
    """Return whether a column is numeric. A few stray words or all-digit codes decide nothing."""
    cells = [cell for cell in cells if cell and cell.casefold() not in MARKERS]
    distinct = set(cells)
    words = {cell for cell in distinct if not is_number(cell)}
    many_kinds = len(words) >= max(3, len(distinct) - len(words))
    return not many_kinds and 2 * sum(cell in words for cell in cells) <= len(cells)


def detect_style(cells: Iterable[str], separator: str | None) -> NumberStyle | str:
    """Return the style of these numbers or, if they can be read both ways, one that shows it."""
    votes, doubtful = {POINT: 0, COMMA: 0}, []
    for cell in cells:
        if "." in cell or "," in cell:
            readings = {style: style.parse(cell) for style in votes}
            possible = [style for style, value in readings.items() if value is not None]
            if len(possible) == 1:
                votes[possible[0]] += 1
                if votes[possible[0]] >= _ENOUGH_VOTES:
                    break
            elif possible:
                doubtful.append(cell)
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    # Semicolons are the sign of a locale with decimal commas.
    for cell in doubtful:
        if "," in cell or separator == ";":
            return cell
    return NumberStyle("," if separator == ";" else ".", is_certain=False)
