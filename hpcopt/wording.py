"""These helpers put numbers into the sentences that users read."""

from __future__ import annotations


def counted(number: int, noun: str, plural: str = "s") -> str:
    """Return a count with its noun, such as "1 rank" or "1,024 ranks"."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}{plural}"
