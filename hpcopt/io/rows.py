"""This module defines the block of rows that every reader gives."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from hpcopt.io.labels import as_words
from hpcopt.matrices.sparse import BadRow, Sparse

MAX_FEATURE_ID = 2**32 - 1
# Small enough to stay in L3 between two kernels, large enough to hide the cost of calling them.
BLOCK_ENTRIES = 1 << 19
ROW_COST = 4  # A row's loss takes about as long as this many entries.


@dataclass(frozen=True)
class Rows:
    """This is a run of rows with their labels. Its columns still have the file's own ids."""

    features: Sparse | np.ndarray  # A dense array's columns are `ids`.
    ids: range  # From the lowest feature id to the highest, explicit zeros included.
    nonzeros: int
    # Either may have columns: one for each target of a regression, or for each fold.
    labels: np.ndarray  # float64 with NaN for "none", or str objects if any label is a word.
    weights: np.ndarray | None = None
    offsets: np.ndarray | None = None  # added to the margins; set by a fit, never by a reader
    kept: Any = None  # an Arrow table of the columns that `predict` carries through

    @staticmethod
    def of(
        features: Sparse | np.ndarray,
        ids: range,
        labels: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> Rows:
        """Make a block, and count its non-zeros."""
        if isinstance(features, Sparse):
            return Rows(features, ids, features.indices.size, labels, weights)
        return Rows(features, ids, int(np.count_nonzero(features != 0)), labels, weights)

    @staticmethod
    def stack(parts: Sequence[Rows]) -> Rows:
        """Join blocks into one, which is dense only if they all are and have equal columns."""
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
        return self._chosen(self.features[rows], rows)

    def take(self, rows: np.ndarray) -> Rows:
        """Return a copy of the rows with these numbers, in that order."""
        old = self.features
        features = old.take(rows) if isinstance(old, Sparse) else old[rows]
        return self._chosen(features, rows)

    def _chosen(self, features: Sparse | np.ndarray, rows: slice | np.ndarray) -> Rows:
        weights = None if self.weights is None else self.weights[rows]
        chosen = Rows.of(features, self.ids, self.labels[rows], weights)
        return chosen if self.offsets is None else replace(chosen, offsets=self.offsets[rows])

    def all_weights(self) -> np.ndarray:
        return np.ones(len(self)) if self.weights is None else self.weights

    def work(self) -> np.ndarray:
        """Return the cost of a pass up to each row and to the end, in entries."""
        if isinstance(self.features, Sparse):
            return self.features.offsets + ROW_COST * np.arange(len(self) + 1)
        return (len(self.ids) + ROW_COST) * np.arange(len(self) + 1)

    def sparse(self) -> Sparse:
        if isinstance(self.features, Sparse):
            return self.features
        return Sparse.from_dense(self.features, self.ids.start)


def check_dense(array: np.ndarray, first_id: int) -> np.ndarray:
    """Return the array as contiguous doubles, and refuse a value that is not finite."""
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
