"""This module says how delimited text marks its cells, and where its rows start."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hpcopt.io.tables.delimited import kernels

_QUOTES = {
    "double": kernels.DOUBLED_QUOTES,
    "backslash": kernels.BACKSLASH_QUOTES,
    "none": kernels.NO_QUOTES,
}

csv.field_size_limit(max(csv.field_size_limit(), kernels.MAX_CELL_BYTES))


class Dialect(NamedTuple):
    """This is a separator, and the way in which a quoted cell holds a quote."""

    separator: str = ","
    quotes: str = "double"  # or backslash, or none if quotes are characters like any other

    @staticmethod
    def detected(head: bytes, separator: str) -> Dialect:
        """Return the first way of quoting under which the first lines have no fault."""
        candidates = ["double"]
        if b'\\"' in head:
            candidates.append("backslash")
        if separator == "\t":  # Most programs that write tabs never quote.
            candidates.append("none")
        for quotes in candidates:
            dialect = Dialect(separator, quotes)
            if dialect._fits(head):
                return dialect
        return Dialect(separator)

    @property
    def codes(self) -> tuple[int, int]:
        """The separator and the way of quoting, as the kernels take them."""
        return ord(self.separator), _QUOTES[self.quotes]

    def open_row(self, text: bytes) -> int | None:
        """Return where the row starts in which whole lines end inside a quoted cell.

        That is the text's length if there is no such row, and None if its quotes have a fault.
        """
        found, row, cell = self._scan(text)
        may_close = found == kernels.UNCLOSED and len(text) - cell < kernels.MAX_CELL_BYTES
        return row if found == kernels.PLAIN or may_close else None

    def records(self, text: str) -> Iterator[tuple[int, list[str]]]:
        """Yield the cells of each row of a sample, with the number of its last line."""
        if self.separator == " ":
            text = re.sub(r"(?m)^ +| +(?=\r?$)", "", text)
        options: dict[str, Any] = {"delimiter": self.separator, "skipinitialspace": True}
        if self.quotes == "none":
            options["quoting"] = csv.QUOTE_NONE
        elif self.quotes == "backslash":
            text = re.sub(r'\\(["\\])', lambda found: '""' if found[1] == '"' else "\\", text)
        reader = csv.reader(io.StringIO(text, newline="\n"), **options)
        try:
            for cells in reader:
                yield reader.line_num, cells
        except csv.Error:  # The kernels will meet the fault too, and name its line.
            return

    def _scan(self, text: bytes) -> tuple[int, int, int]:
        if self.quotes == "none" or b'"' not in text:
            return kernels.PLAIN, len(text), len(text)
        return kernels.scan(np.frombuffer(text, np.uint8), *self.codes)

    def _fits(self, head: bytes) -> bool:
        """Return whether the head has no fault, but for a last row that it may have cut."""
        found, row, _ = self._scan(head)
        if found != kernels.UNCLOSED:
            return found == kernels.PLAIN
        # If the lines after the quote are all as wide as its own, they are rows.
        widths = [line.count(self.separator.encode()) for line in head[row:].splitlines()]
        return len(set(widths)) > 1 or (len(widths) == 1 and b'\\"' not in head[row:])
