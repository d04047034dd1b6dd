"""This module cuts a matrix in memory into blocks of rows, copying only where it must."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.io.rows import BLOCK_ENTRIES, MAX_FEATURE_ID, ROW_COST, Rows, check_dense, row_blocks
from hpcopt.matrices.packing_kernels import count_special
from hpcopt.matrices.sparse import BadRow, Sparse
from hpcopt.parallel.threads import Threads


def matrix_blocks(
    matrix: Any,
    labels: np.ndarray | None,
    first_id: int,
    threads: Threads | None = None,
    weights: np.ndarray | None = None,
) -> list[Rows]:
    """Return checked blocks of an array or SciPy matrix whose first column is `first_id`."""
    is_sparse = hasattr(matrix, "tocsr")
    matrix = matrix.tocsr() if is_sparse else np.asarray(matrix)
    if matrix.ndim != 2 or matrix.shape[1] + first_id > MAX_FEATURE_ID + 1:
        raise InputError(f"X has shape {matrix.shape}, but must be rows by up to 2**32 features.")
    count, width = matrix.shape
    all_labels = np.full(count, np.nan) if labels is None else labels
    ids = range(first_id, first_id + width)

    def block(span: tuple[int, int]) -> Rows:
        start, stop = span
        features: Sparse | np.ndarray
        try:
            if is_sparse:
                features = _sparse_rows(matrix, start, stop, first_id)
                nonzeros = features.indices.size
            else:
                features, nonzeros = _dense_rows(matrix[start:stop], first_id)
        except BadRow as bad:
            raise InputError(f"X[{start + bad.row}]: {bad}") from None
        own_weights = None if weights is None else weights[start:stop]
        return Rows(features, ids, nonzeros, all_labels[start:stop], own_weights)

    if not is_sparse:
        height = max(1, BLOCK_ENTRIES // (width + ROW_COST))
        spans = [(start, min(start + height, count)) for start in range(0, count, height)]
    elif (np.diff(matrix.indptr, prepend=0, append=matrix.indices.size) < 0).any():
        raise InputError("X is not a valid sparse matrix: its indptr is out of order.")
    else:
        spans = list(row_blocks(matrix.indptr))
    return (threads or Threads()).map(block, spans)


def _dense_rows(array: np.ndarray, first_id: int) -> tuple[np.ndarray, int]:
    """Return the rows as doubles, and their count of non-zeros, in one reading."""
    array = np.ascontiguousarray(array, np.float64)
    zeros, _, not_finite = count_special(array.ravel())
    return check_dense(array, first_id) if not_finite else array, array.size - zeros


def _sparse_rows(matrix: Any, start: int, stop: int, first_id: int) -> Sparse:
    offsets = matrix.indptr[start : stop + 1]
    entries = slice(offsets[0], offsets[-1])
    indices = matrix.indices[entries]
    indices = indices.view(np.uint32) if indices.itemsize == 4 else indices.astype(np.uint32)
    if indices.size and indices.max() >= matrix.shape[1]:
        raise InputError("X is not a valid sparse matrix: an index lies outside its shape.")
    values = np.ascontiguousarray(matrix.data[entries], np.float64)
    return Sparse.checked(offsets - offsets[0], indices + first_id if first_id else indices, values)
