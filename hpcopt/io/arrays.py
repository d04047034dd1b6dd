"""Matrices in memory as blocks of rows, without copying where their types already fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.io.rows import MAX_FEATURE_ID, Rows, check_dense, row_blocks
from hpcopt.matrices.sparse import BadRow, Sparse
from hpcopt.parallel.threads import Threads


def matrix_blocks(
    matrix: Any,
    labels: np.ndarray | None,
    first_id: int,
    threads: Threads | None = None,
    weights: np.ndarray | None = None,
) -> list[Rows]:
    """`matrix` is an array or a SciPy sparse matrix whose first column is feature `first_id`."""
    is_sparse = hasattr(matrix, "tocsr")
    matrix = matrix.tocsr() if is_sparse else np.asarray(matrix)
    if matrix.ndim != 2 or matrix.shape[1] + first_id > MAX_FEATURE_ID + 1:
        raise InputError(f"X has shape {matrix.shape}, but must be rows by up to 2**32 features.")
    count, width = matrix.shape
    all_labels = np.full(count, np.nan) if labels is None else labels
    ids = range(first_id, first_id + width)

    def block(span: tuple[int, int]) -> Rows:
        rows = slice(*span)
        known = ids, all_labels[rows], None if weights is None else weights[rows]
        try:
            if is_sparse:
                return Rows.of(_sparse_rows(matrix, *span, first_id), *known)
            return Rows.of(check_dense(matrix[rows], first_id), *known)
        except BadRow as bad:
            raise InputError(f"X[{rows.start + bad.row}]: {bad}") from None

    offsets = matrix.indptr if is_sparse else np.arange(count + 1) * width
    if is_sparse and (np.diff(offsets, prepend=0, append=matrix.indices.size) < 0).any():
        raise InputError("X is not a valid sparse matrix: its indptr is out of order.")
    return (threads or Threads()).map(block, list(row_blocks(offsets)))


def _sparse_rows(matrix: Any, start: int, stop: int, first_id: int) -> Sparse:
    offsets = matrix.indptr[start : stop + 1]
    entries = slice(offsets[0], offsets[-1])
    indices = matrix.indices[entries]
    indices = indices.view(np.uint32) if indices.itemsize == 4 else indices.astype(np.uint32)
    if indices.size and indices.max() >= matrix.shape[1]:
        raise InputError("X is not a valid sparse matrix: an index lies outside its shape.")
    values = np.ascontiguousarray(matrix.data[entries], np.float64)
    return Sparse.checked(offsets - offsets[0], indices + first_id if first_id else indices, values)
