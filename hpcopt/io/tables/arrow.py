"""This module views Arrow's columns, of any type, as numbers or as texts.

It reads their buffers itself, because Arrow's own conversions import pandas, which is slow.
"""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import types

from hpcopt.io.words.texts import Texts

Array = np.ndarray
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def plain(column: pa.Array) -> pa.Array:
    """Return a column that holds its values itself, not through a dictionary."""
    return column.dictionary_decode() if types.is_dictionary(column.type) else column


def table_of(columns: dict[str, pa.Array], trims: bool) -> pa.Table:
    """Return a table of these columns. If it `trims`, they lose the spaces around their texts."""
    if trims:
        import pyarrow.compute as pc  # It is slow to import.

        columns = {name: pc.utf8_trim_whitespace(column) for name, column in columns.items()}
    return pa.Table.from_arrays([*columns.values()], [*columns])


def is_text(kind: pa.DataType) -> bool:
    return bool(types.is_string(kind) or types.is_large_string(kind) or str(kind) == "string_view")


def is_native(kind: pa.DataType) -> bool:
    """Return whether `numbers` takes a column of this type."""
    tests = types.is_integer, types.is_floating, types.is_boolean, types.is_duration
    return any(test(kind) for test in tests)


def is_numeric(kind: pa.DataType) -> bool:
    return is_native(kind) or types.is_decimal(kind)


def is_null(column: pa.Array) -> Array:
    """Return which cells are null, or NaN."""
    if types.is_floating(column.type):
        return np.isnan(numbers(column))
    return _has_no_value(column)


def numbers(column: pa.Array, is_simple: bool = False) -> Array:
    """Return doubles, with NaN for null. A duration is in seconds, unless it `is_simple`."""
    values = _values(column).astype(np.float64)
    if types.is_duration(column.type) and not is_simple:
        values /= _PER_SECOND[column.type.unit]
    if column.null_count:
        values[_has_no_value(column)] = np.nan
    return values


def texts(columns: Sequence[pa.Array], is_simple: bool = False) -> Texts:
    """Return the cells of some columns end to end, with the empty text for null.

    If it `is_simple`, numbers are spelled as models of format version 1 expect them.
    """
    strings = [_as_strings(column, is_simple) for column in columns]
    if len({column.type for column in strings}) > 1:
        strings = [column.cast(pa.large_string()) for column in strings]
    joined = pa.concat_arrays(strings)
    if not len(joined):
        return Texts.of([])
    _, offsets, data = joined.buffers()
    width = np.int64 if types.is_large_string(joined.type) else np.int32
    found = Texts(
        np.frombuffer(data or b"", np.uint8), np.frombuffer(offsets, width, len(joined) + 1)
    )
    if joined.null_count and found.lengths[_has_no_value(joined)].any():
        return texts([joined.fill_null("")])
    return found


def _as_strings(column: pa.Array, is_simple: bool) -> pa.Array:
    """Return each value's exact spelling, as a CSV file of the same table would have it."""
    kind = column.type
    if types.is_string(kind) or types.is_large_string(kind):
        return column
    if is_simple and (types.is_floating(kind) or types.is_decimal(kind)):
        column = column.cast(pa.float64(), safe=False)
        return pa.array(numbers(column), from_pandas=True).cast(pa.large_string())
    if types.is_duration(kind) and not is_simple:
        return _as_strings(pa.array(numbers(column), from_pandas=True), is_simple)
    if types.is_floating(kind):
        distinct, places = np.unique(_values(column), return_inverse=True)
        words = pa.array(map(_spelled, distinct), pa.large_string())
        return words.take(pa.array(places, mask=_has_no_value(column)))
    if not types.is_decimal(kind) and not isinstance(kind, pa.BaseExtensionType):
        try:
            return column.cast(pa.large_string())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # Bytes need not be UTF-8.
            pass
    return pa.array(map(_spelled, column.to_pylist()), pa.large_string())


def _spelled(value: Any) -> str | None:
    """Return the text of a value that Arrow would round, refuse or give an exponent."""
    if isinstance(value, Decimal):
        text = format(value, "f")
        return text.rstrip("0").rstrip(".") if "." in text else text
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeError:
            return value.hex()
    if value is None or value != value:
        return None
    is_whole = isinstance(value, np.floating) and value.is_integer() and abs(float(value)) < 1e19
    return str(int(value) if is_whole else value)


def _values(column: pa.Array) -> Array:
    """Return the values of a native column. Those of null cells are arbitrary."""
    kind, stop = column.type, column.offset + len(column)
    if not len(column):
        return np.empty(0)
    if types.is_boolean(kind):
        return _bits(column.buffers()[1], column)
    letter = "f" if types.is_floating(kind) else "u" if types.is_unsigned_integer(kind) else "i"
    values = np.frombuffer(column.buffers()[1], f"{letter}{kind.bit_width // 8}", stop)
    return values[column.offset :]


def _has_no_value(column: pa.Array) -> Array:
    if column.null_count in (0, len(column)):
        return np.full(len(column), column.null_count > 0)
    return ~_bits(column.buffers()[0], column)


def _bits(buffer: pa.Buffer, column: pa.Array) -> Array:
    first, skipped = divmod(column.offset, 8)
    packed = np.frombuffer(buffer, np.uint8)[first:]
    return np.unpackbits(packed, count=skipped + len(column), bitorder="little")[skipped:].view(
        bool
    )
