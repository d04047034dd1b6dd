"""A solver's state as JSON and plain arrays, the same on any number of ranks. Nothing is pickled.

A state is a tree of dataclasses and named tuples. A field annotated `Vector` has one entry for
each column, and is stored whole. A point is stored as its weights, and evaluated again. A memo is
left out, and so is a partition's own state where the rows are dealt differently.
"""

from __future__ import annotations

import sys
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from hpcopt.data.hdf5 import Damaged
from hpcopt.objectives.partitions import Memo, Memos, PerPartition
from hpcopt.objectives.space import Space

Arrays = dict[str, np.ndarray]

_HOMES = ("hpcopt.solvers.", "hpcopt.objectives.preconditioners", "hpcopt.objectives.span")


def flatten(state: Any, objective: Any) -> tuple[Any, Arrays]:
    """Collective. Only the root gets the vectors."""
    arrays: Arrays = {}
    space = objective.space

    def keep(array: np.ndarray) -> str:
        arrays[name := str(len(arrays))] = array
        return name

    def describe(item: Any, annotation: str = "") -> Any:
        if isinstance(item, np.ndarray):
            return (
                {"vector": keep(space.on_root(item))}
                if "Vector" in annotation
                else {"array": keep(item)}
            )
        if isinstance(item, Memo | Memos):
            return None
        if isinstance(item, PerPartition):
            shares = space.comm.in_rank_order(dict(item))
            names = {number: keep(array) for share in shares for number, array in share.items()}
            return {"partitions": names, "signature": objective.partitions.signature()}
        if isinstance(item, Space):
            return {"space": None}
        if hasattr(item, "excess"):
            return {"point": keep(space.on_root(item.w))}
        if (fields := _fields(type(item))) is not None:
            parts = {name: describe(getattr(item, name), kind) for name, kind in fields.items()}
            return {"class": type(item).__name__, "fields": parts}
        return item.item() if isinstance(item, np.generic) else item

    return describe(state), arrays


def unflatten(tree: Any, arrays: Arrays, objective: Any) -> Any:
    space, classes = objective.space, _state_classes()

    def vector(name: str) -> np.ndarray:
        if arrays[name].shape[-1:] != (space.width,) or arrays[name].dtype.kind != "f":
            raise Damaged(f"array {name} does not fit the model")
        return space.part(arrays.pop(name))

    def build(node: Any) -> Any:
        match node:
            case {"vector": name}:
                return vector(name)
            case {"array": name}:
                return arrays[name]
            case {"partitions": names, "signature": signature}:
                if signature != objective.partitions.signature():
                    return None
                return PerPartition(
                    {p.number: arrays[names[str(p.number)]] for p in objective.partitions.own}
                )
            case {"space": _}:
                return space
            case {"point": name}:
                return objective.at(vector(name))
            case {"class": name, "fields": fields}:
                return classes[name](**{key: build(value) for key, value in fields.items()})
        return node

    return build(tree)


def _fields(kind: type) -> dict[str, str] | None:
    if not (is_dataclass(kind) or hasattr(kind, "_fields")):
        return None
    return {
        name: str(annotation) for name, annotation in getattr(kind, "__annotations__", {}).items()
    }


def _state_classes() -> dict[str, type]:
    """The only classes that a file can name: the records of the solvers' own modules."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith(_HOMES)]
    members = [
        item for module in modules for item in vars(module).values() if isinstance(item, type)
    ]
    return {
        k.__name__: k for k in members if k.__module__.startswith(_HOMES) and _fields(k) is not None
    }
