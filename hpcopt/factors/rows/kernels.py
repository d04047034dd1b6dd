"""These kernels do a factorisation's work on rows of ratings, each row one user's or one item's.

With s = own . other, a row's part of the objective is

    sum of (weight * s^2 - 2 * target * s + constant) + own . gram . own + lambda * count * |own|^2

`own` is a table of the rows' vectors. `others` holds the other side's, padded to `len(lanes)`
columns as `Factorisation.pack` describes. The arithmetic has the tables' precision, and sums over
all ratings are in float64.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcopt.factors.rows.simd_kernels import (
    Lanes,
    add_times,
    dot,
    four_dots,
    load,
    prefetch_row,
    store,
    zeros,
)
from hpcopt.kernels.jit import helper, kernel

Array = np.ndarray
Block = tuple[Array, Array, Array]  # CSR offsets, rows of `others`, and ratings

_CHUNK = 32  # ratings, whose vectors stay in L1 between their scores and their sum
_AHEAD = 32  # ratings, whose vectors are on their way into the cache
_TILE = (0,) * 8  # A tile of the Hessian has four rows of this width, which fill the registers.
_FOUR = (0,) * 4
_MOST_SWEEPS = 200


class Terms(NamedTuple):
    """These are the constants of a row's objective."""

    lambda_: float
    alpha: float  # -1 for explicit ratings
    gram: Array  # of `others`, for implicit ratings; otherwise it has no rows


@helper
def _weight(alpha: float, rating: float) -> float:
    """An implicit rating has the confidence 1 + alpha * |rating|, of which `gram` has the 1."""
    return 1.0 if alpha < 0 else alpha * abs(rating)


@helper
def _target(alpha: float, rating: float) -> float:
    if alpha < 0:
        return rating
    return 1 + alpha * rating if rating > 0 else 0.0


@helper
def _find_starts(columns: Array, first: int, count: int, starts: Array, lanes: Lanes) -> None:
    """Note where the vectors of a chunk of ratings, and of some after it, begin in `others`."""
    for k in range(min(count + _AHEAD, columns.size - first)):
        starts[k] = np.int64(columns[np.uint64(first + k)]) * len(lanes)


@helper
def _prefetch(others: Array, starts: Array, k: int, lanes: Lanes) -> None:
    """Start to load two vectors of the next chunk, whose order no processor foresees.

    Each of a chunk's two loops asks for half of them, so that the memory is never idle.
    """
    prefetch_row(others, starts[np.uint64(k + _AHEAD)], lanes)
    prefetch_row(others, starts[np.uint64(k + _AHEAD + 1)], lanes)


@helper
def _scores(
    v: Array, others: Array, starts: Array, count: int, loop: int, out: Array, lanes: Lanes
) -> None:
    """Set `out` to the products of v with a chunk's vectors, and then to zeros up to a four.

    `loop` is 0 in the first loop over these vectors, and 1 in the second.
    """
    vector = load(v, 0, lanes)
    for group in range((count + 3) // 4):
        k = 4 * group
        _prefetch(others, starts, k + 2 * loop, lanes)
        a, b = load(others, starts[k], lanes), load(others, starts[k + 1], lanes)
        c, d = load(others, starts[k + 2], lanes), load(others, starts[k + 3], lanes)
        store(out, k, four_dots(vector, a, b, c, d))
    store(out, count, zeros(out, _FOUR))


@helper
def _add_vectors(
    factors: Array, others: Array, starts: Array, count: int, out: Array, lanes: Lanes
) -> None:
    """Add a chunk's vectors times `factors` to `out`. This is the second loop over them."""
    total = load(out, 0, lanes)
    for group in range((count + 3) // 4):
        _prefetch(others, starts, 4 * group + 2, lanes)
        for k in range(4 * group, 4 * group + 4):
            total = add_times(total, factors[k], load(others, starts[k], lanes))
    store(out, 0, total)


@helper
def _set_own(v: Array, own: Array, row: int, fixed: float) -> None:
    """Copy a row into the padded vector v. The entry after it meets the other side's bias."""
    width = own.shape[1]
    for i in range(width):
        v[i] = own[row, i]
    if width < v.size:
        v[width] = fixed


@helper
def _add_product(matrix: Array, v: Array, out: Array, lanes: Lanes) -> None:
    """Add a symmetric matrix times v to `out`."""
    total = load(out, 0, lanes)
    for i in range(len(matrix)):
        total = add_times(total, v[i], load(matrix, i * len(lanes), lanes))
    store(out, 0, total)


@helper
def _half_gradient(
    block: Block, others: Array, terms: Terms, row: int, v: Array, has_targets: bool,
    starts: Array, slopes: Array, losses: Array | None, out: Array, lanes: Lanes,
) -> None:  # fmt: skip
    """Set `out` to half of a row's gradient at v, and add its loss to the entries of `losses`.

    Without the targets, that is half of the Hessian times v. The ratings go in chunks, first all
    scores and then the sum, so that each of the two loops keeps its one vector in registers.
    """
    offsets, columns, ratings = block
    start, stop, alpha = offsets[row], offsets[row + 1], terms.alpha
    store(out, 0, zeros(out, lanes))
    _add_product(terms.gram, v, out, lanes)
    if losses is not None:
        losses[0] += dot(load(v, 0, lanes), load(out, 0, lanes))
    for first in range(start, stop, _CHUNK):
        count = min(_CHUNK, stop - first)
        _find_starts(columns, first, count, starts, lanes)
        _scores(v, others, starts, count, 0, slopes, lanes)
        for k in range(count):
            rating, score = ratings[np.uint64(first + k)], slopes[k]
            target = _target(alpha, rating) if has_targets else 0.0
            slope = _weight(alpha, rating) * score - target
            slopes[k] = slope
            if losses is not None:
                losses[k] += slope * slope if alpha < 0 else (slope - target) * score + target
        _add_vectors(slopes, others, starts, count, out, lanes)
    store(out, 0, add_times(load(out, 0, lanes), terms.lambda_ * (stop - start), load(v, 0, lanes)))


@kernel
def gradients(
    block: Block, others: Array, terms: Terms, own: Array, out: Array, lanes: Lanes
) -> tuple[float, float]:
    """Set `out` to the rows' gradients. Return their loss, and their penalty without lambda."""
    offsets = block[0]
    v, half = np.zeros(len(lanes), own.dtype), np.zeros(len(lanes), own.dtype)
    starts, slopes = np.zeros(_CHUNK + _AHEAD, np.int64), np.zeros(_CHUNK + 4, own.dtype)
    losses = np.zeros(_CHUNK)
    loss = penalty = 0.0
    for row in range(len(own)):
        _set_own(v, own, row, 1.0)
        _half_gradient(block, others, terms, row, v, True, starts, slopes, losses, half, lanes)
        square = 0.0
        for i in range(own.shape[1]):
            out[row, i] = 2 * half[i]
            square += np.float64(v[i]) * v[i]
        penalty += (offsets[row + 1] - offsets[row]) * square
    for k in range(_CHUNK):
        loss += losses[k]
    return loss, penalty


@kernel
def conjugate_steps(
    block: Block, others: Array, terms: Terms, own: Array, gradient: Array,
    inverse: Array, steps: int, out: Array, lanes: Lanes,
) -> None:  # fmt: skip
    """Set `out` to each row after some steps of conjugate gradients from `own`.

    `inverse` is the preconditioner. Its padding is zero, which keeps the steps out of the padding.
    A `gradient` without rows is computed here, while the row's vectors are in the cache.
    """
    width, size, dtype = own.shape[1], len(lanes), own.dtype
    v, residual, scaled = np.zeros(size, dtype), np.zeros(size, dtype), np.zeros(size, dtype)
    direction, image, move = np.zeros(size, dtype), np.zeros(size, dtype), np.zeros(size, dtype)
    starts, slopes = np.zeros(_CHUNK + _AHEAD, np.int64), np.zeros(_CHUNK + 4, dtype)
    zero = zeros(own, lanes)
    for row in range(len(own)):
        if len(gradient):
            for i in range(width):
                image[i] = gradient[row, i] / 2
        else:
            _set_own(v, own, row, 1.0)
            _half_gradient(block, others, terms, row, v, True, starts, slopes, None, image, lanes)
        for i in range(width, size):
            image[i] = 0
        # The steps solve for a residual of norm 1, so that no square underflows near the optimum.
        norm = np.sqrt(dot(load(image, 0, lanes), load(image, 0, lanes)))
        store(residual, 0, add_times(zero, -1 / norm, load(image, 0, lanes)))
        store(direction, 0, zero)
        store(move, 0, zero)
        last_square = 1.0
        for _ in range(steps):
            store(scaled, 0, zero)
            _add_product(inverse, residual, scaled, lanes)
            square = np.float64(dot(load(residual, 0, lanes), load(scaled, 0, lanes)))
            beta = square / last_square
            store(direction, 0, add_times(load(scaled, 0, lanes), beta, load(direction, 0, lanes)))
            _half_gradient(
                block, others, terms, row, direction, False, starts, slopes, None, image, lanes
            )
            for i in range(width, size):
                image[i] = 0
            length = square / dot(load(direction, 0, lanes), load(image, 0, lanes))
            if not 0 < length < np.inf:
                break
            store(move, 0, add_times(load(move, 0, lanes), length, load(direction, 0, lanes)))
            remainder = add_times(load(residual, 0, lanes), -length, load(image, 0, lanes))
            store(residual, 0, remainder)
            if dot(remainder, remainder) < 1e-10:
                break
            last_square = square
        for i in range(width):
            out[row, i] = own[row, i] + norm * move[i]


@helper
def _add_outer_products(
    weighted: Array, vectors: Array, count: int, width: int, out: Array
) -> None:
    """Add weighted[:count].T @ vectors[:count] to the tiles of the upper triangle of `out`."""
    size = out.shape[1]
    for i in range(0, width, 4):
        for j in range(i - i % len(_TILE), width, len(_TILE)):
            corner = i * size + j
            a, b = load(out, corner, _TILE), load(out, corner + size, _TILE)
            c, d = load(out, corner + 2 * size, _TILE), load(out, corner + 3 * size, _TILE)
            for k in range(count):
                part = load(vectors, k * size + j, _TILE)
                a = add_times(a, weighted[k, np.uint64(i)], part)
                b = add_times(b, weighted[k, np.uint64(i + 1)], part)
                c = add_times(c, weighted[k, np.uint64(i + 2)], part)
                d = add_times(d, weighted[k, np.uint64(i + 3)], part)
            store(out, corner, a)
            store(out, corner + size, b)
            store(out, corner + 2 * size, c)
            store(out, corner + 3 * size, d)


@helper
def _half_hessian(
    block: Block, others: Array, terms: Terms, row: int, width: int,
    starts: Array, vectors: Array, weighted: Array, out: Array, lanes: Lanes,
) -> None:  # fmt: skip
    """Set the upper triangle of `out` to half of a row's Hessian."""
    offsets, columns, ratings = block
    start, stop, size = offsets[row], offsets[row + 1], len(lanes)
    zero = zeros(out, lanes)
    for i in range(size):
        store(out, i * size, load(terms.gram, i * size, lanes) if len(terms.gram) else zero)
    for first in range(start, stop, _CHUNK):
        count = min(_CHUNK, stop - first)
        _find_starts(columns, first, count, starts, lanes)
        for k in range(count):
            prefetch_row(others, starts[k + _AHEAD], lanes)
            other = load(others, starts[k], lanes)
            store(vectors, k * size, other)
            if terms.alpha >= 0:
                weight = _weight(terms.alpha, ratings[first + k])
                store(weighted, k * size, add_times(zero, weight, other))
        _add_outer_products(vectors if terms.alpha < 0 else weighted, vectors, count, width, out)
    trace = 0.0
    for i in range(width):
        trace += out[i, i]
    for i in range(width):  # Without a penalty, a row of few ratings has a singular matrix.
        out[i, i] += max(terms.lambda_ * (stop - start), 1e-10 * trace + 1e-300)


@helper
def _solve(matrix: Array, v: Array, inverses: Array, lanes: Lanes) -> None:
    """Overwrite v with the solution, by Cholesky's factorisation without roots.

    Only the matrix's upper triangle is read, and it is overwritten with the factor.
    """
    size = len(lanes)
    for i in range(v.size):
        reduced = load(matrix, i * size, lanes)
        right_side = v[i]
        for j in range(i):
            factor = matrix[j, i] * inverses[j]
            reduced = add_times(reduced, -factor, load(matrix, j * size, lanes))
            right_side -= factor * v[j]
        store(matrix, i * size, reduced)
        v[i] = right_side
        inverses[i] = 1 / matrix[i, i]
    for i in range(v.size - 1, -1, -1):
        v[i] *= inverses[i]
        for j in range(i):
            v[j] -= matrix[j, i] * v[i]


@helper
def _descend_coordinates(matrix: Array, half_gradient: Array, bounded: int, x: Array) -> None:
    """Move x to a quadratic's minimum, where its first `bounded` entries are not negative."""
    for i in range(x.size):
        for j in range(i):
            matrix[i, j] = matrix[j, i]
    gained = 0.0
    for _ in range(_MOST_SWEEPS):
        gain = 0.0
        for i in range(x.size):
            best = x[i] - half_gradient[i] / matrix[i, i]
            if i < bounded and best < 0:
                best = 0.0
            change = best - x[i]
            if change != 0:
                for j in range(x.size):
                    half_gradient[j] += change * matrix[i, j]
                x[i] = best
                gain += matrix[i, i] * change * change
        gained += gain
        if gain <= 1e-10 * gained:
            break


@kernel
def exact_solves(
    block: Block, others: Array, terms: Terms, own: Array, gradient: Array,
    bounded: int, out: Array, lanes: Lanes,
) -> None:  # fmt: skip
    """Set `out` to each row's minimum, whose first `bounded` entries are not negative."""
    width, size = own.shape[1], len(lanes)
    half, inverses, matrix = np.zeros(width), np.zeros(width), np.zeros((size, size))
    vectors, weighted = np.zeros((_CHUNK, size)), np.zeros((_CHUNK, size))
    starts = np.zeros(_CHUNK + _AHEAD, np.int64)
    for row in range(len(own)):
        _half_hessian(block, others, terms, row, width, starts, vectors, weighted, matrix, lanes)
        for i in range(width):
            half[i] = gradient[row, i] / 2
            out[row, i] = own[row, i]
        if bounded:
            _descend_coordinates(matrix, half, bounded, out[row])
        else:
            _solve(matrix, half, inverses, lanes)
            for i in range(width):
                out[row, i] -= half[i]


@kernel
def quartic(
    block: Block, others: Array, others_direction: Array, alpha: float,
    own: Array, own_direction: Array, lanes: Lanes,
) -> tuple[float, float, float, float]:  # fmt: skip
    """Return the coefficients of t to t^4 in the ratings' loss, for scores s + t p + t^2 q."""
    offsets, columns, ratings = block
    v, direction = np.zeros(len(lanes), own.dtype), np.zeros(len(lanes), own.dtype)
    starts = np.zeros(_CHUNK + _AHEAD, np.int64)
    scores, by_own = np.zeros(_CHUNK + 4, own.dtype), np.zeros(_CHUNK + 4, own.dtype)
    by_other, by_both = np.zeros(_CHUNK + 4, own.dtype), np.zeros(_CHUNK + 4, own.dtype)
    c1 = c2 = c3 = c4 = 0.0
    for row in range(len(own)):
        _set_own(v, own, row, 1.0)
        _set_own(direction, own_direction, row, 0.0)
        for first in range(offsets[row], offsets[row + 1], _CHUNK):
            count = min(_CHUNK, offsets[row + 1] - first)
            _find_starts(columns, first, count, starts, lanes)
            _scores(v, others, starts, count, 0, scores, lanes)
            _scores(direction, others, starts, count, 1, by_own, lanes)
            _scores(v, others_direction, starts, count, 0, by_other, lanes)
            _scores(direction, others_direction, starts, count, 1, by_both, lanes)
            for k in range(count):
                rating = ratings[np.uint64(first + k)]
                weight = _weight(alpha, rating)
                slope = weight * scores[k] - _target(alpha, rating)
                p, q = by_own[k] + by_other[k], by_both[k]
                c1 += 2 * slope * p
                c2 += weight * p * p + 2 * slope * q
                c3 += 2 * weight * p * q
                c4 += weight * q * q
    return c1, c2, c3, c4
