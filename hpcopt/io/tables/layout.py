"""Telling from its first lines how a text table was saved."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from hpcopt.errors import InputError
from hpcopt.io.options import ReadOptions
from hpcopt.io.tables.cells import holds_numbers, is_word
from hpcopt.io.tables.encoding import key

MAX_COLUMNS = 100_000
_SEPARATORS = "\t;|,"  # Ties go to the first: commas also occur inside numbers.
_SAMPLE_ROWS, _SAMPLE_CELLS = 2000, 100_000
_MAX_TITLE_ROWS = 50


class Layout(NamedTuple):
    header: list[str] | None
    width: int
    sample: list[list[str]]  # the first rows' cells, column by column
    separator: str = ","
    skipped: int = 0  # lines before the first row
    least_cells: int = 0  # that a row must have; it is padded to `width`


class _Record(NamedTuple):
    lines_before: int
    lines_through: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


def detect_layout(name: str, head: str, options: ReadOptions, names: Collection[str]) -> Layout:
    """`head` is whole lines. `names` are columns that a header is expected to have."""
    skipped, separator = options.skip_lines or 0, options.separator
    if not skipped and (declared := re.match(r'(?i)"?sep=(.)"?\r?\n', head)):  # Excel's hint.
        skipped, separator = 1, separator or declared[1]
    head = head.split("\n", skipped)[-1] if head.count("\n") >= skipped else ""
    separator = separator or _detect_separator(head)
    records = _records(head, separator)
    if not records:
        return Layout(None, 0, [], separator)
    if options.skip_lines is None:
        records = records[_count_titles(records) :]

    lengths = [len(record.cells) for record in records]
    short = sum(length < max(lengths) for length in lengths)
    # Some writers leave off trailing empty cells. One short row among full ones is damage.
    is_ragged = short >= 3 and 0.05 <= short / len(lengths) <= 0.95
    width = max(lengths) if is_ragged else _commonest(lengths)
    if width > MAX_COLUMNS:
        raise InputError(f"{name}: has {width:,} columns, more than the limit of {MAX_COLUMNS:,}.")
    first, has_header = records[0], options.header
    if has_header is None:
        place = f"{name}, line {skipped + first.lines_before + 1}"
        has_header = _is_header(place, first.cells, _columns(records[1:], width), names)
    if not has_header:
        least = 1 if is_ragged else width
        return Layout(
            None, width, _columns(records, width), separator, skipped + first.lines_before, least
        )
    header = [" ".join(cell.split()) for cell in first.cells]
    named = max(place + 1 for place, cell in enumerate(header) if cell)
    sample = _columns(records[1:], len(header))
    least = 1 if is_ragged else named
    return Layout(header, len(header), sample, separator, skipped + first.lines_through, least)


def _records(text: str, separator: str, most: int = _SAMPLE_ROWS) -> list[_Record]:
    if separator == " ":
        text = re.sub(r"(?m)^ +| +(?=\r?$)", "", text)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    records, before, cells = [], 0, 0
    try:
        for row in reader:
            record = _Record(before, reader.line_num, [cell.strip() for cell in row])
            before, cells = reader.line_num, cells + len(row)
            records += [record] if record.filled else []
            if len(records) >= most or (cells > _SAMPLE_CELLS and len(records) > 20):
                break
    except csv.Error:  # The reader proper will meet it too, and name its line.
        pass
    return records


def _detect_separator(text: str) -> str:
    def agreement(separator: str) -> float:
        lengths = [len(record.cells) for record in _records(text, separator, 200)]
        several = [length for length in lengths if length > 1]
        if 2 * len(several) < len(lengths) or not several:
            return 0.0
        return several.count(_commonest(several)) / len(lengths)

    return max(_SEPARATORS, key=agreement) if any(map(agreement, _SEPARATORS)) else " "


def _commonest(lengths: list[int]) -> int:
    counts = Counter(lengths)
    return max(counts, key=lambda length: (counts[length], length))


def _count_titles(records: list[_Record]) -> int:
    """Titles are leading lines of text that are comments or far emptier than the table."""
    width = _commonest([len(record.cells) for record in records])
    for count, record in enumerate(records[: min(_MAX_TITLE_ROWS, len(records) - 1)]):
        text = next(filter(None, record.cells))
        if text.startswith("#") and len(record.cells) != width:
            continue
        later = records[count + 1 : _MAX_TITLE_ROWS]
        header_follows = any(r.filled > record.filled and _all_words(r.cells) for r in later)
        is_narrow = len(record.cells) < width / 2 or (header_follows and len(record.cells) < width)
        is_empty = record.filled <= (width / 2 if header_follows else 1) and record.filled < width
        if not (is_word(text) and (is_narrow or is_empty)):
            return count
    return min(_MAX_TITLE_ROWS, len(records) - 1)


def _all_words(cells: list[str]) -> bool:
    return all(is_word(cell) for cell in cells if cell)


def _columns(records: list[_Record], width: int) -> list[list[str]]:
    columns = itertools.zip_longest(*(record.cells for record in records), fillvalue="")
    found = [list(column) for column in itertools.islice(columns, width)]
    return found + [[] for _ in range(width - len(found))]


def _is_header(place: str, first: list[str], body: list[list[str]], names: Collection[str]) -> bool:
    wanted = {key(name) for name in names if not name.isdecimal()}
    if any(key(cell) in wanted for cell in first):
        return True
    pairs = list(zip(first, body, strict=False))
    above_numbers = [cell for cell, below in pairs if cell and any(below) and holds_numbers(below)]
    if not above_numbers:  # A header's names do not come up again as values.
        return _all_words(first) and not any(cell and cell in below for cell, below in pairs)
    words = [cell for cell in above_numbers if is_word(cell)]
    digits = [cell for cell in first if cell and not is_word(cell)]
    counting = any(digits == [str(n + start) for n in range(len(digits))] for start in (0, 1))
    if 2 * len(words) > len(above_numbers) or (counting and (words or len(digits) > 4)):
        return True  # pandas numbers the columns that have no names.
    if words:
        raise InputError(
            f"{place}: has the word {words[0]!r} among numbers, so it may be a header or a row "
            "with a fault. Settle it with --header or --no-header."
        )
    return False
