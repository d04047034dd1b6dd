"""Packing a rank's rows for the kernels, one partition for each thread."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from hpcopt.data.columns import NARROW, ColumnIndex, Columns, plan_columns
from hpcopt.data.dataset import Dataset
from hpcopt.data.matrices import CsrMatrix, DenseMatrix, Matrix, TiledMatrix
from hpcopt.data.rows import Rows, Sparse, index_type
from hpcopt.kernels import tiles
from hpcopt.kernels.rowwise import Csr
from hpcopt.parallel.threads import Team

_DENSE_FROM = 0.25  # the share of non-zeros at which dense kernels overtake sparse ones
_TILES_FROM = 1 << 18  # columns; the weights no longer fit in L2
_MIN_THREAD_ENTRIES = 1 << 17  # Less work than this is done before another thread wakes.


class Layout(Enum):
    DENSE = "dense"
    CSR = "CSR"
    TILES = "tiles"


@dataclass(frozen=True, eq=False)
class Partition:
    """The rows that one task works on."""

    number: int  # among all partitions of all ranks
    width: int
    blocks: list[tuple[slice, Matrix]]
    targets: np.ndarray
    costs: np.ndarray  # what each row's loss is multiplied by
    by_row: Csr | None = None  # a second copy, for methods that visit rows in random order


@dataclass(frozen=True)
class Packed:
    partitions: list[Partition]  # this rank's
    count: int  # on all ranks
    columns: Columns


def pack(
    data: Dataset,
    team: Team,
    targets_and_costs: Callable[[Rows], tuple[np.ndarray, np.ndarray]],
    float32: bool,
    by_row: bool = False,
    shard: bool = True,
) -> Packed:
    """Empties `data.blocks` as it goes, so that no row is held twice for long."""
    shape, blocks = data.shape, data.blocks
    could_be_dense_and_wide = shape.nonzeros >= _DENSE_FROM * shape.rows * NARROW
    columns = plan_columns(blocks, team, shard and not could_be_dense_and_wide)
    if shape.nonzeros >= _DENSE_FROM * shape.rows * columns.width:
        layout = Layout.DENSE
    else:
        layout = Layout.CSR if columns.width <= _TILES_FROM else Layout.TILES
    packer = _Packer(columns.ids, layout, float32)
    threads = max(
        1, min(team.threads.count, shape.nonzeros // team.comm.size // _MIN_THREAD_ENTRIES)
    )
    shares = _split_evenly(blocks, threads)

    def partition(thread: int) -> Partition:
        pairs = [(np.empty(0), np.empty(0)), *map(targets_and_costs, shares[thread])]
        targets, costs = map(np.concatenate, zip(*pairs, strict=True))
        copy = packer.whole(shares[thread]) if by_row else None
        placed, start, origins = [], 0, np.arange(targets.size)
        for matrix, order in packer.matrices(shares[thread]):
            rows = slice(start, start := start + matrix.rows)
            placed.append((rows, matrix))
            if order is not None:
                origins[rows] = rows.start + order
        if copy is not None:
            copy = copy.take(origins)
        return Partition(
            team.comm.rank * threads + thread,
            columns.ids.size,
            placed,
            targets[origins],
            costs[origins],
            None if copy is None else (copy.offsets, copy.indices, copy.all_values()),
        )

    partitions = team.threads.map(partition, range(threads))
    return Packed(partitions, threads * team.comm.size, columns)


def _split_evenly(blocks: list[Rows], parts: int) -> list[deque[Rows]]:
    waiting = deque(blocks)
    blocks.clear()
    each = sum(int(block.work()[-1]) for block in waiting) / parts
    shares: list[deque[Rows]] = [deque() for _ in range(parts - 1)]
    for share in shares:
        room = each
        while waiting and room > 0:
            block = waiting.popleft()
            cut = int(np.searchsorted(block.work(), room))
            room -= block.work()[-1]
            if cut < len(block):
                waiting.appendleft(block[cut:])
                block = block[:cut]
            share.append(block)
    return [*shares, waiting]


class _Packer:
    def __init__(self, ids: np.ndarray, layout: Layout, split: bool) -> None:
        self.index, self.width = ColumnIndex(ids), ids.size
        self.layout, self.split = layout, split

    def matrices(self, share: deque[Rows]) -> Iterator[tuple[Matrix, np.ndarray | None]]:
        """Each comes with the order of its rows, if that has changed."""
        if self.layout is Layout.DENSE:
            yield from ((matrix, None) for matrix in self._dense_matrices(share))
        while share:
            if self.layout is Layout.TILES:
                yield TiledMatrix(self._tile_rows(share), self.width, self.split), None
            else:
                features = self._renumbered(share.popleft())
                # Among rows of equal length, the processor foresees where each loop ends.
                order = np.argsort(
                    np.diff(features.offsets).clip(max=65535).astype(np.uint16), kind="stable"
                )
                features = features.take(order)
                yield CsrMatrix(features, self.width, self.split), order

    def whole(self, share: deque[Rows]) -> Sparse:
        nothing = Sparse(np.zeros(1, np.uint32), np.empty(0, np.uint32), None)
        return Sparse.stack([nothing, *map(self._renumbered, share)])

    def _dense_matrices(self, share: deque[Rows]) -> Iterator[Matrix]:
        # One large array gets huge pages, and fills several times faster than many small ones.
        room = np.empty((sum(map(len, share)) * self.split, self.width), np.float32)
        while share:
            array = self._as_array(share.popleft())
            yield DenseMatrix(array, room[: len(array)] if self.split else None)
            room = room[len(array) :]

    def _renumbered(self, block: Rows) -> Sparse:
        features = block.sparse()
        return replace(features, indices=self.index.find(features.indices, index_type(self.width)))

    def _tile_rows(self, share: deque[Rows]) -> Sparse:
        parts, room = [], tiles.MAX_ROWS
        while share and room:
            block = share.popleft()
            if len(block) > room:
                share.appendleft(block[room:])
                block = block[:room]
            parts.append(self._renumbered(block))
            room -= len(block)
        return Sparse.stack(parts)

    def _as_array(self, block: Rows) -> np.ndarray:
        features, shape = block.features, (len(block), self.width)
        if not isinstance(features, Sparse):
            if features.shape == shape:
                return features
        elif block.nonzeros == shape[0] * shape[1]:
            return features.all_values().reshape(shape)
        matrix = CsrMatrix(self._renumbered(block), self.width, split=False)
        return matrix.take(np.arange(len(block)), np.float64)
