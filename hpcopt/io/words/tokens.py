"""This module cuts free text into terms, as scikit-learn's `TfidfVectorizer` does by default.

A word is a run of two or more letters, digits or underscores, in lower case. A term is a word, or
a few neighbouring ones.
"""

from __future__ import annotations

import functools
import unicodedata

import numpy as np

from hpcopt.io.words import token_kernels
from hpcopt.io.words.texts import SPARE_BYTES, Texts

Array = np.ndarray
MOST_NGRAMS = 5
_ASCII, _LETTERS_END = 128, 0x32400  # No letter has a higher code point.


def terms_of(texts: Texts, ngrams: int) -> tuple[Texts, Array]:
    """Return all texts' terms of up to `ngrams` words in order, and how many each text has."""
    start, stop = texts.offsets[[0, -1]]
    beyond_ascii = start + np.flatnonzero(texts.data[start:stop] >= _ASCII)
    if beyond_ascii.size:
        hard = np.unique(np.searchsorted(texts.offsets, beyond_ascii, "right") - 1)
        lowered = (unicodedata.normalize("NFC", t).lower() for t in texts.take(hard).tolist())
        texts = texts.replaced(hard, Texts.of(lowered))
    size, counts = int(texts.lengths.sum()), np.empty(len(texts), np.int64)
    data, offsets = np.empty(size + SPARE_BYTES, np.uint8), np.empty(size // 2 + 1, np.int64)
    is_letter = _letters(_LETTERS_END if beyond_ascii.size else _ASCII)
    count = token_kernels.find_words(texts.data, texts.offsets, is_letter, data, offsets, counts)
    if ngrams > 1:
        copies = ngrams * (ngrams + 1) // 2  # of each word, among all terms
        joined = np.empty(copies * (offsets[count] + count) + SPARE_BYTES, np.uint8)
        ends = np.empty(ngrams * count + 1, np.int64)
        count = token_kernels.join_words(data, offsets, counts, ngrams, joined, ends)
        data, offsets = joined, ends
    return Texts(data, offsets[: count + 1]), counts


@functools.cache
def _letters(stop: int) -> Array:
    """Return, for each code point below `stop`, whether a word may have it."""
    return np.array([chr(code).isalnum() or code == ord("_") for code in range(stop)])
