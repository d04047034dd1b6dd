"""This module reads LIBSVM text."""

from __future__ import annotations

import numpy as np

from hpcopt.io.files.base import Contents, RowsFile
from hpcopt.io.files.text import TextFile
from hpcopt.io.labels import Label, as_words, spell
from hpcopt.io.libsvm import kernels
from hpcopt.io.libsvm.syntax import BadLine, Dialect, decode, parse_label, parse_line, quoted
from hpcopt.io.options import LabelRule, ReadOptions
from hpcopt.io.rows import Rows
from hpcopt.io.text.chunks import Chunk, Fault, count_lines, overlong_line
from hpcopt.io.text.number_kernels import powers_of_ten
from hpcopt.io.text.streams import TextStream
from hpcopt.matrices.sparse import BadRow, Sparse, index_type

# Below this, Python is done before the kernel could be loaded.
_KERNEL_FROM_BYTES = 1 << 15


class LibsvmFile(TextFile, RowsFile):
    """This is a file whose lines each hold a label and pairs of the form index:value."""

    def __init__(self, stream: TextStream, options: ReadOptions) -> None:
        super().__init__(stream, options)
        self.dialect = Dialect.of(stream.head)

    def rows(self, chunk: Chunk) -> list[Rows]:
        parsed = parse(chunk.text, self.dialect, self.options.rule)
        if isinstance(parsed, Fault):
            raise self.error(chunk, parsed)
        return [parsed]

    def contents_of(self, text: bytes) -> Contents:
        rows, entries = text.count(b"\n"), text.count(b":")
        return Contents(rows, entries, is_binary=text.count(b":1 ") + rows >= entries)


def parse(text: bytes, dialect: Dialect, rule: LabelRule) -> Rows | Fault:
    """Return the rows of some lines, or the first fault among them."""
    if fault := overlong_line(text):
        return fault
    parser = _Parser(text, count_lines(text), dialect)
    parser.scan()
    labels, features = parser.labels(rule), parser.features()
    if parser.faults or features is None:
        at, cause = min(parser.faults)
        return Fault(text.count(b"\n", 0, at), cause)
    matrix, ids = features
    return Rows.of(matrix, ids, labels)


class _Parser:
    """This turns one chunk of text into arrays. It notes faults with their byte position."""

    def __init__(self, text: bytes, lines: int, dialect: Dialect) -> None:
        self.text, self.dialect = text, dialect
        self.faults: list[tuple[int, str]] = []
        self.rows = 0
        self.spans = np.empty((lines, 2), np.int64)
        self.numbers = np.empty(lines)
        self.words: dict[int, str] = {}  # the labels of the rows that Python parsed
        self.offsets = np.zeros(lines + 1, np.int64)
        pairs = np.count_nonzero(np.frombuffer(text, np.uint8) == ord(":"))
        self.indices, self.values = np.empty(pairs, np.uint32), np.empty(pairs)

    def scan(self) -> None:
        """Parse the lines: plain ones by the kernel, and each that it stops at in Python."""
        at = 0
        while at < len(self.text) and not self.faults:
            if len(self.text) >= _KERNEL_FROM_BYTES:
                at = self._scan_plain_lines(at)
            if at < len(self.text):
                at = self._scan_one_line(at)

    def labels(self, rule: LabelRule) -> np.ndarray:
        """Return the labels, after reading in Python those that are no plain numbers."""
        numbers = self.numbers[: self.rows]
        unread = np.flatnonzero(np.isnan(numbers))
        meanings: dict[bytes | str, Label] = {}
        labels = []
        for row, (start, stop) in zip(unread.tolist(), self.spans[unread].tolist(), strict=True):
            word = self.words.get(row, self.text[start:stop])
            try:
                if word not in meanings:
                    meanings[word] = self._label(word, rule)
            except BadLine as bad:
                self.faults.append((start, str(bad)))
                return numbers
            labels.append(meanings[word])
        if not any(isinstance(label, str) for label in meanings.values()):
            numbers[unread] = labels
            return numbers
        words = as_words(numbers)
        words[unread] = [spell(label) if label == label else "" for label in labels]
        return words

    def features(self) -> tuple[Sparse, range] | None:
        """Return the checked matrix and the range of its ids, or None after a fault."""
        offsets = self.offsets[: self.rows + 1]
        indices, values = self.indices[: offsets[-1]], self.values[: offsets[-1]]
        ids = range(int(indices.min()), int(indices.max()) + 1) if indices.size else range(0)
        try:
            return Sparse.checked(offsets, np.asarray(indices, index_type(ids.stop)), values), ids
        except BadRow as bad:
            self.faults.append((self.spans[bad.row, 0], str(bad)))
            return None

    def _scan_plain_lines(self, at: int) -> int:
        at, self.rows = kernels.parse_lines(
            np.frombuffer(self.text, np.uint8),
            at,
            self.rows,
            ord("," if self.dialect.comma_in_values else "."),
            powers_of_ten(),
            self.spans,
            self.numbers,
            self.offsets,
            self.indices,
            self.values,
        )
        return at

    def _scan_one_line(self, at: int) -> int:
        end = self.text.index(b"\n", at)
        try:
            if parsed := parse_line(self.text[at:end], self.dialect):
                row, start = self.rows, self.offsets[self.rows]
                self.words[row], indices, values = parsed
                self.spans[row], self.numbers[row] = at, np.nan
                stop = self.offsets[row + 1] = start + len(indices)
                self.indices[start:stop], self.values[start:stop] = indices, values
                self.rows += 1
        except BadLine as bad:
            self.faults.append((at, str(bad)))
        return end + 1

    def _label(self, word: bytes | str, rule: LabelRule) -> Label:
        if not word:
            if rule is LabelRule.OPTIONAL:
                return np.nan
            raise BadLine("the row has no label. A row is a label, then index:value pairs.")
        label = parse_label(word if isinstance(word, str) else decode(word), self.dialect)
        if rule is LabelRule.NUMBER and isinstance(label, str):
            raise BadLine(f"the label is {quoted(label)}, but regression needs a number.")
        return label
