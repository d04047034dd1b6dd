"""A solver's state is saved as JSON and plain arrays, the same on any number of ranks.

A state is a tree of dataclasses and named tuples, and nothing is pickled. A field annotated
`Vector` has one entry for each column, and is stored whole. A point is stored as its weights, and
evaluated again. A row cache is left out. A partition's own state is dropped on reading if the rows
are now partitioned differently.
"""

from __future__ import annotations

from dataclasses import is_dataclass
from typing import Any

import numpy as np

from hpcopt.io.hdf5 import Damaged
from hpcopt.optimize.state import RECORDS
from hpcopt.parallel.space import Space
from hpcopt.parallel.tasks import PerPartition, RowCache, RowCaches

Arrays = dict[str, np.ndarray]

_RENAMED = {"Record": "BestSoFar"}  # classes that older checkpoints name otherwise


def flatten(state: Any, objective: Any) -> tuple[Any, Arrays]:
    """Return a state as a tree for JSON and the arrays that the tree names.

    Every rank must call this, but only the root gets the vectors.
    """
    arrays: Arrays = {}
    space = objective.space

    def keep(array: np.ndarray) -> str:
        name = str(len(arrays))
        arrays[name] = array
        return name

    def describe(item: Any, annotation: str = "") -> Any:
        """Return the tree of one item, given the annotation of the field that holds it."""
        if isinstance(item, np.ndarray):
            if "Vector" in annotation:
                return {"vector": keep(space.on_root(item))}
            return {"array": keep(item)}
        if isinstance(item, RowCache | RowCaches):
            return None
        if isinstance(item, PerPartition):
            shares = space.comm.in_rank_order(dict(item))
            names = {number: keep(array) for share in shares for number, array in share.items()}
            return {"partitions": names, "signature": objective.partitions.signature()}
        if isinstance(item, Space):
            return {"space": None}
        if hasattr(item, "excess"):  # a `Point` of any objective
            return {"point": keep(space.on_root(item.w))}
        if (fields := _fields(type(item))) is not None:
            assert RECORDS.get(type(item).__name__) is type(item), (
                f"{type(item)} needs @checkpointed"
            )
            parts = {name: describe(getattr(item, name), kind) for name, kind in fields.items()}
            return {"class": type(item).__name__, "fields": parts}
        return item.item() if isinstance(item, np.generic) else item

    return describe(state), arrays


def unflatten(tree: Any, arrays: Arrays, objective: Any) -> Any:
    """Rebuild the state that `flatten` took apart, for this objective and these ranks."""
    space = objective.space

    def vector(name: str) -> np.ndarray:
        if arrays[name].shape[-1:] != (space.width,) or arrays[name].dtype.kind != "f":
            raise Damaged(f"array {name} does not fit the model")
        return space.part(arrays.pop(name))

    def build(node: Any) -> Any:
        """Return the item that one node of the tree describes."""
        match node:
            case {"vector": name}:
                return vector(name)
            case {"array": name}:
                return arrays[name]
            case {"partitions": names, "signature": signature}:
                if signature != objective.partitions.signature():
                    return None
                return PerPartition(
                    {n: arrays[names[str(n)]] for n in objective.partitions.numbers}
                )
            case {"space": _}:
                return space
            case {"point": name}:
                return objective.at(vector(name))
            case {"class": name, "fields": fields}:
                record = RECORDS[_RENAMED.get(name, name)]
                return record(**{key: build(value) for key, value in fields.items()})
        return node

    return build(tree)


def _fields(kind: type) -> dict[str, str] | None:
    """Return the annotation of each field of a dataclass or named tuple, else None."""
    if not (is_dataclass(kind) or hasattr(kind, "_fields")):
        return None
    return {
        name: str(annotation) for name, annotation in getattr(kind, "__annotations__", {}).items()
    }
