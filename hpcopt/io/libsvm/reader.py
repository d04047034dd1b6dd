"""Reading and writing LIBSVM text, with the parsing shared among ranks and threads."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpcopt.errors import InputError
from hpcopt.io.labels import Label, as_words, spell
from hpcopt.io.libsvm.syntax import BadLine, Dialect, decode, parse_label, parse_line, quoted
from hpcopt.io.options import LabelRule
from hpcopt.io.rows import Rows
from hpcopt.io.text.chunks import (
    MAX_LINE_BYTES,
    Fault,
    LineCounter,
    deal_lines,
    line_at,
    lines_of_part,
)
from hpcopt.io.text.streams import TextStream
from hpcopt.matrices.sparse import BadRow, Sparse, index_type
from hpcopt.parallel.threads import Workers

# Below this, Python is done before the kernel could be loaded.
_KERNEL_FROM_BYTES = 1 << 15


def read_rounds(
    path: str, stream: TextStream | None, workers: Workers, rule: LabelRule
) -> Iterator[list[Rows]]:
    """Each round gives the ranks, in order, the next rows."""
    name, dialect = workers.comm.broadcast(
        (stream.name, Dialect.of(stream.head)) if stream else (path, Dialect(False, False))
    )
    counter = LineCounter(name, workers.comm)
    for texts in deal_lines(path, stream, workers):
        pieces = workers.threads.map(lambda text: parse(text, dialect, rule), texts)
        yield [rows for rows in counter.accept(pieces) if len(rows)]


def read_part(
    path: str, stream: TextStream, rule: LabelRule, number: int, count: int
) -> list[Rows]:
    """One of `count` runs of a plain file's lines."""
    blocks, dialect = [], Dialect.of(stream.head)
    for start, text in lines_of_part(path, number, count):
        _, rows = parse(text, dialect, rule)
        if isinstance(rows, Fault):
            raise InputError(f"{path}, line {line_at(path, start) + rows.line}: {rows.cause}")
        blocks.append(rows)
    return blocks


def parse(text: bytes, dialect: Dialect, rule: LabelRule) -> tuple[int, Rows | Fault]:
    """The number of lines, and their rows or the first fault among them."""
    lines = int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))
    if text and not text.endswith(b"\n"):
        return lines, Fault(lines, f"is longer than {MAX_LINE_BYTES >> 20} MiB, the limit.")
    piece = _Piece(text, lines, dialect)
    piece.scan()
    labels, features = piece.labels(rule), piece.features()
    if piece.faults or features is None:
        at, cause = min(piece.faults)
        return lines, Fault(text.count(b"\n", 0, at), cause)
    return lines, Rows.of(*features, labels)


class _Piece:
    """One piece of text on its way to arrays. Faults are noted with their byte position."""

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
        at = 0
        while at < len(self.text) and not self.faults:
            if len(self.text) >= _KERNEL_FROM_BYTES:
                at = self._scan_plain_lines(at)
            if at < len(self.text):
                at = self._scan_one_line(at)

    def labels(self, rule: LabelRule) -> np.ndarray:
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
        offsets = self.offsets[: self.rows + 1]
        indices, values = self.indices[: offsets[-1]], self.values[: offsets[-1]]
        ids = range(int(indices.min()), int(indices.max()) + 1) if indices.size else range(0)
        try:
            return Sparse.checked(offsets, np.asarray(indices, index_type(ids.stop)), values), ids
        except BadRow as bad:
            self.faults.append((self.spans[bad.row, 0], str(bad)))
            return None

    def _scan_plain_lines(self, at: int) -> int:
        from hpcopt.io.libsvm import kernels

        at, self.rows = kernels.parse_lines(
            np.frombuffer(self.text, np.uint8),
            at,
            self.rows,
            ord("," if self.dialect.comma_in_values else "."),
            kernels.powers_of_ten(),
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
