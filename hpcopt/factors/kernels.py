"""Factorisation: the work on rows of ratings, each row one user's or one item's.

Tables are flat, with a vector for each row. `lanes` is a tuple as long as such a vector, so the
compiler knows its width and keeps it in registers. A row's part of the objective is, with
s = own . other + the other's shift,

    sum of (weight * s^2 - 2 * target * s + constant) + own . gram . own + lambda * count * |own|^2
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hpcopt.kernels.jit import helper, kernel
from hpcopt.kernels.prefetch import prefetch

Array = np.ndarray
Lanes = tuple[int, ...]
Block = tuple[Array, Array, Array]  # offsets, places in the other table, ratings
Others = tuple[Array, Array]  # vectors and shifts
Terms = tuple[float, float, Array]  # lambda; alpha, or -1 for explicit ratings; the Gram matrix
_ANY_ORDER = ("reassoc", "contract", "nsz")
_AHEAD = 8  # ratings; the other side's vectors come in an order that no processor foresees
_GRAM_ROWS = 64
_MOST_SWEEPS = 200


def _pieces(
    context: Any, builder: Any, signature: Any, arguments: Any
) -> Iterator[tuple[Any, ...]]:
    """The two vectors that the first arguments name: the first's address, and both values.

    They come in pieces of a register or a power of two, since LLVM handles other sizes badly.
    """
    width, done, starts = len(signature.args[-1]), 0, []
    for k in 0, 2:
        row = context.cast(builder, arguments[k + 1], signature.args[k + 1], types.int64)
        data = context.make_array(signature.args[k])(context, builder, arguments[k]).data
        start = builder.gep(data, [builder.mul(row, row.type(width))])
        starts.append((start, context.get_value_type(signature.args[k].dtype)))
    while done < width:
        size = min(512 // signature.args[2].dtype.bitwidth, 1 << (width - done).bit_length() - 1)
        places = [
            builder.bitcast(
                builder.gep(start, [cgutils.intp_t(done)]), ir.VectorType(number, size).as_pointer()
            )
            for start, number in starts
        ]
        yield places[0], *(builder.load(place, align=4) for place in places)
        done += size


@intrinsic
def _dot(context: Any, a: Any, i: Any, b: Any, j: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums: dict[int, Any] = {}  # by the pieces' size
        for _, x, y in _pieces(context, builder, signature, arguments):
            term, size = builder.fmul(x, y, flags=_ANY_ORDER), x.type.count
            sums[size] = builder.fadd(sums[size], term, flags=_ANY_ORDER) if size in sums else term
        total = context.get_constant(a.dtype, 0)
        for size, terms in sums.items():
            name = f"llvm.vector.reduce.fadd.v{size}f{a.dtype.bitwidth}"
            kind = ir.FunctionType(total.type, [total.type, terms.type])
            reduce = cgutils.get_or_insert_function(builder.module, kind, name)
            total = builder.call(reduce, [total, terms], fastmath=_ANY_ORDER)
        return total

    return a.dtype(a, i, b, j, lanes), generate


@intrinsic
def _add(context: Any, a: Any, i: Any, b: Any, j: Any, factor: Any, lanes: Any) -> Any:
    """a[i] += factor * b[j]"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        number = context.cast(builder, arguments[4], factor, a.dtype)
        for home, x, y in _pieces(context, builder, signature, arguments):
            alone = builder.insert_element(x.type(ir.Undefined), number, cgutils.int32_t(0))
            everywhere = ir.VectorType(cgutils.int32_t, x.type.count)(None)
            term = builder.fmul(
                builder.shuffle_vector(alone, alone, everywhere), y, flags=_ANY_ORDER
            )
            builder.store(builder.fadd(x, term, flags=_ANY_ORDER), home, align=4)

    return types.void(a, i, b, j, factor, lanes), generate


@intrinsic
def _round(context: Any, a: Any, i: Any, b: Any, j: Any, lanes: Any) -> Any:
    """a[i] = b[j], from float64 to float32"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for home, x, y in _pieces(context, builder, signature, arguments):
            builder.store(builder.fptrunc(y, x.type), home, align=4)

    return types.void(a, i, b, j, lanes), generate


@helper
def _prefetch(a: Array, i: int, lanes: Lanes) -> None:
    start = np.int64(i) * len(lanes)
    for place in range(0, len(lanes), 8):
        prefetch(a, start + place)
    prefetch(a, start + len(lanes) - 1)


@intrinsic
def _arrive(context: Any, counter: Any, step: Any) -> Any:
    """Atomically add to counter[0] and return the sum. Adding 0 also gives way to other threads."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        with builder.if_then(cgutils.is_null(builder, arguments[1])):
            kind = ir.FunctionType(cgutils.int32_t, [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])
        return builder.add(builder.atomic_rmw("add", data, arguments[1], "seq_cst"), arguments[1])

    return types.int64(counter, types.int64), generate


@helper
def _weight_and_target(alpha: float, rating: float) -> tuple[float, float]:
    """An implicit rating says 1 with confidence 1 + alpha * rating, of which `gram` has the 1."""
    if alpha < 0:
        return 1.0, rating
    return alpha * abs(rating), 1 + alpha * rating if rating > 0 else 0.0


@helper
def _half_gradient(
    block: Block, others: Others, terms: Terms, own: Array, row: int,
    out: Array, rounded: Array | None, lanes: Lanes,
) -> float:  # fmt: skip
    """Returns the row's loss. `rounded` gets the other side's vectors, side by side."""
    (offsets, columns, ratings), (vectors, shifts), (lambda_, alpha, gram) = block, others, terms
    start, stop, loss = offsets[row], offsets[row + 1], 0.0
    out[:] = 0
    for k in range(start, stop):
        j = columns[k]
        _prefetch(vectors, columns[min(k + _AHEAD, columns.size - 1)], lanes)
        score = _dot(own, row, vectors, j, lanes) + shifts[j]
        weight, target = _weight_and_target(alpha, ratings[k])
        slope = weight * score - target
        loss += slope * slope if alpha < 0 else (slope - target) * score + target
        _add(out, 0, vectors, j, slope, lanes)
        if rounded is not None:
            _round(rounded, k - start, vectors, j, lanes)
    _add(out, 0, own, row, lambda_ * (stop - start), lanes)
    for i in range(gram.size // len(lanes)):
        _add(out, 0, gram, i, own[row * len(lanes) + i], lanes)
    return loss


@kernel
def gradients(
    block: Block, others: Others, terms: Terms, own: Array, out: Array, lanes: Lanes
) -> float:
    """Returns the loss of the ratings, without the penalty and the Gram matrix's part."""
    half, loss = np.empty(len(lanes)), 0.0
    for row in range(block[0].size - 1):
        loss += _half_gradient(block, others, terms, own, row, half, None, lanes)
        _add(out, row, half, 0, 2.0, lanes)
    return loss


@helper
def _times(matrix: Array, v: Array, out: Array, lanes: Lanes) -> None:
    """out += a symmetric matrix @ v"""
    for i in range(matrix.size // len(lanes)):
        _add(out, 0, matrix, i, v[i], lanes)


@kernel
def conjugate_steps(
    block: Block, others: Others, terms: Terms, own: Array, out: Array, lanes: Lanes,
    inverse: Array, steps: int,
) -> float:  # fmt: skip
    """out = each row's move after some steps of conjugate gradients, preconditioned by `inverse`.

    The gradient is in float64, so the iterates do not settle at float32's precision. The steps are
    in float32, on a copy of the row's vectors that stays in cache.
    """
    (offsets, _, ratings), (lambda_, alpha, gram), width = block, terms, len(lanes)
    longest = 0
    for row in range(offsets.size - 1):
        longest = max(longest, offsets[row + 1] - offsets[row])
    rounded, half, small = np.empty(longest * width, np.float32), np.empty(width), np.float32
    residual, scaled, way = np.empty(width, small), np.empty(width, small), np.empty(width, small)
    image, gram32 = np.empty(width, small), np.empty(gram.size, small)
    for i in range(gram.size):
        gram32[i] = gram[i]
    for row in range(offsets.size - 1):
        _half_gradient(block, others, terms, own, row, half, rounded, lanes)
        start, count = offsets[row], offsets[row + 1] - offsets[row]
        size, before = np.sqrt(_dot(half, 0, half, 0, lanes)), np.float32(1)
        for i in range(width):
            residual[i], way[i] = -half[i] / size, 0
        for _ in range(steps):
            scaled[:], image[:] = 0, 0
            _times(inverse, residual, scaled, lanes)
            square = _dot(residual, 0, scaled, 0, lanes)
            for i in range(width):
                way[i] = scaled[i] + square / before * way[i]
            for k in range(count):
                weight = np.float32(_weight_and_target(alpha, ratings[start + k])[0])
                _add(image, 0, rounded, k, weight * _dot(way, 0, rounded, k, lanes), lanes)
            _add(image, 0, way, 0, lambda_ * count, lanes)
            _times(gram32, way, image, lanes)
            length, before = square / _dot(way, 0, image, 0, lanes), square
            if not 0 < length < np.inf:
                break
            _add(residual, 0, image, 0, -length, lanes)
            for i in range(width):
                out[row * width + i] += size * length * way[i]
            if _dot(residual, 0, residual, 0, lanes) < 1e-10:
                break
    return 0.0


@helper
def _hessian(
    block: Block, vectors: Array, terms: Terms, row: int, out: Array, lanes: Lanes
) -> None:
    (offsets, columns, ratings), (lambda_, alpha, gram), width = block, terms, len(lanes)
    start, stop, trace = offsets[row], offsets[row + 1], 0.0
    for i in range(out.size):
        out[i] = gram[i] if gram.size else 0.0
    for first in range(start, stop, _GRAM_ROWS):
        for i in range(width):
            for k in range(first, min(first + _GRAM_ROWS, stop)):
                factor = (
                    _weight_and_target(alpha, ratings[k])[0]
                    * vectors[np.int64(columns[k]) * width + i]
                )
                _add(out, i, vectors, columns[k], factor, lanes)
    for i in range(width):
        trace += out[i * width + i]
    for i in range(width):  # Without a penalty, a row of few ratings has a singular matrix.
        out[i * width + i] += max(lambda_ * (stop - start), 1e-10 * trace + 1e-300)


@helper
def _solve(matrix: Array, v: Array, lanes: Lanes) -> None:
    """By Cholesky's factorisation without roots. Both are overwritten, v with the solution."""
    width = len(lanes)
    for i in range(width):
        inverse = 1 / matrix[i * width + i]
        for j in range(i + 1, width):
            factor = matrix[i * width + j] * inverse
            _add(matrix, j, matrix, i, -factor, lanes)
            v[j] -= factor * v[i]
    for i in range(width - 1, -1, -1):
        for j in range(i + 1, width):
            v[i] -= matrix[i * width + j] * v[j]
        v[i] /= matrix[i * width + i]


@kernel
def exact_moves(
    block: Block, others: Others, terms: Terms, own: Array, out: Array, lanes: Lanes, bounded: int
) -> float:
    """out = each row's move to its minimum. Its first `bounded` entries may not turn negative."""
    width = len(lanes)
    half, matrix = np.empty(width), np.empty(width * width)
    for row in range(block[0].size - 1):
        _half_gradient(block, others, terms, own, row, half, None, lanes)
        _hessian(block, others[0], terms, row, matrix, lanes)
        if not bounded:
            _solve(matrix, half, lanes)
            _add(out, row, half, 0, -1.0, lanes)
            continue
        gained = 0.0
        for _ in range(_MOST_SWEEPS):  # of coordinate descent
            gain = 0.0
            for i in range(width):
                place, curvature = row * width + i, matrix[i * width + i]
                move = out[place] - half[i] / curvature
                if i < bounded and move < -own[place]:
                    move = -own[place]
                change = move - out[place]
                if change != 0:
                    _add(half, 0, matrix, i, change, lanes)
                    out[place] = move
                    gain += curvature * change * change
            gained += gain
            if gain <= 1e-10 * gained:
                break
    return 0.0


@kernel
def quartic(
    block: Block,
    others: Others,
    others_way: Others,
    alpha: float,
    own: Array,
    way: Array,
    lanes: Lanes,
) -> tuple[float, ...]:
    """The coefficients of t to t^4 in the ratings' loss, where a score is s + t p + t^2 q."""
    (offsets, columns, ratings), (vectors, shifts), (ways, shift_ways) = block, others, others_way
    c1 = c2 = c3 = c4 = 0.0
    for row in range(offsets.size - 1):
        for k in range(offsets[row], offsets[row + 1]):
            j, later = columns[k], columns[min(k + _AHEAD, columns.size - 1)]
            _prefetch(vectors, later, lanes)
            _prefetch(ways, later, lanes)
            weight, target = _weight_and_target(alpha, ratings[k])
            slope = weight * (_dot(own, row, vectors, j, lanes) + shifts[j]) - target
            p = _dot(way, row, vectors, j, lanes) + _dot(own, row, ways, j, lanes) + shift_ways[j]
            q = _dot(way, row, ways, j, lanes)
            c1 += 2 * slope * p
            c2 += weight * p * p + 2 * slope * q
            c3 += 2 * weight * p * q
            c4 += weight * q * q
    return c1, c2, c3, c4


@kernel
def add_pair_gradients(
    pairs: Block, groups: Array, worker: int, workers: int, barrier: Array,
    users: Array, items: Array, mean: float, lambda_: float, has_biases: bool,
    user_out: Array, item_out: Array, lanes: Lanes,
) -> None:  # fmt: skip
    """One worker's share of each group of ratings. With a `barrier`, all wait between groups."""
    (rows, columns, ratings), width = pairs, len(lanes)
    for group in range(groups.size - 1):
        start, size = groups[group], groups[group + 1] - groups[group]
        for k in range(start + size * worker // workers, start + size * (worker + 1) // workers):
            u, i = np.int64(rows[k]), np.int64(columns[k])
            error, a, b = _dot(users, u, items, i, lanes) - ratings[k], 0.0, 0.0
            if has_biases:  # They are the last entries, which add and do not multiply.
                a, b = users[(u + 1) * width - 1], items[(i + 1) * width - 1]
                error += mean + a + b - a * b
                user_out[(u + 1) * width - 1] += 2 * error * (1 - b)
                item_out[(i + 1) * width - 1] += 2 * error * (1 - a)
            _add(user_out, u, items, i, 2 * error, lanes)
            _add(item_out, i, users, u, 2 * error, lanes)
            if lambda_:
                _add(user_out, u, users, u, 2 * lambda_, lanes)
                _add(item_out, i, items, i, 2 * lambda_, lanes)
        if barrier.size:
            arrived = _arrive(barrier, 1)
            while arrived < (group + 1) * workers:
                arrived = _arrive(barrier, 0)
