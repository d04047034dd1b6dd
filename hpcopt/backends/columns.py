"""The columns of a packed matrix are the features in use. In a wide model, each has an owner."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcopt.io.rows import Rows
from hpcopt.io.shape import Shape
from hpcopt.matrices import packing_kernels
from hpcopt.matrices.column_index import SMALL_TABLE, distinct
from hpcopt.matrices.sparse import Sparse
from hpcopt.parallel.pattern import Pattern
from hpcopt.parallel.threads import Threads

# Up to this width the weights stay in L1 in any order. Only such models have preconditioners that
# are saved in the order of the columns.
FEW = 1 << 14

_DENSE_FROM = 0.25  # the share of non-zeros at which dense kernels overtake sparse ones


@dataclass(frozen=True)
class Routes:
    """Routes say which entries of a sharded vector travel between this rank and each other."""

    own: slice  # the local columns that this rank owns, which do not travel
    to_owners: Pattern  # of the other local columns
    lent: np.ndarray  # the place in this rank's shard of each entry that arrives that way


@dataclass(frozen=True)
class Columns:
    """Columns give the feature id at each place in this rank's matrix.

    Without routes, every rank has all the columns in use.
    """

    ids: np.ndarray
    width: int  # in use on any rank
    routes: Routes | None = None

    def repeated(self, n_outputs: int) -> Columns:
        """Return `n_outputs` neighbouring columns for each, numbered id * n_outputs + output."""
        if n_outputs == 1:
            return self
        outputs = np.arange(n_outputs, dtype=np.uint64)

        def repeat(places: np.ndarray) -> np.ndarray:
            return (places.astype(np.uint64)[:, None] * np.uint64(n_outputs) + outputs).ravel()

        routes = None
        if self.routes:
            routes = Routes(
                own=slice(self.routes.own.start * n_outputs, self.routes.own.stop * n_outputs),
                to_owners=self.routes.to_owners.widened(n_outputs),
                lent=repeat(self.routes.lent),
            )
        return Columns(repeat(self.ids), self.width * n_outputs, routes)


def ids_in_use(blocks: Sequence[Rows], threads: Threads) -> np.ndarray:
    """Return the ids of the features that occur in the blocks, in ascending order.

    They are marked in a table with an entry for each id, unless that would dwarf the data.
    """
    spans = {block.ids for block in blocks if not isinstance(block.features, Sparse)}
    lists = [np.arange(span.start, span.stop, dtype=np.uint32) for span in spans]
    lists += [block.features.indices for block in blocks if isinstance(block.features, Sparse)]
    highest = max((block.ids.stop for block in blocks), default=0)
    if highest > SMALL_TABLE + 4 * sum(indices.size for indices in lists):
        return distinct(np.concatenate(threads.map(distinct, lists)))

    def mark(share: list[np.ndarray]) -> np.ndarray:
        seen = np.zeros(highest, bool)
        for indices in share:
            packing_kernels.mark(indices, seen)
        return seen

    marks = threads.map(mark, [lists[k :: threads.count] for k in range(threads.count)])
    return np.flatnonzero(np.logical_or.reduce(marks)).astype(np.uint32)


def is_dense(shape: Shape, width: int) -> bool:
    """Return whether the data is best stored dense, if it has `width` columns."""
    return shape.nonzeros >= _DENSE_FROM * shape.rows * width
