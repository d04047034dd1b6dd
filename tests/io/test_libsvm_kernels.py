import struct
from decimal import Decimal, getcontext

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcopt.io.libsvm import kernels
from hpcopt.io.text.number_kernels import powers_of_ten

getcontext().prec = 1200


def parse(word):
    """The kernel's double, or None if it leaves the line to Python."""
    line = np.frombuffer(f"1 1:{word}\n".encode(), np.uint8)
    arrays = np.empty((1, 2), np.int64), np.empty(1), np.zeros(2, np.int64), np.empty(1, np.uint32)
    values = np.empty(1)
    _, rows = kernels.parse_lines(line, 0, 0, ord("."), powers_of_ten(), *arrays, values)
    return values[0] if rows else None


def same(a, b):
    return struct.pack("d", a) == struct.pack("d", b)


def test_doubles_in_every_usual_format_are_read_as_python_reads_them():
    rng = np.random.default_rng(0)
    numbers = rng.standard_normal(4000) * 10.0 ** rng.integers(-300, 300, 4000)
    numbers = np.concatenate([numbers, rng.standard_normal(4000)]).tolist()
    words = [form % x for x in numbers for form in ("%r", "%.6g", "%.16g", "%.18e", "%+.25E")]
    found = [parse(word) for word in words]
    assert sum(value is None for value in found) < 0.01 * len(words)
    assert all(
        value is None or same(value, float(w)) for value, w in zip(found, words, strict=True)
    )


@settings(max_examples=1000)
@given(st.floats(min_value=0, max_value=1e308), st.integers(15, 25), st.sampled_from([-1, 0, 1]))
def test_numbers_next_to_a_tie_are_never_misrounded(x, digits, nudge):
    tie = (Decimal(x) + Decimal(float(np.nextafter(x, np.inf)))) / 2
    word = f"{tie + nudge * Decimal(10) ** (tie.adjusted() - digits):.{digits}e}"
    value = parse(word)
    assert value is None or same(value, float(word))


@settings(max_examples=1000)
@given(st.text("0123456789+-.eE", max_size=8))
def test_the_kernel_accepts_no_word_that_python_refuses(word):
    value = parse(word)
    assert value is None or same(value, float(word))
