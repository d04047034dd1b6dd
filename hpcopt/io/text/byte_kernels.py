"""These helpers let kernels handle text eight bytes at a time, as little-endian words."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types, uint64
from numba.extending import intrinsic

from hpcopt.kernels.jit import helper

Array = np.ndarray


def _word_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(64).as_pointer())


@intrinsic
def load_word(context: Any, data: Any, at: Any) -> Any:
    """Return the eight bytes from `at`, which must all exist."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_word_pointer(context, builder, signature, arguments), align=1)

    return types.uint64(data, types.int64), generate


@intrinsic
def store_word(context: Any, data: Any, at: Any, word: Any) -> Any:
    """Set the eight bytes from `at`, which must all exist."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _word_pointer(context, builder, signature, arguments), align=1)
        return context.get_dummy_value()

    return types.void(data, types.int64, types.uint64), generate


@intrinsic
def trailing_zeros(context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.uint64), generate


@helper
def word_at(data: Array, at: int, stop: int) -> Any:
    """Return up to eight bytes from `at`, with zeros in place of those from `stop` on."""
    if at + 8 <= data.size:
        half = uint64(4 * min(stop - at, 8))  # Two shifts, since one of 64 bits is undefined.
        return load_word(data, at) & ~(~uint64(0) << half << half)
    word = uint64(0)
    for place in range(at, stop):
        word |= uint64(data[place]) << uint64(8 * (place - at))
    return word


@helper
def copy_bytes(data: Array, start: int, stop: int, out: Array, at: int) -> int:
    """Copy bytes to `out` at `at`, and return their end. Up to eight more are overwritten."""
    end = at + stop - start
    store_word(out, at, word_at(data, start, stop))
    while stop - start > 8:
        start, at = start + 8, at + 8
        store_word(out, at, word_at(data, start, stop))
    return end
