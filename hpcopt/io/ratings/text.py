"""This module reads the text formats of ratings: tables, `::` files and Matrix Market."""

from __future__ import annotations

import re
from dataclasses import replace

from hpcopt.errors import InputError
from hpcopt.io.options import ReadOptions
from hpcopt.io.ratings.roles import role_of
from hpcopt.io.tables.cells import is_number
from hpcopt.io.tables.delimited.reader import DelimitedFile
from hpcopt.io.text.streams import TextStream

_SIZES = re.compile(rb"(?:[ \t]*(?:%.*)?\r?\n)*[ \t]*\d+[ \t]+\d+[ \t]+(\d+)\s*?\n")


class RatingsText(DelimitedFile):
    """This is a text file of ratings. It is read as a table, once its separator is mended."""

    def __init__(self, stream: TextStream, options: ReadOptions) -> None:
        self.declared: int | None = None  # the entries that a Matrix Market file says it has
        self._replacement: tuple[bytes, bytes] | None = None
        lines = [line for line in stream.head.split(b"\n", 200)[:200] if line.strip()]
        if lines and lines[0].lower().startswith(b"%%matrixmarket"):
            options = self._as_matrix_market(stream, lines[0], options)
        else:
            options = self._as_table(lines, options)
        super().__init__(stream, options)

    def cleaned(self, text: bytes) -> bytes:
        text = super().cleaned(text)
        return text.replace(*self._replacement) if self._replacement else text

    def _as_matrix_market(
        self, stream: TextStream, banner: bytes, options: ReadOptions
    ) -> ReadOptions:
        kind, top = banner.lower().split()[2:], _SIZES.match(stream.head)
        is_general = kind[:1] == [b"coordinate"] and kind[2:] == [b"general"]
        if not top or not is_general or kind[1] == b"complex":
            raise InputError(
                f"{stream.name}, line 1: ratings need a Matrix Market file of the kind "
                "'coordinate', real, integer or pattern, and 'general', with its line of sizes."
            )
        self.declared, self._replacement = int(top[1]), (b"\t", b" ")
        skipped = top[0].count(b"\n")
        return replace(options, separator=" ", header=False, skip_lines=skipped, decimal=".")

    def _as_table(self, lines: list[bytes], options: ReadOptions) -> ReadOptions:
        with_colons = sum(
            b"::" in line and not re.search(rb"[,;\t].*[,;\t]", line) for line in lines
        )
        if not options.separator and 2 * with_colons > len(lines):
            self._replacement, options = (b"::", b"\t"), replace(options, separator="\t")
        cells = re.split(r'[\s,;|:"]+', b" ".join(lines[:5]).decode(errors="replace"))
        is_telling = options.user_column or any(role_of(cell) or is_number(cell) for cell in cells)
        if options.header is None and not is_telling:
            return replace(options, header=False)  # Words alone cannot tell a header from a pair.
        return options
