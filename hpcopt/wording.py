"""These helpers put numbers and names into the sentences and tables that users read."""

from __future__ import annotations

import re

_FORMULA = re.compile(r"[\t\r]|\s*([=@]|[-+](?!\d+(\.\d+)?\Z))")


def counted(number: int, noun: str, plural: str = "s") -> str:
    """Return a count with its noun, such as "1 rank" or "1,024 ranks"."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}{plural}"


def spreadsheet_cell(text: str) -> str:
    """Return text for a CSV file, behind an apostrophe if a spreadsheet would run it."""
    return f"'{text}" if _FORMULA.match(text) else text
