"""Packing a rank's rows for the kernels, one partition for each thread."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from hpcopt.data.columns import (
    FEW,
    NARROW,
    ColumnIndex,
    Columns,
    first_entries,
    ids_in_use,
    plan_columns,
)
from hpcopt.data.dataset import Dataset
from hpcopt.data.extensions import Constant, WithConstant, for_outputs
from hpcopt.data.matrices import CsrMatrix, DenseMatrix, Matrix, TiledMatrix
from hpcopt.data.rows import Rows, Sparse, index_type
from hpcopt.data.shape import Shape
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
    """The rows that one task works on. Each row and each column stands once for every output."""

    number: int  # among all partitions of all ranks
    width: int
    depth: int
    blocks: list[tuple[slice, Matrix]]
    targets: np.ndarray
    costs: np.ndarray  # what each row's loss is multiplied by
    by_row: Csr | None = None  # a second copy, for methods that visit rows in random order
    constant: int | None = None  # the place of the constant column among the data's columns


@dataclass(frozen=True)
class Recipe:
    """What to make of the rows."""

    targets_and_costs: Callable[[Rows], tuple[np.ndarray, np.ndarray]]  # both rows by outputs
    depth: int = 1
    constant: Constant | None = None
    float32: bool = False
    by_row: bool = False
    forced: range = range(0)  # features that get a column even if no row has them
    may_reorder = True  # the columns

    def ids(self, in_use: np.ndarray) -> np.ndarray:
        if self.forced:
            in_use = np.arange(self.forced.start, self.forced.stop, dtype=np.uint32)
        return np.append(in_use, np.uint32(self.constant.id)) if self.constant else in_use

    def packer(self, columns: Columns, shape: Shape) -> Packer:
        return Packer(columns, shape, self)


@dataclass(frozen=True)
class Packed:
    partitions: list[Partition]  # this rank's
    count: int  # on all ranks
    columns: Columns


def pack(data: Dataset, team: Team, recipe: Recipe, shard: bool = True) -> Packed:
    """Empties `data.blocks` as it goes, so that no row is held twice for long."""
    shape, comm = data.shape, team.comm
    ids = recipe.ids(ids_in_use(data.blocks, team.threads))
    may_reorder = recipe.may_reorder and shape.features > FEW and not _is_dense(shape, FEW)
    sample = first_entries(data.blocks) if may_reorder else None
    columns = plan_columns(ids, comm, shard and not _is_dense(shape, NARROW), sample)
    packer = recipe.packer(columns, shape)
    work = shape.nonzeros * recipe.depth // comm.size
    threads = max(1, min(team.threads.count, work // _MIN_THREAD_ENTRIES))
    shares = _split_evenly(data.blocks, threads)
    partitions = team.threads.map(
        lambda thread: packer.partition(comm.rank * threads + thread, shares[thread]),
        range(threads),
    )
    return Packed(partitions, threads * comm.size, columns)


def _is_dense(shape: Shape, width: int) -> bool:
    return shape.nonzeros >= _DENSE_FROM * shape.rows * width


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


class Packer:
    def __init__(self, columns: Columns, shape: Shape, recipe: Recipe) -> None:
        self.index, self.width = ColumnIndex(columns.ids), columns.ids.size
        self.recipe, self.split, self.constant = recipe, recipe.float32, None
        if recipe.constant:
            self.constant = int(np.flatnonzero(columns.ids == recipe.constant.id)[0])
        if _is_dense(shape, columns.width):
            self.layout = Layout.DENSE
        elif columns.width <= _TILES_FROM or recipe.depth > 1:
            self.layout = Layout.CSR
        else:
            self.layout = Layout.TILES

    # The solver notices values beyond float32, and does without.
    @np.errstate(over="ignore")
    def partition(self, number: int, share: deque[Rows]) -> Partition:
        recipe, depth = self.recipe, self.recipe.depth
        pairs = [(np.empty((0, depth)),) * 2, *map(recipe.targets_and_costs, share)]
        targets, costs = map(np.concatenate, zip(*pairs, strict=True))
        copy = self._whole(share) if recipe.by_row else None
        placed, start, origins = [], 0, np.arange(len(targets))
        for matrix, order in self._matrices(share):
            rows = slice(start, start := start + matrix.rows)
            placed.append((slice(rows.start * depth, rows.stop * depth), self._extended(matrix)))
            if order is not None:
                origins[rows] = rows.start + order
        by_row = None
        if copy is not None:
            copy = copy.take(origins)
            by_row = copy.offsets, copy.indices, copy.all_values(), depth
        labels = targets[origins].ravel(), costs[origins].ravel()
        return Partition(number, self.width * depth, depth, placed, *labels, by_row, self.constant)

    def _extended(self, matrix: Matrix) -> Matrix:
        depth, constant = self.recipe.depth, self.recipe.constant
        if depth > 1:
            matrix = for_outputs(matrix, depth)
        if constant and self.constant is not None:
            matrix = WithConstant(matrix, self.constant, constant.value, depth)
        return matrix

    def _matrices(self, share: deque[Rows]) -> Iterator[tuple[Matrix, np.ndarray | None]]:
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

    def _whole(self, share: deque[Rows]) -> Sparse:
        nothing = Sparse(np.zeros(1, np.uint32), np.empty(0, np.uint32), None)
        whole = Sparse.stack([nothing, *map(self._renumbered, share)])
        if self.recipe.constant and self.constant is not None:
            return whole.with_constant(self.constant, self.recipe.constant.value)
        return whole

    def _dense_matrices(self, share: deque[Rows]) -> Iterator[Matrix]:
        width = self.width - (self.constant is not None)  # Unsharded, the constant comes last.
        # One large array gets huge pages, and fills several times faster than many small ones.
        room = np.empty((sum(map(len, share)) * self.split, width), np.float32)
        while share:
            array = self._as_array(share.popleft(), width)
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

    def _as_array(self, block: Rows, width: int) -> np.ndarray:
        features, shape = block.features, (len(block), width)
        if not isinstance(features, Sparse):
            if features.shape == shape:
                return features
        elif block.nonzeros == shape[0] * shape[1]:
            return features.all_values().reshape(shape)
        matrix = CsrMatrix(self._renumbered(block), width, split=False)
        return matrix.take(np.arange(len(block)), np.float64)
