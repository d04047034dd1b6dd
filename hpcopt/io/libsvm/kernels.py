"""The fast path of the LIBSVM parser. It takes plain lines and stops at any other.

The text must end with a newline: every scan stops there, so none checks its position.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types, uint64
from numba.extending import intrinsic

from hpcopt.kernels.jit import helper, kernel

Array = np.ndarray

_LOWEST_POWER, _HIGHEST_POWER = -342, 308
_EXACT_POWERS = np.array([float(10**k) for k in range(23)])
_NEWLINE, _HASH, _COLON, _POINT, _PLUS, _MINUS, _ZERO, _E, _Q, _I, _D = b"\n#:.+-0eqid"


@cache
def powers_of_ten() -> Array:
    """For each power: the two words of its leading 128 bits, rounded down, and its bit length."""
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
    """digits * 10**power, correctly rounded (Eisel and Lemire's method); NaN where in doubt."""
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
def _digit(text: Array, at: int) -> Any:
    """The digit there, or a number above 9."""
    return uint64(text[uint64(at)]) - uint64(_ZERO)


@helper
def _is_blank(byte: int) -> bool:
    return byte == 32 or byte == 9 or byte == 13


@helper
def _ends_word(byte: int) -> bool:
    return _is_blank(byte) or byte == _NEWLINE or byte == _HASH


@helper
def _number(text: Array, at: int, decimal_mark: int, powers: Array) -> tuple[float, int]:
    """The number that starts at `at`, or NaN, and the place where reading stopped."""
    negative = text[at] == _MINUS
    at += negative or text[at] == _PLUS
    start, power, digits, dropped = at, 0, uint64(0), False
    ten, full = uint64(10), uint64(10**18)
    while _digit(text, at) < ten:
        if digits < full:
            digits = digits * ten + _digit(text, at)
        else:
            power, dropped = power + 1, True
        at += 1
    if text[at] == _POINT or text[at] == decimal_mark:
        start, at = start + 1, at + 1
        while _digit(text, at) < ten:
            if digits < full:
                digits, power = digits * ten + _digit(text, at), power - 1
            else:
                dropped = True
            at += 1
    if at == start:
        return np.nan, at
    if text[at] | 32 == _E:
        sign = -1 if text[at + 1] == _MINUS else 1
        at += 2 if sign < 0 or text[at + 1] == _PLUS else 1
        start, exponent = at, 0
        while _digit(text, at) < ten and exponent < 10_000:
            exponent, at = exponent * 10 + text[at] - _ZERO, at + 1
        if at == start:
            return np.nan, at
        power += sign * exponent
    value = _nearest_double(digits, power, powers)
    if dropped and value != _nearest_double(digits + uint64(1), power, powers):
        return np.nan, at
    return (-value if negative else value) if _ends_word(text[at]) else np.nan, at


@kernel
def parse_lines(
    text: Array,
    at: int,
    row: int,
    decimal_mark: int,
    powers: Array,
    spans: Array,
    labels: Array,
    offsets: Array,
    indices: Array,
    values: Array,
) -> tuple[int, int]:
    """Append rows from byte `at`. Returns the start of the first line left over, and the row count.

    `spans` gets the place of each label. A label that is no plain number is NaN in `labels`.
    """
    while at < text.size:
        line, count = at, offsets[row]
        while _is_blank(text[at]):
            at += 1
        if not _ends_word(text[at]):
            spans[row, 0] = at
            labels[row], at = _number(text, at, _POINT, powers)
            while not _ends_word(text[at]):
                if text[at] == _COLON or not 32 < text[at] < 127:  # Unicode has more blanks.
                    return line, row
                at += 1
            spans[row, 1] = at
            while True:
                while _is_blank(text[at]):
                    at += 1
                if text[at] == _NEWLINE or text[at] == _HASH:
                    break
                query = text[at] == _Q and text[at + 1] == _I and text[at + 2] == _D
                if query and text[at + 3] == _COLON:
                    at += 4
                    while _digit(text, at) < 10:
                        at += 1
                    if not _ends_word(text[at]):
                        return line, row
                    continue
                start, index = at, uint64(0)
                while _digit(text, at) < 10:
                    index, at = index * uint64(10) + _digit(text, at), at + 1
                if text[at] != _COLON or not 0 < at - start <= 10 or index >> uint64(32):
                    return line, row
                value, at = _number(text, at + 1, decimal_mark, powers)
                if np.isnan(value):
                    return line, row
                indices[count], values[count] = index, value
                count += 1
            row += 1
            offsets[row] = count
        while text[at] != _NEWLINE:
            at += 1
        at += 1
    return at, row
