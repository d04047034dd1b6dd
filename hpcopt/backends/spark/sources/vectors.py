"""This module turns an Arrow column of MLlib's vectors, or of arrays, into checked rows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hpcopt.io.rows import check_dense, row_blocks
from hpcopt.matrices.sparse import BadRow, Sparse

Array = np.ndarray
_SPARSE = 0  # the `type` of one of MLlib's sparse vectors


def matrix_of(name: str, column: pa.Array) -> Iterator[tuple[slice, Sparse | Array, int]]:
    """Yield runs of rows, their features from 1 up, and the vectors' size.

    MLlib's vectors may be sparse in one row and dense in the next.
    """
    is_struct = pa.types.is_struct(column.type)
    lists = pc.struct_field(column, "values") if is_struct else column
    if lists.null_count:
        raise BadRow(_marks(lists.is_null()).argmax(), f"the column {name!r} has a null.")
    lengths = pc.list_value_length(lists).to_numpy()
    is_sparse = np.zeros(lengths.size, bool)
    if is_struct:
        is_sparse = _marks(pc.equal(column.field("type"), _SPARSE))
    size = _common_size(name, column, lengths, is_sparse)
    offsets = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
    values = lists.flatten().to_numpy(zero_copy_only=False)  # A null becomes NaN.
    indices = _indices(name, column, offsets, is_sparse, size) if is_sparse.any() else None

    # The blocks are copies, because kernels are compiled for arrays that can be written.
    for start, stop in row_blocks(offsets):
        entries = slice(offsets[start], offsets[stop])
        features: Sparse | Array
        try:
            if indices is None:
                features = check_dense(values[entries].reshape(stop - start, size).copy(), 1)
            else:
                own = offsets[start : stop + 1] - offsets[start]
                features = Sparse.checked(own, indices[entries] + 1, values[entries].copy())
        except BadRow as bad:
            raise BadRow(start + bad.row, f"in {name!r}, {bad}") from None
        yield slice(start, stop), features, size


def _common_size(name: str, column: pa.Array, lengths: Array, is_sparse: Array) -> int:
    """Return the size that all the vectors must have."""
    sizes = lengths
    if is_sparse.any():
        sizes = np.where(is_sparse, column.field("size").fill_null(0).to_numpy(), lengths)
    if (sizes != sizes[0]).any():
        row = (sizes != sizes[0]).argmax()
        raise BadRow(
            row, f"{name!r} has the size {sizes[row]} after {sizes[0]}, but all must have one size."
        )
    if sizes[0] <= 0:
        raise BadRow(0, f"{name!r} is an empty vector.")
    return int(sizes[0])


def _indices(name: str, column: pa.Array, offsets: Array, is_sparse: Array, size: int) -> Array:
    """Return each entry's index, counted from 0."""
    lists, lengths = column.field("indices"), np.diff(offsets)
    if not is_sparse.all():
        lists = pc.if_else(is_sparse, lists, pa.scalar(None, lists.type))
    is_uneven = is_sparse & (pc.list_value_length(lists).fill_null(0).to_numpy() != lengths)
    if is_uneven.any():
        raise BadRow(is_uneven.argmax(), f"{name!r} has unequal numbers of indices and values.")
    indices = lists.flatten().fill_null(-1).to_numpy().view(np.uint32)  # so -1 is too large
    if not is_sparse.all():
        given = indices
        indices = (np.arange(offsets[-1]) - np.repeat(offsets[:-1], lengths)).astype(np.uint32)
        indices[np.repeat(is_sparse, lengths)] = given
    if indices.max(initial=0) >= size:
        row = np.searchsorted(offsets, (indices >= size).argmax(), "right") - 1
        raise BadRow(row, f"{name!r} has an index outside its size of {size}.")
    return indices


def _marks(truths: pa.Array) -> Array:
    return truths.fill_null(False).to_numpy(zero_copy_only=False)
