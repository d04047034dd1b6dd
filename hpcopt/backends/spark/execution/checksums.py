"""A partition's checksum is the sum of its rows' hashes, however they are cut into blocks."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from hpcopt.backends.spark.execution import checksum_kernels
from hpcopt.io.ratings.pairs import Pairs
from hpcopt.io.rows import Rows
from hpcopt.io.sampling import scrambled
from hpcopt.matrices.sparse import Sparse

Array = np.ndarray


def with_checksums(blocks: Iterable[Rows], in_order: bool) -> Iterator[tuple[Rows, int]]:
    """Yield each block with its part of the checksum. With `in_order`, a row's place counts."""
    start = 0
    for block in blocks:
        columns = [_feature_hashes(block), _bits(block.labels), _bits(block.all_weights())]
        if block.offsets is not None:
            columns.append(_bits(block.offsets))
        if in_order:
            columns.append(np.arange(start, start + len(block)))
        start += len(block)
        yield block, _checksum(columns)


def checksum_of_pairs(runs: Iterable[Pairs]) -> int:
    """Return a checksum of ratings that does not depend on their order."""
    total = 0
    for run in runs:
        ids = [_text_hashes(side.texts)[side.codes] for side in (run.users, run.items)]
        total += _checksum([*ids, _bits(run.ratings)])
    return total % 2**64


def _checksum(columns: list[Array]) -> int:
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        hashes = scrambled(hashes ^ column.astype(np.uint64), seed=0).astype(np.uint64)
    return int(hashes.sum())


def _feature_hashes(block: Rows) -> Array:
    features, hashes = block.features, np.empty(len(block), np.uint64)
    if isinstance(features, Sparse):
        offsets, ids, values = features.offsets, features.indices, features.all_values()
    else:
        offsets = np.arange(len(block) + 1) * features.shape[1]
        ids, values = np.empty(0, np.uint32), features.ravel()
    ids = ids.astype(np.uint32, copy=False)
    checksum_kernels.sum_by_row(offsets.astype(np.int64), ids, _bits(values), hashes)
    return hashes


def _bits(column: Array) -> Array:
    if column.dtype == object:
        return _text_hashes(column.tolist())
    return np.ascontiguousarray(column, np.float64).view(np.uint64)


def _text_hashes(texts: Sequence[str]) -> Array:
    return np.array([zlib.crc32(text.encode(errors="replace")) for text in texts], np.uint64)
