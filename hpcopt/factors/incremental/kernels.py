"""These kernels colour the ratings, and sum the gradient of a subset on several threads."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from hpcopt.factors.rows.simd_kernels import Lanes, add_times, dot, load, store
from hpcopt.kernels.jit import helper, kernel

Array = np.ndarray


@helper
def _first_free(mine: Array, theirs: Array, first: int) -> int:
    """Return the lowest colour from `first` on that is in neither set of bits."""
    word, skipped = first >> 6, np.uint64(first & 63)
    free = ~(mine[word] | theirs[word]) >> skipped << skipped
    while not free:
        word += 1
        free = ~(mine[word] | theirs[word])
    return 64 * word + int(trailing_zeros(free))


@kernel
def colour(offsets: Array, columns: Array, taken: Array, draws: Array, colours: Array) -> None:
    """Colour the ratings so that no two of a colour share a row or a column.

    A rating takes the first free colour or, with `draws` in [0, 1), a free one from a random place
    on. `taken` has room for a bit for each column and colour.
    """
    used = 0
    mine = np.zeros(taken.shape[1], np.uint64)
    for row in range(offsets.size - 1):
        for k in range(offsets[row], offsets[row + 1]):
            theirs = taken[columns[k]]
            found = _first_free(mine, theirs, int(draws[k] * used) if draws.size else 0)
            if found >= used:
                found = _first_free(mine, theirs, 0)
            colours[k] = found
            used = max(used, found + 1)
            bit = np.uint64(1) << np.uint64(found & 63)
            mine[found >> 6] |= bit
            theirs[found >> 6] |= bit
        for k in range(offsets[row], offsets[row + 1]):
            mine[colours[k] >> 6] = 0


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


@kernel
def add_pair_gradients(
    pairs: tuple[Array, Array, Array], groups: Array, worker: int, workers: int, barrier: Array,
    users: Array, items: Array, mean: float, lambda_: float, has_biases: bool,
    user_out: Array, item_out: Array, lanes: Lanes,
) -> float:  # fmt: skip
    """Add the gradients of one worker's share of each group of ratings, and return its loss.

    With a `barrier`, all workers wait for each other between groups.
    """
    rows, columns, ratings = pairs
    width, loss = len(lanes), 0.0
    for group in range(groups.size - 1):
        start, size = groups[group], groups[group + 1] - groups[group]
        for k in range(start + size * worker // workers, start + size * (worker + 1) // workers):
            u, i = np.int64(rows[k]), np.int64(columns[k])
            user, item = load(users, u * width, lanes), load(items, i * width, lanes)
            error = dot(user, item) - ratings[k]
            if has_biases:  # They are the last entries, which add and do not multiply.
                a, b = users[u, width - 1], items[i, width - 1]
                error += mean + a + b - a * b
                user_out[u, width - 1] += 2 * error * (1 - b)
                item_out[i, width - 1] += 2 * error * (1 - a)
            loss += error * error
            of_user = add_times(load(user_out, u * width, lanes), 2 * error, item)
            store(user_out, u * width, add_times(of_user, 2 * lambda_, user))
            of_item = add_times(load(item_out, i * width, lanes), 2 * error, user)
            store(item_out, i * width, add_times(of_item, 2 * lambda_, item))
        if barrier.size:
            arrived = _arrive(barrier, 1)
            while arrived < (group + 1) * workers:
                arrived = _arrive(barrier, 0)
    return loss
