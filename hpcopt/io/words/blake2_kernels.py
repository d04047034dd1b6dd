"""This is BLAKE2b with an 8-byte digest and no key (RFC 7693, section 3), for many short texts.

Texts are hashed in groups, one in each lane, so that the inner loops become vector instructions.
Word i of a lane's state or block is at i * _LANES + lane.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import uint64

from hpcopt.io.text.byte_kernels import copy_bytes, load_word, store_word
from hpcopt.kernels.jit import helper, kernel

Array = np.ndarray

_LANES, _BLOCK = 64, 128
_IV = np.array(
    [
        0x6A09E667F3BCC908, 0xBB67AE8584CAA73B, 0x3C6EF372FE94F82B, 0xA54FF53A5F1D36F1,
        0x510E527FADE682D1, 0x9B05688C2B3E6C1F, 0x1F83D9ABFB41BD6B, 0x5BE0CD19137E2179,
    ],
    np.uint64,
)  # fmt: skip
_PARAMETERS = np.uint64(0x01010008)  # depth 1, fan-out 1, no key, 8 bytes of digest
_SIGMA = np.array(
    [
        [int(digit, 16) for digit in order]
        for order in (
            "0123456789abcdef", "ea489fd61c02b753", "b8c052fdae367194", "7931dcbe265a40f8",
            "905724afe1bc683d", "2c6a0b834d75fe19", "c51fed4a0763928b", "db7ec13950f4862a",
            "6fe9b308c2d714a5", "a2847615fb9e3cd0",
        )
    ]
)  # fmt: skip
# The words that G mixes: the state's four columns, and then its four diagonals.
_MIXED = np.array(
    [
        [4 * row + (column + shift * row) % 4 for row in range(4)]
        for shift in (0, 1)
        for column in range(4)
    ]
)


@helper
def _rotated(word: Any, bits: int) -> Any:
    return word >> uint64(bits) | word << uint64(64 - bits)


@helper
def _mix(v: Array, block: Array, words: Array, first: int, second: int) -> None:
    """Apply the function G to four words of the state and two of the block, in all lanes."""
    at_a, at_b = uint64(words[0] * _LANES), uint64(words[1] * _LANES)
    at_c, at_d = uint64(words[2] * _LANES), uint64(words[3] * _LANES)
    at_x, at_y = uint64(first * _LANES), uint64(second * _LANES)
    for lane in range(uint64(_LANES)):
        a, b, c, d = v[at_a + lane], v[at_b + lane], v[at_c + lane], v[at_d + lane]
        a += b + block[at_x + lane]
        d = _rotated(d ^ a, 32)
        c += d
        b = _rotated(b ^ c, 24)
        a += b + block[at_y + lane]
        d = _rotated(d ^ a, 16)
        c += d
        b = _rotated(b ^ c, 63)
        v[at_a + lane], v[at_b + lane], v[at_c + lane], v[at_d + lane] = a, b, c, d


@helper
def _compress(h: Array, v: Array, block: Array, lengths: Array, done: int) -> None:
    """Apply the function F in each lane whose message has more than `done` bytes."""
    for word in range(8):
        for lane in range(_LANES):
            v[word * _LANES + lane] = h[word * _LANES + lane]
            v[(word + 8) * _LANES + lane] = _IV[word]
    for lane in range(_LANES):
        v[12 * _LANES + lane] ^= uint64(min(lengths[lane], done + _BLOCK))
        if lengths[lane] <= done + _BLOCK:
            v[14 * _LANES + lane] = ~v[14 * _LANES + lane]
    for turn in range(12):
        for g in range(8):
            _mix(v, block, _MIXED[g], _SIGMA[turn % 10, 2 * g], _SIGMA[turn % 10, 2 * g + 1])
    for word in range(8):
        for lane in range(_LANES):
            if lengths[lane] > done:
                at = word * _LANES + lane
                h[at] ^= v[at] ^ v[at + 8 * _LANES]


@kernel
def digests(
    prefixes: Array, prefix_offsets: Array, columns: Array, data: Array, offsets: Array, out: Array
) -> None:
    """Hash each text behind its column's prefix, which must not be empty."""
    h, v = np.empty(8 * _LANES, np.uint64), np.empty(16 * _LANES, np.uint64)
    block, message = np.empty(16 * _LANES, np.uint64), np.empty(_BLOCK + 16, np.uint8)
    lengths = np.zeros(_LANES, np.int64)
    for first in range(0, out.size, _LANES):
        lanes, longest = min(_LANES, out.size - first), 0
        for lane in range(lanes):
            k, column = first + lane, columns[first + lane]
            prefix_length = prefix_offsets[column + 1] - prefix_offsets[column]
            lengths[lane] = prefix_length + offsets[k + 1] - offsets[k]
            longest = max(longest, lengths[lane])
        for at in range(h.size):
            h[at] = _IV[at // _LANES] ^ (_PARAMETERS if at < _LANES else uint64(0))

        for done in range(0, longest, _BLOCK):
            for at in range(block.size):
                block[at] = 0
            for lane in range(lanes):
                k, column = first + lane, columns[first + lane]
                start, stop = prefix_offsets[column] + done, prefix_offsets[column + 1]
                filled = 0
                if start < stop:
                    filled = copy_bytes(prefixes, start, min(stop, start + _BLOCK), message, 0)
                start = offsets[k] + max(0, start - stop)
                stop = min(offsets[k + 1], start + _BLOCK - filled)
                if start < stop:
                    filled = copy_bytes(data, start, stop, message, filled)
                store_word(message, filled, 0)
                for word in range((filled + 7) // 8):
                    block[word * _LANES + lane] = load_word(message, 8 * word)
            _compress(h, v, block, lengths, done)
        for lane in range(lanes):
            out[first + lane] = h[lane]
