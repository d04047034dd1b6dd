"""A block of rows as readers give it: columns still carry the file's own feature ids."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hpcopt.data.labels import as_words
from hpcopt.kernels import packing

MAX_FEATURE_ID = 2**32 - 1
# Small enough to stay in L3 between two kernels, large enough to hide the cost of calling them.
BLOCK_ENTRIES = 1 << 19
ROW_COST = 4  # A row's loss takes about as long as this many entries.


class BadRow(Exception):
    """A fault that a reader must still place in its file."""

    def __init__(self, row: int | np.integer, cause: str) -> None:
        super().__init__(cause)
        self.row = int(row)


@dataclass(frozen=True)
class Sparse:
    """CSR with unsigned offsets from 0, no index twice in a row, and no values if all are 1."""

    offsets: np.ndarray
    indices: np.ndarray
    values: np.ndarray | None

    @staticmethod
    def checked(offsets: np.ndarray, indices: np.ndarray, values: np.ndarray | None) -> Sparse:
        """Sort each row, drop zeros, and refuse repeated indices and values that are not finite."""

        def row_of(entry: np.intp) -> int:
            return int(np.searchsorted(offsets, entry, "right")) - 1

        offsets = offsets.astype(np.uint32)
        if not packing.rows_ascend(offsets, indices):
            rows = np.repeat(np.arange(offsets.size - 1), np.diff(offsets))
            keys = rows << 32 | indices
            order = np.argsort(keys)
            indices, values = indices[order], None if values is None else values[order]
            for entry in np.flatnonzero(np.diff(keys[order]) == 0):
                cause = f"index {indices[entry]} appears twice. Each may appear once in a row."
                raise BadRow(row_of(entry), cause)
        if values is None:
            return Sparse(offsets, indices, None)
        zeros, ones, not_finite = packing.count_special(values)
        if not_finite:
            entry = np.isfinite(values).argmin()
            cause = f"feature {indices[entry]} is {values[entry]}. Values must be finite."
            raise BadRow(row_of(entry), cause)
        if zeros:
            kept = values != 0
            offsets -= np.searchsorted(np.flatnonzero(~kept), offsets).astype(np.uint32)
            indices, values = indices[kept], values[kept]
        return Sparse(offsets, indices, None if ones == values.size else values)

    @staticmethod
    def from_dense(array: np.ndarray, first_id: int) -> Sparse:
        kept = array != 0
        offsets = np.concatenate([[0], np.cumsum(np.count_nonzero(kept, axis=1))])
        ids = np.arange(first_id, first_id + array.shape[1], dtype=np.uint32)
        return Sparse.checked(offsets, np.broadcast_to(ids, array.shape)[kept], array[kept])

    @staticmethod
    def stack(parts: Sequence[Sparse]) -> Sparse:
        if len(parts) == 1:
            return parts[0]
        offsets = np.cumsum(np.concatenate([[0], *(np.diff(part.offsets) for part in parts)]))
        binary = all(part.values is None for part in parts)
        return Sparse(
            offsets.astype(np.uint32 if offsets[-1] < 1 << 32 else np.uint64),
            np.concatenate([part.indices for part in parts]),
            None if binary else np.concatenate([part.all_values() for part in parts]),
        )

    def __len__(self) -> int:
        return self.offsets.size - 1

    def __getitem__(self, rows: slice) -> Sparse:
        start, stop, _ = rows.indices(len(self))
        entries = slice(self.offsets[start], self.offsets[stop])
        values = None if self.values is None else self.values[entries]
        return Sparse(self.offsets[start : stop + 1] - entries.start, self.indices[entries], values)

    def take(self, rows: np.ndarray) -> Sparse:
        offsets = np.zeros(rows.size + 1, self.offsets.dtype)
        np.cumsum(np.diff(self.offsets)[rows], out=offsets[1:])

        def taken(entries: np.ndarray) -> np.ndarray:
            out = np.empty(offsets[-1], entries.dtype)
            packing.take_rows(self.offsets, rows, entries, out)
            return out

        return Sparse(
            offsets, taken(self.indices), None if self.values is None else taken(self.values)
        )

    def with_constant(self, column: int, value: float) -> Sparse:
        """With one more entry at the end of every row."""
        ends = self.offsets[1:].astype(np.intp)
        return Sparse(
            self.offsets + np.arange(self.offsets.size, dtype=np.uint64),
            np.insert(self.indices.astype(np.uint32), ends, column),
            np.insert(self.all_values(), ends, value),
        )

    def all_values(self) -> np.ndarray:
        return np.ones(self.indices.size) if self.values is None else self.values


@dataclass(frozen=True)
class Rows:
    features: Sparse | np.ndarray  # A dense array's columns are `ids`.
    ids: range  # From the lowest feature id to the highest, explicit zeros included.
    nonzeros: int
    # Either may have columns: one for each target of a regression, or for each fold.
    labels: np.ndarray  # float64 with NaN for "none", or str objects if any label is a word.
    weights: np.ndarray | None = None

    @staticmethod
    def of(
        features: Sparse | np.ndarray,
        ids: range,
        labels: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> Rows:
        if isinstance(features, Sparse):
            return Rows(features, ids, features.indices.size, labels, weights)
        return Rows(features, ids, int(np.count_nonzero(features != 0)), labels, weights)

    @staticmethod
    def stack(parts: Sequence[Rows]) -> Rows:
        spans = [part.ids for part in parts if part.ids] or [range(0)]
        ids = range(min(span.start for span in spans), max(span.stop for span in spans))
        features: Sparse | np.ndarray
        if all(isinstance(part.features, np.ndarray) and part.ids == ids for part in parts):
            features = np.concatenate([part.features for part in parts])
        else:
            features = Sparse.stack([part.sparse() for part in parts])
        has_words = any(part.labels.dtype == object for part in parts)
        labels = np.concatenate([as_words(p.labels) if has_words else p.labels for p in parts])
        weights = None
        if any(part.weights is not None for part in parts):
            weights = np.concatenate([part.all_weights() for part in parts])
        return Rows.of(features, ids, labels, weights)

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: slice) -> Rows:
        weights = None if self.weights is None else self.weights[rows]
        return Rows.of(self.features[rows], self.ids, self.labels[rows], weights)

    def take(self, rows: np.ndarray) -> Rows:
        old = self.features
        features = old.take(rows) if isinstance(old, Sparse) else old[rows]
        weights = None if self.weights is None else self.weights[rows]
        return Rows.of(features, self.ids, self.labels[rows], weights)

    def all_weights(self) -> np.ndarray:
        return np.ones(len(self)) if self.weights is None else self.weights

    def work(self) -> np.ndarray:
        """The cost of a pass up to each row, in entries."""
        if isinstance(self.features, Sparse):
            return self.features.offsets + ROW_COST * np.arange(len(self) + 1)
        return (len(self.ids) + ROW_COST) * np.arange(len(self) + 1)

    def sparse(self) -> Sparse:
        if isinstance(self.features, Sparse):
            return self.features
        return Sparse.from_dense(self.features, self.ids.start)


def index_type(stop: int) -> type:
    """The smallest type that kernels take for indices below `stop`."""
    return np.uint16 if stop <= 1 << 16 else np.uint32


def check_dense(array: np.ndarray, first_id: int) -> np.ndarray:
    array = np.ascontiguousarray(array, np.float64)
    finite = np.isfinite(array)
    if not finite.all():
        row, column = np.argwhere(~finite)[0]
        cause = f"feature {column + first_id} is {array[row, column]}. Values must be finite."
        raise BadRow(int(row), cause)
    return array


def row_blocks(offsets: np.ndarray) -> Iterator[tuple[int, int]]:
    """Cut the rows of these CSR offsets into runs of about BLOCK_ENTRIES entries."""
    work = offsets - offsets[0] + ROW_COST * np.arange(offsets.size)
    cuts = np.searchsorted(work, np.arange(0, work[-1], BLOCK_ENTRIES)).tolist()
    return pairwise(sorted({*cuts, offsets.size - 1}))
