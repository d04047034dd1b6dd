"""These kernels select each row's best scores as the tiles of a matrix product go by.

A row's best so far are a heap with the worst at its root. Of equal scores, the first is the better.
"""

from __future__ import annotations

import numpy as np

from hpcopt.kernels.jit import helper, kernel

Array = np.ndarray
_RUN = 32  # scores, which are compared with the root together, since hardly any is better


@kernel
def leave_out(
    tile: Array, first: int, starts: Array, stops: Array, items: Array, lowest: int, columns: Array
) -> None:
    """Give each row's items a score of -inf. An item's column is columns[item - lowest] - first."""
    for row in range(len(tile)):
        for k in range(starts[row], stops[row]):
            place = items[k] - lowest
            column = columns[place] - first if 0 <= place < columns.size else -1
            if 0 <= column < tile.shape[1]:
                tile[row, column] = -np.inf


@helper
def _replace_root(
    scores: Array, places: Array, row: int, size: int, score: float, place: int
) -> None:
    """Drop the worst of a row's first `size` entries, and sift a new one down in its place."""
    parent, child = 0, 1
    while child < size:
        if child + 1 < size and _is_worse(
            scores[row, child + 1], places[row, child + 1], scores[row, child], places[row, child]
        ):
            child += 1
        if not _is_worse(scores[row, child], places[row, child], score, place):
            break
        scores[row, parent], places[row, parent] = scores[row, child], places[row, child]
        parent, child = child, 2 * child + 1
    scores[row, parent], places[row, parent] = score, place


@helper
def _is_worse(score: float, place: int, other_score: float, other_place: int) -> bool:
    return score < other_score or (score == other_score and place > other_place)


@kernel
def keep_best(tile: Array, first: int, scores: Array, places: Array) -> None:
    """Offer each row's heap the scores of a tile whose first column has the place `first`."""
    width, top = tile.shape[1], scores.shape[1]
    for row in range(len(tile)):
        for start in range(0, width, _RUN):
            if start + _RUN <= width:
                worst, has_better = scores[row, 0], False
                for k in range(_RUN):
                    has_better |= tile[row, np.uint64(start + k)] > worst
                if not has_better:
                    continue
            for column in range(start, min(start + _RUN, width)):
                if tile[row, column] > scores[row, 0]:
                    _replace_root(scores, places, row, top, tile[row, column], first + column)


@kernel
def sort_heaps(scores: Array, places: Array) -> None:
    """Sort each row's heap, best first."""
    for row in range(len(scores)):
        for last in range(scores.shape[1] - 1, 0, -1):
            score, place = scores[row, last], places[row, last]
            scores[row, last], places[row, last] = scores[row, 0], places[row, 0]
            _replace_root(scores, places, row, last, score, place)
