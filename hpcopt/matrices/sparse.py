"""Readers give sparse rows in CSR form, checked so that kernels can trust their indices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcopt.matrices import packing_kernels


class BadRow(Exception):
    """This is a fault in a row, which the reader must still place in its file."""

    def __init__(self, row: int | np.integer, cause: str) -> None:
        super().__init__(cause)
        self.row = int(row)


@dataclass(frozen=True)
class Sparse:
    """This is CSR with unsigned offsets from 0, no index twice in a row, and None for all ones."""

    offsets: np.ndarray
    indices: np.ndarray
    values: np.ndarray | None

    @staticmethod
    def checked(offsets: np.ndarray, indices: np.ndarray, values: np.ndarray | None) -> Sparse:
        """Sort each row, drop zeros, and refuse repeated indices and values that are not finite."""

        def row_of(entry: np.intp) -> int:
            return int(np.searchsorted(offsets, entry, "right")) - 1

        offsets = offsets.astype(np.uint32)
        if not packing_kernels.rows_ascend(offsets, indices):
            rows = np.repeat(np.arange(offsets.size - 1), np.diff(offsets))
            keys = rows << 32 | indices
            order = np.argsort(keys)
            indices, values = indices[order], None if values is None else values[order]
            repeated = np.diff(keys[order]) == 0
            if repeated.any():
                entry = repeated.argmax()
                cause = f"index {indices[entry]} appears twice. Each may appear once in a row."
                raise BadRow(row_of(entry), cause)
        if values is None:
            return Sparse(offsets, indices, None)
        zeros, ones, not_finite = packing_kernels.count_special(values)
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
            packing_kernels.take_rows(self.offsets, rows, entries, out)
            return out

        return Sparse(
            offsets, taken(self.indices), None if self.values is None else taken(self.values)
        )

    def with_constant(self, column: int, value: float) -> Sparse:
        """Return the rows with one more entry at the end of each."""
        ends = self.offsets[1:].astype(np.intp)
        return Sparse(
            self.offsets + np.arange(self.offsets.size, dtype=np.uint64),
            np.insert(self.indices.astype(np.uint32), ends, column),
            np.insert(self.all_values(), ends, value),
        )

    def all_values(self) -> np.ndarray:
        return np.ones(self.indices.size) if self.values is None else self.values


def index_type(stop: int) -> type:
    """Return the smallest type that kernels take for indices below `stop`."""
    return np.uint16 if stop <= 1 << 16 else np.uint32
