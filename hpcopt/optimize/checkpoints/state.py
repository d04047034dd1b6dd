"""A solver's state is saved as JSON and plain arrays, the same on any number of ranks.

A state is a tree of dataclasses and named tuples, and nothing is pickled. A field annotated
`Vector` has one entry for each column. It is stored in the order of the feature ids, of which each
rank writes and reads only its own runs. A point is stored as its weights and evaluated again, but
a gradient that was carried from earlier points is kept. A row cache is left out, and so is a
preconditioner that follows from the data alone. A partition's own state is dropped on reading if
the rows are now partitioned differently.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import is_dataclass, replace
from typing import Any

import h5py
import numpy as np

from hpcopt.io.hdf5 import Damaged
from hpcopt.io.pieces import Pieces
from hpcopt.optimize.state import RECORDS
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.space import Space
from hpcopt.parallel.tasks import PerPartition, RowCache, RowCaches

Arrays = dict[str, np.ndarray]

_RENAMED = {"Record": "BestSoFar"}  # classes that older checkpoints name otherwise


def in_pieces(space: Space, vectors: np.ndarray) -> Pieces:
    """Return a vector, or a matrix of them, for the root to write in order."""
    arriving = (
        ((*row, run), piece)
        for row in np.ndindex(vectors.shape[:-1])
        for run, piece in space.on_root(vectors[row])
    )
    return Pieces((*vectors.shape[:-1], space.width), vectors.dtype, arriving)


def flatten(state: Any, objective: Any) -> tuple[Any, Arrays, dict[str, Pieces]]:
    """Return a state as a tree for JSON, and the small and the large arrays that the tree names."""
    small: Arrays = {}
    large: dict[str, Pieces] = {}
    space = objective.space

    def keep(array: Any) -> str:
        name = str(len(small) + len(large))
        (large if isinstance(array, Pieces) else small)[name] = array
        return name

    def describe(item: Any, annotation: str = "") -> Any:
        """Return the tree of one item, given the annotation of the field that holds it."""
        if isinstance(item, np.ndarray):
            return (
                {"vector": keep(in_pieces(space, item))}
                if "Vector" in annotation
                else {"array": keep(item)}
            )
        if isinstance(item, RowCache | RowCaches):
            return None
        if isinstance(item, PerPartition):
            names = {number: keep(array) for number, array in _by_partition(item, space.comm)}
            return {"partitions": names, "signature": objective.partitions.signature()}
        if isinstance(item, Space):
            return {"space": None}
        if getattr(item, "is_fixed", False):
            return {"fixed": "preconditioner"}
        if hasattr(item, "excess"):  # a `Point` of any objective
            point = {"point": keep(in_pieces(space, item.w))}
            if getattr(item, "is_carried", False):
                return {"carried": point, "gradient": describe(item.gradient, "Vector")}
            return point
        if (fields := _fields(type(item))) is not None:
            assert RECORDS.get(type(item).__name__) is type(item), (
                f"{type(item)} needs @checkpointed"
            )
            parts = {name: describe(getattr(item, name), kind) for name, kind in fields.items()}
            return {"class": type(item).__name__, "fields": parts}
        return item.item() if isinstance(item, np.generic) else item

    return describe(state), small, large


def read_arrays(tree: Any, stored: h5py.Group, objective: Any) -> Arrays:
    """Read what this rank needs of the arrays that the tree names. It does not communicate."""
    space = objective.space
    match tree:
        case {"class": "FirstLayer"}:  # Format version 1 kept a network's preconditioner.
            return {}
        case {"vector": name} | {"point": name}:
            if stored[name].shape[-1:] != (space.width,) or stored[name].dtype.kind != "f":
                raise Damaged(f"array {name} does not fit the model")
            return {name: space.runs_of(stored[name])}
        case {"array": name}:
            return {name: stored[name][...]}
        case {"partitions": names}:
            own = [names.get(str(number)) for number in objective.partitions.numbers]
            return {name: stored[name][...] for name in own if name}
        case {"fields": _} | {"carried": _}:
            fields = tree.get("fields", tree).values()
            parts = [read_arrays(field, stored, objective) for field in fields]
            return {name: array for part in parts for name, array in part.items()}
    return {}


def unflatten(tree: Any, arrays: Arrays, objective: Any) -> Any:
    """Rebuild the state that `flatten` took apart, for this objective and these ranks."""
    space = objective.space

    def vector(name: str) -> np.ndarray:
        return space.from_order(arrays.pop(name))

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
            case {"fixed": _} | {"class": "FirstLayer"}:
                return copy.copy(objective.preconditioner)
            case {"point": name}:
                return objective.at(vector(name))
            case {"carried": point, "gradient": gradient}:
                return replace(build(point), gradient=build(gradient), is_carried=True)
            case {"class": name, "fields": fields}:
                record = RECORDS[_RENAMED.get(name, name)]
                return record(**{key: build(value) for key, value in fields.items()})
        return node

    return build(tree)


def _by_partition(own: PerPartition, comm: Communicator) -> Iterator[tuple[int, Pieces]]:
    """Yield the number and the array of every rank's partitions."""

    def arriving(holder: int, number: int) -> Iterator[tuple[Any, np.ndarray]]:
        if comm.is_root and holder == 0:
            yield ..., own[number]
        elif comm.is_root:
            array = np.empty(*layouts[holder][number])
            comm.receive(array, holder)
            yield ..., array
        elif comm.rank == holder:
            comm.send(np.ascontiguousarray(own[number]), 0)

    layouts = comm.gather({number: (array.shape, array.dtype) for number, array in own.items()})
    for holder, theirs in enumerate(layouts):
        for number, (shape, dtype) in theirs.items():
            yield number, Pieces(shape, dtype, arriving(holder, number))


def _fields(kind: type) -> dict[str, str] | None:
    """Return the annotation of each field of a dataclass or named tuple, else None."""
    if not (is_dataclass(kind) or hasattr(kind, "_fields")):
        return None
    return {
        name: str(annotation) for name, annotation in getattr(kind, "__annotations__", {}).items()
    }
