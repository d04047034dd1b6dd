"""CSV and its relatives. The root makes each record one line of UTF-8; all ranks parse those."""

from __future__ import annotations

import codecs
import csv
import itertools
import re
from collections.abc import Callable, Collection, Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.csv

from hpcopt.errors import InputError
from hpcopt.io.options import ReadOptions
from hpcopt.io.tables.columns import Batch
from hpcopt.io.tables.layout import Layout, detect_layout
from hpcopt.io.text.chunks import MAX_LINE_BYTES, Fault, deal_lines, slabs
from hpcopt.io.text.streams import TextStream
from hpcopt.parallel.threads import Workers

MAX_CELL_BYTES = 1 << 24
_SLAB_BYTES = 1 << 20
_INNER_NEWLINE = b"\x1e"  # stands for a line break inside a quoted cell, and counts as a space

csv.field_size_limit(max(csv.field_size_limit(), MAX_CELL_BYTES))


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("hpcopt-cp1252", _as_cp1252)


def open_table(stream: TextStream, options: ReadOptions, names: Collection[str]) -> Layout:
    """Detect the layout, and leave `stream` at the first row."""
    texts = slabs(_as_utf8(stream, options.encoding), _SLAB_BYTES)
    head = b""
    for text in texts:
        head += text
        if head.count(b"\n") > 20 + (options.skip_lines or 0) or len(head) > MAX_LINE_BYTES:
            break
    if b"\0" in head:
        raise InputError(f"{stream.name}: holds binary data, in no format that hpcopt reads.")
    layout = detect_layout(stream.name, head.decode(errors="ignore"), options, names)
    rest = head.split(b"\n", layout.skipped)[-1] if layout.width else b""
    stream.chunks = _one_line_records(stream.name, itertools.chain([rest], texts), layout)
    # Click logs have no quotes, so each rank can find its own lines.
    stream.is_plain &= options.format == "criteo" and layout.skipped == 0
    return layout


def batches(
    path: str, stream: TextStream | None, layout: Layout, workers: Workers
) -> Iterator[list[Callable[[], Batch]]]:
    for texts in deal_lines(path, stream, workers):
        yield [partial(_parse, text, layout) for text in texts]


def _as_utf8(stream: TextStream, encoding: str | None) -> Iterator[bytes]:
    """Bytes that are not UTF-8 count as Windows-1252, unless the user names an encoding."""
    named = None if stream.is_transcoded else encoding
    try:
        decoded = codecs.iterdecode(
            stream.chunks, named or "utf-8", "strict" if named else "hpcopt-cp1252"
        )
        yield from (text.replace("\ufeff", "").rstrip("\x1a").encode() for text in decoded)
    except UnicodeError:
        raise InputError(f"{stream.name}: is not {encoding} text. Check --encoding.") from None


def _one_line_records(name: str, texts: Iterator[bytes], layout: Layout) -> Iterator[bytes]:
    separator = layout.separator.encode()
    cell = re.compile(rb'(?m)(^|%s) *("[^"]*(?:""[^"]*)*)("|\Z)' % re.escape(separator))
    line, waiting = layout.skipped + 1, b""
    for text in texts:
        text, waiting = waiting + text, b""
        if separator == b" ":
            text = re.sub(rb"(?m)^ +| +(?=\r?$)|(?<= ) +", b"", text)
        if b'"' in text and (separator + b' "' in text or _has_open_quotes(text)):
            if (last := _last(cell.finditer(text))) and not last[3]:  # Its end is yet to come.
                text, waiting = text[: last.start()], text[last.start() :]
            text = cell.sub(lambda m: m[1] + m[2].replace(b"\n", _INNER_NEWLINE) + m[3], text)
        line += _count_lines(text)
        if len(waiting) > MAX_CELL_BYTES:
            break
        yield text
    if waiting:
        raise InputError(f"{name}, line {line}: a quote opens a cell here and never closes.")


def _last(matches: Iterator[re.Match[bytes]]) -> re.Match[bytes] | None:
    return max(matches, key=lambda match: match.start(), default=None)


def _has_open_quotes(text: bytes) -> bool:
    codes = np.frombuffer(text, np.uint8)
    quotes, ends = np.flatnonzero(codes == ord('"')), np.flatnonzero(codes == ord("\n"))
    return bool((np.searchsorted(quotes, ends) % 2).any())


def _count_lines(text: bytes) -> int:
    codes = np.frombuffer(text, np.uint8)
    return int(np.count_nonzero(codes == ord("\n")) + np.count_nonzero(codes == _INNER_NEWLINE[0]))


def _numbered_records(text: bytes) -> Iterator[tuple[int, bytes]]:
    line = 0
    for record in text.split(b"\n"):
        if record.rstrip(b"\r"):
            yield line, record
        line += 1 + record.count(_INNER_NEWLINE)


def _parse(text: bytes, layout: Layout) -> Batch:
    lines = _count_lines(text)

    def line_of(row: int) -> int:
        return next(itertools.islice(_numbered_records(text), row, None))[0]

    if text and not text.endswith(b"\n"):
        fault = Fault(lines, f"is longer than {MAX_LINE_BYTES >> 20} MiB, the limit.")
        return Batch(_as_columns([], layout.width), lines, line_of, fault)
    names = [str(place) for place in range(layout.width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(text) + 1, column_names=names
            ),
            pyarrow.csv.ParseOptions(delimiter=layout.separator),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        columns, uneven = _parse_uneven(text, layout)
        return Batch(columns, lines, line_of, uneven)
    return Batch([column.combine_chunks() for column in table.columns], lines, line_of)


def _parse_uneven(text: bytes, layout: Layout) -> tuple[list[pa.Array], Fault | None]:
    """The slow path, for rows with too few or too many cells."""
    rows, width, fault = [], layout.width, None
    for line, record in _numbered_records(text):
        try:
            cells = next(csv.reader([record.decode(errors="replace")], delimiter=layout.separator))
        except csv.Error:
            fault = Fault(line, "has a stray carriage return, a zero byte or an overlong cell.")
            break
        is_short = len(cells) < layout.least_cells and any(map(str.strip, cells))
        if is_short or any(map(str.strip, cells[width:])):
            fault = Fault(line, f"has {len(cells)} cells, where the table has {width} columns.")
            break
        rows.append(cells[:width] + [""] * (width - len(cells)))
    return _as_columns(rows, width), fault


def _as_columns(rows: list[list[str]], width: int) -> list[pa.Array]:
    columns = zip(*rows, strict=True) if rows else [()] * width
    return [pa.array(column, pa.string()) for column in columns]
