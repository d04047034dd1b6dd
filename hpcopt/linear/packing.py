"""This module packs rows for the kernels, in the layout that suits their shape and the solver."""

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
from hpcopt.matrices.column_index import ColumnIndex, distinct
from hpcopt.matrices.csr import CsrMatrix
from hpcopt.matrices.dense import DenseMatrix
from hpcopt.matrices.extensions import Constant, WithConstant, for_outputs
from hpcopt.matrices.matrix import Matrix
from hpcopt.matrices.partition import Partition
from hpcopt.matrices.sparse import Sparse, index_type
from hpcopt.matrices.tiles import TiledMatrix

_TILES_FROM = 1 << 18  # columns; the weights no longer fit in L2


class Layout(Enum):
    """A layout is a way to store a block of rows. See `hpcopt.matrices`."""

    DENSE = "dense"
    CSR = "CSR"
    TILES = "tiles"


@dataclass(frozen=True)
class PackingOptions:
    """These options say what to make of the rows. See `Packing`."""

    targets_and_costs: Callable[[Rows], tuple[np.ndarray, np.ndarray]]  # both rows by outputs
    n_outputs: int = 1
    constant: Constant | None = None
    float32: bool = False
    by_row: bool = False
    plain: bool = False  # dense or CSR, in the order given, for a solver that makes few passes
    shares_values: bool = False  # with rows that stay in memory, as in cross-validation
    forced: range = range(0)  # features that get a column here even if no row has them

    @property
    def may_reorder(self) -> bool:
        """Return whether to put the common columns first, which only many passes repay."""
        return not self.plain

    def ids(self, in_use: np.ndarray) -> np.ndarray:
        if self.forced:
            forced = np.arange(self.forced.start, self.forced.stop, dtype=np.uint32)
            in_use = distinct(np.append(in_use, forced))
        return np.append(in_use, np.uint32(self.constant.id)) if self.constant else in_use

    def packer(self, columns: Columns, shape: Shape) -> LinearPacker:
        return LinearPacker(columns, shape, self)


class LinearPacker:
    """This packer builds the partitions of a linear model. See `Packer`."""

    def __init__(self, columns: Columns, shape: Shape, options: PackingOptions) -> None:
        self.index, self.width = ColumnIndex(columns.ids), columns.ids.size
        self.options, self.split, self.constant = options, options.float32, None
        if options.constant:
            self.constant = int(np.flatnonzero(columns.ids == options.constant.id)[0])
        if is_dense(shape, columns.width):
            self.layout = Layout.DENSE
        elif columns.width <= _TILES_FROM or options.n_outputs > 1 or options.plain:
            self.layout = Layout.CSR
        else:
            self.layout = Layout.TILES

    # The solver notices values beyond float32, and does without.
    @np.errstate(over="ignore")
    def partition(self, number: int, share: deque[Rows]) -> Partition:
        n_outputs = self.options.n_outputs
        targets, costs, offsets = self._labels(share)
        copy = self._whole(share) if self.options.by_row else None
        placed, orders, start = [], [], 0
        for matrix, order in self._matrices(share):
            stop = start + matrix.rows
            placed.append((slice(start * n_outputs, stop * n_outputs), self._extended(matrix)))
            if order is not None:
                orders.append(start + order)
            start = stop
        if orders:
            origins = np.concatenate(orders)
            targets, costs = targets.take(origins, axis=0), costs.take(origins, axis=0)
            offsets = None if offsets is None else offsets[origins]
            copy = None if copy is None else copy.take(origins)
        by_row = None
        if copy is not None:
            by_row = copy.offsets, copy.indices, copy.all_values(), n_outputs
        return Partition(
            number=number,
            width=self.width * n_outputs,
            n_outputs=n_outputs,
            blocks=placed,
            targets=targets.ravel(),
            costs=costs.ravel(),
            by_row=by_row,
            constant=self.constant,
            offsets=None if offsets is None else np.repeat(offsets, n_outputs),
        )

    def _labels(self, share: deque[Rows]) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Return the share's targets and costs by row and output, and its offsets if it has any."""
        targets, costs = np.empty((2, sum(map(len, share)), self.options.n_outputs))
        start = 0
        for block in share:
            rows = slice(start, start + len(block))
            targets[rows], costs[rows] = self.options.targets_and_costs(block)
            start = rows.stop
        offsets = [block.offsets for block in share if block.offsets is not None]
        return targets, costs, np.concatenate(offsets) if offsets else None

    def _extended(self, matrix: Matrix) -> Matrix:
        n_outputs, constant = self.options.n_outputs, self.options.constant
        if n_outputs > 1:
            matrix = for_outputs(matrix, n_outputs)
        if constant and self.constant is not None:
            matrix = WithConstant(matrix, self.constant, constant.value, n_outputs)
        return matrix

    def _matrices(self, share: deque[Rows]) -> Iterator[tuple[Matrix, np.ndarray | None]]:
        """Yield the share's matrices, each with the order of its rows if that has changed."""
        if self.layout is Layout.DENSE:
            yield from ((matrix, None) for matrix in self._dense_matrices(share))
        while share:
            if self.layout is Layout.TILES:
                yield TiledMatrix(self._tile_rows(share), self.width, self.split), None
            elif self.options.plain or self.options.shares_values:
                features = self._renumbered(share.popleft())
                yield CsrMatrix(features, self.width, self.split, keeps_doubles=True), None
            else:
                features = self._renumbered(share.popleft())
                # Among rows of equal length, the processor foresees where each loop ends.
                order = np.argsort(
                    np.diff(features.offsets).clip(max=65535).astype(np.uint16), kind="stable"
                )
                features = features.take(order)
                yield CsrMatrix(features, self.width, self.split), order

    def _whole(self, share: deque[Rows]) -> Sparse:
        """Return all the share's rows as one CSR matrix, with the constant column."""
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
        """Take as many rows from the share as one tile can have."""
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
