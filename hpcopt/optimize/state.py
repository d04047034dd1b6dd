"""A method's state is explicit: a tree of small records, from which its next step follows.

A record is a dataclass or a named tuple, marked `@checkpointed`. That is all that checkpoints
need to know of it, if its model-sized arrays are annotated as `Vector`.
"""

from __future__ import annotations

from typing import Protocol, TypeVar

from hpcopt.optimize.protocols import Point

C = TypeVar("C", bound=type)

RECORDS: dict[str, type] = {}  # the only classes that a checkpoint can name


class State(Protocol):
    """A state is whatever a method needs for its next step, which includes the current point."""

    @property
    def point(self) -> Point: ...


def checkpointed(record: C) -> C:
    """Let checkpoints hold this class. They name it and its fields, so neither may be renamed."""
    RECORDS[record.__name__] = record
    return record
