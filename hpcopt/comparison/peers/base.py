"""A peer prepares a fit, which takes an effort from 0 up.

One more is twice the iterations, or a tolerance several times tighter. Only the fit is timed, so
converting the data is free.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple

from hpcopt.errors import InputError

Fit = Callable[[float], Any]
Prepare = Callable[[Any, int, ExitStack], Fit]  # of the subject, the cores, and what it may open


class Peer(NamedTuple):
    """A peer is another trainer. If it has several solvers for a problem, the fastest counts."""

    is_installed: Callable[[], object]
    prepare: Prepare
    other_solvers: tuple[Prepare, ...] = ()
    beside: Mapping[str, Prepare] = {}  # contenders that are timed in its process, on its data


def refuse_if(is_needed: object, what: str) -> None:
    """Refuse a problem that needs something which the peer lacks."""
    if is_needed:
        raise InputError(f"cannot minimise this objective: it has no {what}")


def iterations_at(effort: float) -> int:
    return round(4 * 2**effort)
