"""This module tells from its first lines how a text table was saved."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from hpcopt.errors import InputError
from hpcopt.io.options import ReadOptions
from hpcopt.io.tables.cells import holds_numbers, is_word
from hpcopt.io.tables.delimited.dialect import Dialect
from hpcopt.io.tables.table import MAX_COLUMNS, too_many_columns
from hpcopt.io.words.keys import key

_SEPARATORS = "\t;|,"  # Ties go to the first: commas also occur inside numbers.
_SAMPLE_ROWS, _SAMPLE_CELLS = 2000, 100_000
_GLANCE_ROWS = 200  # These show a separator, or all that is not known of a click log.
_MAX_TITLE_ROWS = 50


class Layout(NamedTuple):
    """This is where a text table's rows begin, and how they are written."""

    header: list[str] | None
    width: int
    sample: list[list[str]]  # the first rows' cells, column by column
    dialect: Dialect
    skipped: int = 0  # lines before the first row
    least_cells: int = 0  # that a row must have; it is padded to `width`


class _Record(NamedTuple):
    lines_before: int
    lines_through: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


def refuse_too_wide(name: str, head: bytes, separator: str | None) -> None:
    """Refuse a table with too many columns, before its cells have become Python objects."""
    if len(head) <= MAX_COLUMNS:
        return
    line = max(head.split(b"\n", _MAX_TITLE_ROWS)[:_MAX_TITLE_ROWS], key=len)
    if len(line) <= MAX_COLUMNS or (2 * len(line) < len(head) and head.count(b"\n") > 1000):
        return  # One long line among many short ones has a long cell.
    line = re.sub(rb'"[^"]*("|$)', b"x", line)
    counts = [line.count(mark.encode()) for mark in separator or _SEPARATORS]
    cells = next(filter(None, counts), 0)
    if separator == " " or not (separator or cells):
        cells = len(line.split(maxsplit=MAX_COLUMNS)) - 1
    if cells >= MAX_COLUMNS:
        raise too_many_columns(name)


def detect_layout(name: str, head: str, options: ReadOptions) -> Layout:
    """Return the layout of a table that begins with these whole lines."""
    skipped, separator = options.skip_lines or 0, options.separator
    if not skipped and (declared := re.match(r'(?i)"?sep=(.)"?\r?\n', head)):  # Excel's hint.
        skipped, separator = 1, separator or declared[1]
    head = head.split("\n", skipped)[-1] if head.count("\n") >= skipped else ""
    separator = separator or _detect_separator(head)
    if options.quotes:
        dialect = Dialect(separator, options.quotes)
    else:
        dialect = Dialect.detected(head.encode(), separator)
    records = _records(head, dialect, _GLANCE_ROWS if options.is_click_log else _SAMPLE_ROWS)
    if not records:
        return Layout(None, 0, [], dialect)
    if options.skip_lines is None and not _has_row_names(records):
        records = records[_count_titles(records) :]
    if options.header is not False and _has_row_names(records):
        records[0].cells.insert(0, "")

    lengths = [len(record.cells) for record in records]
    short = len(lengths) - lengths.count(max(lengths))
    # Some writers leave off trailing empty cells. One short row among full ones is damage.
    is_ragged = short >= 3 and 0.05 <= short / len(lengths) <= 0.95
    width = max(lengths) if is_ragged else _commonest(lengths)
    if width > MAX_COLUMNS:
        raise too_many_columns(name)
    first, has_header = records[0], options.header
    if has_header is None:
        place = f"{name}, line {skipped + first.lines_before + 1}"
        names = [*filter(None, [options.label]), *options.column_names]
        has_header = _is_header(place, first.cells, _columns(records[1:], width), names)

    header, least_cells = None, width
    if has_header:
        header = [" ".join(cell.split()) for cell in first.cells]
        least_cells = max(place + 1 for place, cell in enumerate(header) if cell)
        width, records = len(header), records[1:]
    return Layout(
        header=header,
        width=width,
        sample=_columns(records, width),
        dialect=dialect,
        skipped=skipped + (first.lines_through if has_header else first.lines_before),
        least_cells=1 if is_ragged else least_cells,
    )


def _records(text: str, dialect: Dialect, most: int) -> list[_Record]:
    """Return the first rows that are not empty."""
    records, before, cells = [], 0, 0
    for through, row in dialect.records(text):
        record = _Record(before, through, [cell.strip() for cell in row])
        before, cells = through, cells + len(row)
        if any(record.cells):
            records.append(record)
        if len(records) >= most or (cells > _SAMPLE_CELLS and len(records) > 20):
            break
    return records


def _detect_separator(text: str) -> str:
    """Return the separator that gives the most rows of one length, or else a space."""

    def agreement(separator: str, quotes: str) -> float:
        if separator not in text:
            return 0.0
        records = _records(text, Dialect(separator, quotes), _GLANCE_ROWS)
        several = [len(record.cells) for record in records if len(record.cells) > 1]
        if 2 * len(several) < len(records) or not several:
            return 0.0
        return several.count(_commonest(several)) / len(records)

    shares = {separator: agreement(separator, "double") for separator in _SEPARATORS}
    if '"' in text and max(shares.values()) < 1:  # Odd quotes may have hidden the separator.
        shares["\t"] = max(shares["\t"], float(agreement("\t", "none") == 1))
    return max(shares, key=shares.__getitem__) if any(shares.values()) else " "


def _commonest(lengths: list[int]) -> int:
    counts = Counter(lengths)
    return max(counts, key=lambda length: (counts[length], length))


def _has_row_names(records: list[_Record]) -> bool:
    """Return whether each row starts with a name that has no cell in the header, as R writes."""
    header, rows = records[0].cells, [record.cells for record in records[1:]]
    return (
        len(header) > 1
        and all(map(is_word, header))
        and not header[0].startswith("#")
        and all(len(cells) == len(header) + 1 for cells in rows)
        and any(cells[-1] for cells in rows)
        and len({cells[0] for cells in rows}) == len(rows)
        and not (len(rows) > 1 and _all_words(rows[0]) and not _all_words(rows[1]))
    )


def _count_titles(records: list[_Record]) -> int:
    """Count the leading lines of text that are comments, or far emptier than the table."""
    width = _commonest([len(record.cells) for record in records])
    for count, record in enumerate(records[: min(_MAX_TITLE_ROWS, len(records) - 1)]):
        text = next(filter(None, record.cells))
        if text.startswith("#") and len(record.cells) != width:
            continue
        later, filled = records[count + 1 : _MAX_TITLE_ROWS], record.filled
        header_follows = any(other.filled > filled and _all_words(other.cells) for other in later)
        is_narrow = len(record.cells) < width / 2 or (header_follows and len(record.cells) < width)
        is_empty = filled <= (width / 2 if header_follows else 1) and filled < width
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
    """Return whether the first row names the columns. `names` are those that are expected."""
    wanted = {key(name) for name in names if not name.isdecimal()}
    if any(key(cell) in wanted for cell in first):
        return True
    pairs = list(zip(first, body, strict=False))
    above_numbers = [cell for cell, below in pairs if cell and any(below) and holds_numbers(below)]
    if not above_numbers:  # A header's names do not come up again as values.
        return _all_words(first) and not any(cell and cell in below for cell, below in pairs)
    words = [cell for cell in above_numbers if is_word(cell)]
    if 2 * len(words) > len(above_numbers):
        return True

    # pandas numbers the columns that have no names.
    digits = [cell for cell in first if cell and not is_word(cell)]
    is_counting = any(digits == [str(n + start) for n in range(len(digits))] for start in (0, 1))
    has_fractions = any(len(below) > 4 and all("." in cell for cell in below) for below in body)
    if is_counting and (words or len(digits) > 4 or (digits[:2] == ["0", "1"] and has_fractions)):
        return True
    if words:
        raise InputError(
            f"{place}: has the word {words[0]!r} among numbers, so it may be a header or a row "
            "with a fault. Settle it with --header or --no-header."
        )
    return False
