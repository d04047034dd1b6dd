"""This module writes and reads the file of a factor model.

docs/reference/formats.md gives its layout.
"""

from __future__ import annotations

import json
import os
from typing import Any

import h5py
import numpy as np

from hpcopt.factors.lists.ranking import ItemSets
from hpcopt.factors.problem import MOST_FACTORS, Factorisation
from hpcopt.io import hdf5
from hpcopt.io.pieces import Pieces, write_pieces
from hpcopt.io.ratings.pairs import Ids
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.shares import Share
from hpcopt.version import __version__

FACTOR_MODEL = hdf5.Kind("factor model", 2)  # Version 2 adds the seen items.
SIDE_NAMES = "user", "item"


def write_factors(model: Any, path: str | os.PathLike[str], comm: Communicator) -> None:
    """Write the model of which each rank has a run of the users and a run of the items."""
    problem, own, ids = model.problem, {}, {}
    for side, name in enumerate(SIDE_NAMES):
        ids[f"{name}_ids"] = model.ids[side].pieces(comm)
        own[f"{name}_counts"] = model.counts[side]
        own[f"{name}_factors"] = model.tables[side][:, : problem.factors]
        if problem.biases:
            own[f"{name}_biases"] = model.tables[side][:, -1]
    if model.seen is not None:
        stops = model.seen.stops + comm.each(model.seen.items.size)[0, : comm.rank].sum()
        own["seen_offsets"] = np.append(0, stops) if comm.is_root else stops
        own["seen_items"] = model.seen.items

    def describe(file: h5py.File) -> None:
        file.attrs["written_by"] = f"hpcopt {__version__}"
        file.attrs["mean"] = model.mean
        file.attrs["problem"] = hdf5.checked_text(json.dumps(problem._asdict()))
        file.attrs["settings"] = hdf5.checked_text(json.dumps(model.settings))

    kind = FACTOR_MODEL._replace(version=1) if model.seen is None else FACTOR_MODEL
    arrays = {name: Pieces.of_rows(rows, comm) for name, rows in own.items()}
    write_pieces(path, kind, comm, describe, ids | arrays)


def read_factors(path: str | os.PathLike[str], share: Share) -> dict[str, Any]:
    """Read a model's fields, with a share of the users and a share of the items."""
    with hdf5.reading(path, FACTOR_MODEL) as file:
        problem = Factorisation(**json.loads(file.attrs["problem"]))
        has_valid_weights = problem.lambda_ >= 0 and (problem.alpha or 0) >= 0
        if not (1 <= problem.factors <= MOST_FACTORS and has_valid_weights):
            raise hdf5.Damaged(f"its problem is {problem}.")
        mean = float(file.attrs["mean"])
        ids, tables, counts = [], [], []
        sizes = sizes_in(file)
        for name, size in zip(SIDE_NAMES, sizes, strict=True):
            run = share.run(size)
            ids.append(Ids.load(file, f"{name}_ids", np.arange(run.start, run.stop)))
            counts.append(hdf5.dataset(file, f"{name}_counts", "iu", [size])[run])
            parts = [hdf5.dataset(file, f"{name}_factors", "f", [size, problem.factors])[run]]
            if problem.biases:
                parts.append(hdf5.dataset(file, f"{name}_biases", "f", [size])[run])
            tables.append(np.column_stack(parts).astype(np.float64, copy=False))
            if not (size and np.isfinite(tables[-1] + mean).all() and (counts[-1] > 0).all()):
                raise hdf5.Damaged("a factor is not finite, or a count is not positive.")
        has_seen = "seen_offsets" in file
        return {
            "problem": problem,
            "ids": ids,
            "tables": tables,
            "counts": counts,
            "mean": mean,
            "settings": dict(json.loads(file.attrs["settings"])),
            "seen": _read_seen(file, share.run(sizes[0]), *sizes) if has_seen else None,
        }


def sizes_in(file: h5py.File) -> list[int]:
    """Return how many users and how many items a model has."""
    return [hdf5.dataset(file, f"{name}_ids", "iuSO", [None]).size for name in SIDE_NAMES]


def _read_seen(file: h5py.File, users: slice, n_users: int, n_items: int) -> ItemSets:
    """Read a run of users' seen items, and check them, since the kernels do not."""
    stored = hdf5.dataset(file, "seen_offsets", "iu", [n_users + 1])
    offsets, total = stored[users.start : users.stop + 1].astype(np.int64), int(stored[-1])
    items = hdf5.dataset(file, "seen_items", "iu", [total])[offsets[0] : offsets[-1]]
    is_ordered = stored[0] == 0 and (np.diff(offsets, prepend=0, append=total) >= 0).all()
    if not is_ordered or ((items < 0) | (items >= n_items)).any():
        raise hdf5.Damaged("its seen items do not fit its users and items.")
    return ItemSets.of_offsets(offsets - offsets[0], items)
