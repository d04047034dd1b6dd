"""A checkpointer saves a solve and takes it up again.

docs/reference/formats.md gives the layout.
"""

from __future__ import annotations

import json
import logging
import os
import time
from dataclasses import asdict, replace
from typing import Any

import h5py
import numpy as np

from hpcopt.errors import InputError
from hpcopt.io import hdf5
from hpcopt.io.pieces import write_pieces
from hpcopt.optimize.checkpoints.state import flatten, in_pieces, read_arrays, unflatten
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.progress import Snapshot
from hpcopt.optimize.protocols import Objective, Point
from hpcopt.parallel.communicator import Communicator

CHECKPOINT = hdf5.Kind("checkpoint", 2)  # Version 2 adds kinds of state, in the same layout.
DEFAULT_INTERVAL = 600.0
_SAME_GRADIENT = 1e-9  # of its scale; adding in another order changes far less
_SAME_FLOAT32_GRADIENT = 1e-4
log = logging.getLogger(__name__)


class Checkpointer:
    """A checkpointer saves one solve to one file, every `interval` seconds.

    Its `identity` is what must be the same for a run to go on: the problem, solver and data.
    """

    def __init__(self, path: str, interval: float, comm: Communicator) -> None:
        self.path, self.interval, self.comm = path, interval, comm
        self.identity: dict[str, Any] = {}
        self.saved_at = time.monotonic()
        self.exists = comm.broadcast(comm.is_root and os.path.exists(path))

    def require(self, identity: dict[str, Any]) -> None:
        """Add to the identity, and refuse an existing checkpoint that differs."""
        self.identity |= json.loads(json.dumps(identity))  # as it will be read back
        if self.exists:
            with self.comm.together(), hdf5.reading(self.path, CHECKPOINT) as file:
                saved = json.loads(file.attrs["identity"])
                differences = [
                    f"{key} was {saved.get(key)} and is now {value}"
                    for key, value in self.identity.items()
                    if saved.get(key) != value
                ]
                if differences:
                    raise self._refusal("; ".join(differences))

    def earlier_choices(self, options: SolverOptions) -> SolverOptions:
        """Return the saved options, if any, so that a resumed run keeps what `auto` chose."""
        if self.exists:
            with self.comm.together(), hdf5.reading(self.path, CHECKPOINT) as file:
                options = replace(options, **json.loads(file.attrs["settings"]))
        return options

    def attach(self, objective: Objective, options: SolverOptions) -> Snapshot | None:
        """Get ready to save this objective's solve, and return what there is to resume."""
        self.objective, self.options = objective, options
        if not self.exists:
            return None
        space = objective.space
        ids = space.in_order(space.ids)
        with self.comm.together(), hdf5.reading(self.path, CHECKPOINT) as file:
            saved_ids = hdf5.dataset(file, "ids", "u", [None])
            if space.has_ids and not (
                saved_ids.size == space.width and np.array_equal(space.runs_of(saved_ids), ids)
            ):
                raise self._refusal("the data has other features in use")
            tree = json.loads(file.attrs["snapshot"])
            arrays = read_arrays(tree, file["arrays"], objective)
            gradient = space.runs_of(hdf5.dataset(file, "gradient", "f", [space.width]))
        try:
            snapshot: Snapshot = unflatten(tree, arrays, objective)
        except (KeyError, TypeError, IndexError, hdf5.Damaged) as error:
            raise InputError(f"{self.path}: this checkpoint is damaged: {error!r}.") from None

        # A changed label or value shows in the gradient, so no pass is spent on a hash.
        point = snapshot.state.point
        scale = snapshot.cold_gradient_norm + objective.convexity * space.norm(point.w)
        share = _SAME_FLOAT32_GRADIENT if point.w.dtype == np.float32 else _SAME_GRADIENT
        if (
            not space.norm(self._exact_gradient(point) - space.from_order(gradient))
            <= share * scale
        ):
            raise self._refusal("the data has the same shape, but other values or labels")
        log.info("resuming from iteration %d of %s", snapshot.progress.iteration, self.path)
        return snapshot

    def is_due(self) -> bool:
        return time.monotonic() - self.saved_at >= self.interval

    def save(self, snapshot: Snapshot) -> None:
        """Write the snapshot. Every rank must call this."""
        space = self.objective.space
        counters = replace(self.comm.counters)
        tree, small, large = flatten(snapshot, self.objective)
        arrays = {f"arrays/{name}": array for name, array in large.items()}
        arrays["gradient"] = in_pieces(space, self._exact_gradient(snapshot.state.point))
        if space.has_ids:
            arrays["ids"] = in_pieces(space, space.ids)

        def describe(file: h5py.File) -> None:
            file.attrs["identity"] = _as_attribute(self.identity)
            file.attrs["settings"] = _as_attribute(asdict(self.options))
            file.attrs["snapshot"] = _as_attribute(tree)
            if not space.has_ids:
                hdf5.put(file, "ids", space.ids)
            for name, array in small.items():
                hdf5.put(file, f"arrays/{name}", array)

        write_pieces(self.path, CHECKPOINT, self.comm, describe, arrays)
        self.comm.counters = counters  # They count the solve alone, with or without checkpoints.
        self.saved_at = time.monotonic()

    def _exact_gradient(self, point: Point) -> np.ndarray:
        """Return the gradient as computed from the weights alone, off the count of passes."""
        if not getattr(point, "is_carried", False):
            return point.gradient
        passes, gradient = self.objective.passes, self.objective.at(point.w).gradient
        self.objective.passes = passes
        return gradient

    def _refusal(self, difference: str) -> InputError:
        return InputError(
            f"{self.path}: this checkpoint belongs to another run: {difference}. "
            "It is left as it is; name another file to start afresh."
        )


def _as_attribute(item: Any) -> np.bytes_:
    return hdf5.checked_text(json.dumps(item))
