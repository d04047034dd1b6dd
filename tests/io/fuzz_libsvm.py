"""Mutate LIBSVM text, and hold the kernel to the answers of the plain Python parser.

NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(mktemp -d) python tests/io/fuzz_libsvm.py ROUNDS [SEED]
"""

import random
import sys
from pathlib import Path

from hpcopt.io.libsvm import reader as libsvm
from hpcopt.io.libsvm.syntax import Dialect
from hpcopt.io.options import LabelRule

SAMPLES = [
    path.read_bytes()[:200] for path in sorted(Path(__file__).parents[1].glob("inputs/*.svm"))
]
WORDS = b"qid: q qi e E- 1e308 1e-400 9e9999999".split()
WORDS += b"4294967295: 4294967296: 00000000001: nan . , + - # :".split()
WORDS += [
    b" ",
    b"\t",
    b"\r",
    b"\n",
    b"\0",
    b"\x1a",
    b"\xc2\xa0",
    b"\xef\xbb\xbf",
    b"9" * 25,
    b"0" * 400,
]


def outcome(text, dialect, kernel_from_bytes):
    libsvm._KERNEL_FROM_BYTES = kernel_from_bytes
    rows = libsvm.parse(text, dialect, LabelRule.OPTIONAL)
    if isinstance(rows, libsvm.Fault):
        return rows
    features = rows.features
    arrays = rows.labels, features.offsets, features.indices, features.all_values()
    return repr([array.tolist() for array in arrays])


def main(rounds, seed=0):
    rng = random.Random(seed)
    for _ in range(rounds):
        text = bytearray(rng.choice(SAMPLES)[: rng.randrange(200)])
        for _ in range(rng.randrange(4)):
            place = rng.randint(0, len(text))
            text[place : place + rng.randrange(3)] = rng.choice([*WORDS, rng.randbytes(1)])
        text, comma = bytes(text) + b"\n", rng.random() < 0.5
        fast, plain = (outcome(text, Dialect(comma, comma), size) for size in (0, 10**9))
        assert fast == plain, (text, fast, plain)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
