"""These helpers read decimal numbers in compiled code, to the double that `float` gives."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types, uint64
from numba.extending import intrinsic

from hpcopt.kernels.jit import helper

Array = np.ndarray

_LOWEST_POWER, _HIGHEST_POWER = -342, 308
_EXACT_POWERS = np.array([float(10**k) for k in range(23)])
_PLUS, _MINUS, _ZERO, _E = b"+-0e"


@cache
def powers_of_ten() -> Array:
    """Return each power's leading 128 bits, rounded down, as two words, and its bit length."""
    rows = []
    for power in range(_LOWEST_POWER, _HIGHEST_POWER + 1):
        scaled = 10**power << 2048 if power >= 0 else (1 << 2048) // 10**-power
        leading = scaled >> (scaled.bit_length() - 128)
        rows.append((leading >> 64, leading & (2**64 - 1), scaled.bit_length()))
    return np.array(rows, np.uint64)


@intrinsic
def _high_product(context: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(word, wide) for word in arguments))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), generate


@intrinsic
def _leading_zeros(context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctlz(arguments[0], ir.IntType(1)(0))

    return types.uint64(types.uint64), generate


@helper
def _nearest_double(digits: Any, power: int, powers: Array) -> float:
    """Return digits * 10**power correctly rounded, by Eisel and Lemire's method, or NaN."""
    if digits == 0:
        return 0.0
    if digits < uint64(1 << 53) and -22 <= power <= 22:  # Two exact doubles, so one rounding.
        return digits / _EXACT_POWERS[-power] if power < 0 else digits * _EXACT_POWERS[power]
    if not _LOWEST_POWER <= power <= _HIGHEST_POWER:
        return np.nan
    entry = power - _LOWEST_POWER
    zeros = _leading_zeros(digits)
    digits <<= zeros
    carry = _high_product(digits, powers[entry, 1])
    low = digits * powers[entry, 0] + carry
    high = _high_product(digits, powers[entry, 0]) + uint64(low < carry)

    # (high, low) is short of the true product by less than 2, which matters only near a tie.
    spare = uint64(10) + (high >> uint64(63))
    half = uint64(1) << (spare - uint64(1))
    rest = high & (half + half - uint64(1))
    if (rest == half and low == 0) or (rest == half - uint64(1) and ~low < uint64(2)):
        return np.nan
    mantissa = np.int64((high >> spare) + uint64(rest >= half))
    exponent = np.int64(powers[entry, 2] + spare - zeros) - 2048 + 1074
    if not 0 <= exponent < 2045:
        return np.nan
    return np.int64((exponent << 52) + mantissa).view(np.float64)


@helper
def digit_at(text: Array, at: int) -> Any:
    """Return the digit there, or a number above 9."""
    return uint64(text[uint64(at)]) - uint64(_ZERO)


@helper
def read_number(
    text: Array, at: int, mark: int, other_mark: int, powers: Array
) -> tuple[float, int]:
    """Return the number that starts at `at`, or NaN, and the place where reading stopped.

    Either mark may be the decimal mark. The text must go on to a byte that is no part of a number.
    """
    negative = text[at] == _MINUS
    at += negative or text[at] == _PLUS
    start, power, digits, dropped = at, 0, uint64(0), False
    ten, full = uint64(10), uint64(10**18)
    while digit_at(text, at) < ten:
        if digits < full:
            digits = digits * ten + digit_at(text, at)
        else:
            power, dropped = power + 1, True
        at += 1
    if text[at] == mark or text[at] == other_mark:
        start, at = start + 1, at + 1
        while digit_at(text, at) < ten:
            if digits < full:
                digits, power = digits * ten + digit_at(text, at), power - 1
            else:
                dropped = True
            at += 1
    if at == start:
        return np.nan, at
    if text[at] | 32 == _E:
        sign = -1 if text[at + 1] == _MINUS else 1
        at += 2 if sign < 0 or text[at + 1] == _PLUS else 1
        start, exponent = at, 0
        while digit_at(text, at) < ten and exponent < 10_000:
            exponent, at = exponent * 10 + text[at] - _ZERO, at + 1
        if at == start:
            return np.nan, at
        power += sign * exponent
    value = _nearest_double(digits, power, powers)
    if dropped and value != _nearest_double(digits + uint64(1), power, powers):
        return np.nan, at
    return -value if negative else value, at
