"""These kernels multiply CSR rows by several vectors at once, one in each lane of a register.

The vectors lie interleaved, `n_outputs` numbers to a column, and a call starts at `first`. `lanes`
is a tuple of as many items as it handles, which makes that number known to the compiler.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types, uint64
from numba.core import cgutils
from numba.extending import intrinsic

from hpcopt.kernels.jit import helper, kernel

Array = np.ndarray
_MOST_LANES = 16
_FUSED = ("contract",)


def in_groups(product: Callable[..., None], matrix: tuple, n_outputs: int, *vectors: Array) -> None:
    """Run one of the kernels below on all the vectors. `matrix` is offsets, columns and values."""
    for first in range(0, n_outputs, _MOST_LANES):
        product(*matrix, n_outputs, first, (0,) * min(_MOST_LANES, n_outputs - first), *vectors)


@intrinsic
def _add_scaled(
    context: Any, target: Any, to: Any, source: Any, places: Any, factors: Any, lanes: Any
) -> Any:
    """target[to:] += the sum of factor * source[place:], over the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(context.get_value_type(target.dtype), len(lanes))
        everywhere = ir.Constant(ir.VectorType(cgutils.int32_t, len(lanes)), None)

        def address(argument: int, place: Any) -> Any:
            array = context.make_array(signature.args[argument])
            data = array(context, builder, arguments[argument]).data
            return builder.bitcast(builder.gep(data, [place]), vector.as_pointer())

        terms, total = (cgutils.unpack_tuple(builder, arguments[k]) for k in (3, 4)), None
        for place, factor in zip(*terms, strict=True):
            alone = builder.insert_element(vector(ir.Undefined), factor, cgutils.int32_t(0))
            spread = builder.shuffle_vector(alone, alone, everywhere)
            term = builder.fmul(spread, builder.load(address(2, place), align=4), flags=_FUSED)
            total = term if total is None else builder.fadd(total, term, flags=_FUSED)
        home = address(0, arguments[1])
        builder.store(builder.fadd(builder.load(home, align=4), total, flags=_FUSED), home, align=4)

    return types.void(target, to, source, places, factors, lanes), generate


@helper
def _value(values: Array | None, k: int, like: Array) -> Any:
    return like.dtype.type(1) if values is None else values[k]


@kernel
def times(
    offsets: Array, columns: Array, values: Array | None,
    n_outputs: int, first: int, lanes: tuple[int, ...], v: Array, out: Array,
) -> None:  # fmt: skip
    """out += X @ v"""
    step, one, two, three, four = uint64(n_outputs), uint64(1), uint64(2), uint64(3), uint64(4)
    v = v[first:]
    for row in range(offsets.size - 1):
        k, stop, to = uint64(offsets[row]), uint64(offsets[row + 1]), row * n_outputs + first
        while k + four <= stop:  # Four at a time, since each sum waits for the last one's store.
            a, b, c, d = k, k + one, k + two, k + three
            places = columns[a] * step, columns[b] * step, columns[c] * step, columns[d] * step
            p, q = _value(values, a, v), _value(values, b, v)
            _add_scaled(
                out, to, v, places, (p, q, _value(values, c, v), _value(values, d, v)), lanes
            )
            k += four
        while k < stop:
            _add_scaled(out, to, v, (columns[k] * step,), (_value(values, k, v),), lanes)
            k += one


@kernel
def add_transposed(
    offsets: Array, columns: Array, values: Array | None,
    n_outputs: int, first: int, lanes: tuple[int, ...], factors: Array, out: Array,
) -> None:  # fmt: skip
    """out += X.T @ factors"""
    step, out = uint64(n_outputs), out[first:]
    for row in range(offsets.size - 1):
        place = (row * n_outputs + first,)
        for k in range(offsets[row], offsets[row + 1]):
            _add_scaled(out, columns[k] * step, factors, place, (_value(values, k, out),), lanes)
