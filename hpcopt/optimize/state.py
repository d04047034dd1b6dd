"""A method's state is explicit: a tree of small records, from which its next step follows.

A record is a dataclass or a named tuple, marked `@checkpointed`. That is all that checkpoints
need to know of it, if its model-sized arrays are annotated as `Vector`.
"""

from __future__ import annotations

from typing import Protocol, TypeVar, runtime_checkable

from hpcopt.optimize.protocols import Point

C = TypeVar("C", bound=type)

RECORDS: dict[str, type] = {}  # the only classes that a checkpoint can name


class State(Protocol):
    """A state is whatever a method needs for its next step, which includes the current point."""

    @property
    def point(self) -> Point: ...


@runtime_checkable
class DualState(Protocol):
    """The state of a dual method also holds a proved lower bound on the optimum."""

    @property
    def lower_bound(self) -> float: ...


def checkpointed(record: C) -> C:
    """Let checkpoints hold this class. They name it and its fields, so neither may be renamed."""
    RECORDS[record.__name__] = record
    return record
