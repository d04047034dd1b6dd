"""This module writes rows as LIBSVM text."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise
from typing import IO

from hpcopt.io.labels import as_words
from hpcopt.io.rows import Rows


def as_libsvm(block: Rows) -> bytes:
    """Return a block's lines. Values get the fewest digits that read back as the same double."""
    features = block.sparse()
    indices = features.indices.tolist()
    if features.values is None:
        pairs = [f" {index}:1" for index in indices]
    else:
        pairs = [f" {i}:{v!r}" for i, v in zip(indices, features.values.tolist(), strict=True)]
    rows = zip(as_words(block.labels), pairwise(features.offsets.tolist()), strict=True)
    lines = (f"{label}{''.join(pairs[start:stop])}\n" for label, (start, stop) in rows)
    return "".join(lines).encode()


def write_libsvm(output: IO[bytes], blocks: Iterable[Rows]) -> None:
    output.writelines(map(as_libsvm, blocks))
