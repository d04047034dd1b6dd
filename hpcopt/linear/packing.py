"""Packing a rank's rows for the kernels, one partition for each thread."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from hpcopt.backends.columns import Columns, is_dense
from hpcopt.io.rows import Rows
from hpcopt.io.shape import Shape
from hpcopt.matrices import tile_kernels
from hpcopt.matrices.column_index import ColumnIndex
from hpcopt.matrices.csr import CsrMatrix
from hpcopt.matrices.dense import DenseMatrix
from hpcopt.matrices.extensions import Constant, WithConstant, for_outputs
from hpcopt.matrices.matrix import Matrix
from hpcopt.matrices.partition import Partition
from hpcopt.matrices.sparse import Sparse, index_type
from hpcopt.matrices.tiles import TiledMatrix

_TILES_FROM = 1 << 18  # columns; the weights no longer fit in L2


class Layout(Enum):
    DENSE = "dense"
    CSR = "CSR"
    TILES = "tiles"


@dataclass(frozen=True)
class PackingOptions:
    """What to make of the rows."""

    targets_and_costs: Callable[[Rows], tuple[np.ndarray, np.ndarray]]  # both rows by outputs
    n_outputs: int = 1
    constant: Constant | None = None
    float32: bool = False
    by_row: bool = False
    forced: range = range(0)  # features that get a column even if no row has them
    may_reorder = True  # the columns

    def ids(self, in_use: np.ndarray) -> np.ndarray:
        if self.forced:
            in_use = np.arange(self.forced.start, self.forced.stop, dtype=np.uint32)
        return np.append(in_use, np.uint32(self.constant.id)) if self.constant else in_use

    def packer(self, columns: Columns, shape: Shape) -> LinearPacker:
        return LinearPacker(columns, shape, self)


class LinearPacker:
    def __init__(self, columns: Columns, shape: Shape, options: PackingOptions) -> None:
        self.index, self.width = ColumnIndex(columns.ids), columns.ids.size
        self.options, self.split, self.constant = options, options.float32, None
        if options.constant:
            self.constant = int(np.flatnonzero(columns.ids == options.constant.id)[0])
        if is_dense(shape, columns.width):
            self.layout = Layout.DENSE
        elif columns.width <= _TILES_FROM or options.n_outputs > 1:
            self.layout = Layout.CSR
        else:
            self.layout = Layout.TILES

    # The solver notices values beyond float32, and does without.
    @np.errstate(over="ignore")
    def partition(self, number: int, share: deque[Rows]) -> Partition:
        options, n_outputs = self.options, self.options.n_outputs
        pairs = [(np.empty((0, n_outputs)),) * 2, *map(options.targets_and_costs, share)]
        targets, costs = map(np.concatenate, zip(*pairs, strict=True))
        offsets = [block.offsets for block in share if block.offsets is not None]
        copy = self._whole(share) if options.by_row else None
        placed, start, origins = [], 0, np.arange(len(targets))
        for matrix, order in self._matrices(share):
            rows = slice(start, start := start + matrix.rows)
            placed.append(
                (slice(rows.start * n_outputs, rows.stop * n_outputs), self._extended(matrix))
            )
            if order is not None:
                origins[rows] = rows.start + order
        by_row = None
        if copy is not None:
            copy = copy.take(origins)
            by_row = copy.offsets, copy.indices, copy.all_values(), n_outputs
        return Partition(
            number=number,
            width=self.width * n_outputs,
            n_outputs=n_outputs,
            blocks=placed,
            targets=targets[origins].ravel(),
            costs=costs[origins].ravel(),
            by_row=by_row,
            constant=self.constant,
            offsets=np.repeat(np.concatenate(offsets)[origins], n_outputs) if offsets else None,
        )

    def _extended(self, matrix: Matrix) -> Matrix:
        n_outputs, constant = self.options.n_outputs, self.options.constant
        if n_outputs > 1:
            matrix = for_outputs(matrix, n_outputs)
        if constant and self.constant is not None:
            matrix = WithConstant(matrix, self.constant, constant.value, n_outputs)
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
        if self.options.constant and self.constant is not None:
            return whole.with_constant(self.constant, self.options.constant.value)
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
        parts, room = [], tile_kernels.MAX_ROWS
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
