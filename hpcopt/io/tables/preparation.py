"""A preparation is the second half of an encoding, which needs statistics of the training rows.

Readers and stores give raw rows: numbers as written, and words as counts. A model applies its
preparation to those, so it is the same wherever the rows come from.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import h5py
import numpy as np

from hpcopt.io import hdf5
from hpcopt.io.pieces import Pieces
from hpcopt.io.rows import Rows
from hpcopt.io.tables import kernels
from hpcopt.matrices.column_index import ColumnIndex, distinct
from hpcopt.matrices.sparse import Sparse
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.shares import Share

Array = np.ndarray
_BY_ID = "ids", "targets", "factors", "texts"


@dataclass(frozen=True, eq=False)
class Preparation:
    """This standardises numbers, pools rare categories and weights words by tf-idf."""

    # Each number becomes (x - mean) * scale, or 0 if the feature `flags` marks it as blank.
    means: Array
    scales: Array
    flags: Array  # 0 for none
    blanks: Array  # their share of the training rows
    # Each other feature that training has seen is multiplied by its factor.
    ids: Array
    targets: Array  # the feature that it becomes, which rare categories share
    factors: Array
    texts: Array  # from 1, the column of text whose words are scaled to length 1; else 0

    def applied_to(self, block: Rows) -> Rows:
        raw = block.sparse()
        most = raw.indices.size + len(block) * self.means.size + 1
        offsets, indices = np.empty(len(block) + 1, np.uint32), np.empty(most, np.uint32)
        values, raw_indices = np.empty(most), raw.indices.astype(np.uint32, copy=False)
        kernels.scale_rows(
            (raw.offsets.astype(np.uint32, copy=False), raw_indices, raw.all_values()),
            self._index.find(raw_indices),
            (self.means, self.scales, self.flags),
            self._others,
            int(self.texts.max(initial=0)),
            (offsets, indices, values),
        )
        size = int(offsets[-1])
        features = Sparse(offsets, indices[:size].copy(), values[:size].copy())
        return replace(block, features=features, nonzeros=size)

    @property
    def features(self) -> Array:
        """The features that prepared rows can have, in ascending order."""
        numbers = np.arange(1, self.means.size + 1, dtype=np.uint32)
        return distinct(np.append(numbers, self.targets[self.targets > 0]))

    def joiners(self) -> Counter[int]:
        """Count the rare categories that become each other feature."""
        shared, counts = np.unique(self.targets[self.targets != self.ids], return_counts=True)
        return Counter(dict(zip(shared.tolist(), counts.tolist(), strict=True)))

    def with_rows(self, change: Callable[[Array], Array]) -> Preparation:
        """Return the preparation with each array changed that has a row for each of `ids`."""
        return replace(self, **{name: change(getattr(self, name)) for name in _BY_ID})

    def arrays(self, comm: Communicator) -> dict[str, Pieces]:
        """Return the arrays that a file keeps, given that each rank has a run of the ids."""
        return {
            f"preparation/{name}": (
                Pieces.of_rows(array, comm) if name in _BY_ID else Pieces.of_whole(array)
            )
            for name, array in ((field.name, getattr(self, field.name)) for field in fields(self))
        }

    @staticmethod
    def load(file: h5py.File, n_numbers: int, n_texts: int, share: Share) -> Preparation:
        """Read a preparation with a share of its ids, and check it, since the kernel does not."""

        def whole_numbers(name: str, size: int, most: float, run: slice) -> Array:
            array = hdf5.dataset(file, f"preparation/{name}", "u", [size])[run]
            if array.max(initial=0) > most:
                raise hdf5.Damaged(f"its preparation has {name} that are out of range.")
            return array.astype(np.uint32)

        size = hdf5.dataset(file, "preparation/ids", "u", [None]).size
        run = share.run(size)
        return Preparation(
            means=hdf5.finite(file, "preparation/means", [n_numbers]),
            scales=hdf5.finite(file, "preparation/scales", [n_numbers]),
            flags=whole_numbers("flags", n_numbers, n_numbers, slice(None)),
            blanks=hdf5.finite(file, "preparation/blanks", [n_numbers]),
            ids=whole_numbers("ids", size, file.attrs["features"], run),
            targets=whole_numbers("targets", size, file.attrs["features"], run),
            factors=hdf5.finite(file, "preparation/factors", [size], run),
            texts=whole_numbers("texts", size, n_texts, run),
        )

    @cached_property
    def _index(self) -> ColumnIndex:
        return ColumnIndex(self.ids)

    @cached_property
    def _others(self) -> tuple[Array, Array, Array]:
        """The targets, factors and texts, with a last entry that drops an unknown feature."""
        targets, factors, texts = (
            np.pad(a, (0, 1)) for a in (self.targets, self.factors, self.texts)
        )
        return targets, factors, texts
