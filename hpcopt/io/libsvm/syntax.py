"""This module says what a line of LIBSVM text means. The kernel does the same for plain lines."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

from hpcopt.io.labels import MAX_LABEL_LENGTH, Label, is_too_long_for_a_double
from hpcopt.io.rows import MAX_FEATURE_ID

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|\?", re.IGNORECASE)
_NUMBER_LIST = re.compile(r"[+-]?\d+(,[+-]?\d*)+")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_LABEL = re.compile(r"[^,;|]+|[+-]?\d*(,\d+)+")
_PAIR = re.compile(r"[\w+.-]*:[^:;/|]*")


class BadLine(Exception):
    """This is the cause of a fault. The reader adds the file and the line."""


class Dialect(NamedTuple):
    """This says whether a comma is a decimal mark, judged once from the start of the file."""

    comma_in_values: bool
    comma_in_labels: bool  # Elsewhere `3,7` is a list of labels.

    @staticmethod
    def of(head: bytes) -> Dialect:
        rows = re.sub(rb"#.*", b"", head[: 1 << 16])
        if re.search(rb":[+-]?\d*\.\d", rows):
            return Dialect(False, False)
        return Dialect(True, bool(re.search(rb":[+-]?\d*,\d", rows)))


def is_libsvm(head: bytes) -> bool:
    """Return whether at least a third of the first lines that hold more than a label are pairs."""
    pairs = others = 0
    for line in head[: 1 << 18].split(b"\n")[:500]:
        text = decode(line.partition(b"#")[0]).strip()
        words = text.split(maxsplit=20)[:20]
        if len(words) > 1 and _LABEL.fullmatch(words[0]) and ":" not in words[0]:
            words = words[1:]
        if 2 * sum(bool(_PAIR.fullmatch(word)) for word in words) > len(words):
            pairs += 1
        elif re.search(r"[\s,;|]", text):
            others += 1
    return 2 * pairs >= others


def decode(raw: bytes) -> str:
    """Return the text of UTF-8 bytes, or else of Windows-1252."""
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    # Joined files have byte-order marks inside; word processors write their own minus sign.
    return text.replace("\ufeff", "").replace("\u2212", "-")


def parse_line(raw: bytes, dialect: Dialect) -> tuple[str, list[int], list[float]] | None:
    """Return a row's label, which may be empty, its indices and values; None if there is no row."""
    line = decode(raw.partition(b"#")[0]).removesuffix("\x1a")
    if _CONTROL.search(line):
        raise BadLine("holds binary data, not text. The file is damaged or of another format.")
    words = line.split()
    if not words:
        return None
    label = "" if ":" in words[0] else words.pop(0)
    pairs = [_pair(word, dialect) for word in words if not re.fullmatch(r"qid:[^:]*", word)]
    return label, [index for index, _ in pairs], [value for _, value in pairs]


def parse_label(word: str, dialect: Dialect) -> Label:
    """Return a label as a number if a double holds it, and else as a word."""
    if len(word) > MAX_LABEL_LENGTH:
        raise BadLine(f"the label is longer than {MAX_LABEL_LENGTH:,} characters, the limit.")
    if len(word) > 2 and word[0] == word[-1] and word[0] in "\"'":
        word = word[1:-1]
    if is_too_long_for_a_double(word):
        return str(int(word))
    comma = dialect.comma_in_labels or bool(re.fullmatch(r"[+-]?\d+,00+", word))
    if (number := _number(word, comma)) is not None:
        return number
    if _NUMBER_LIST.fullmatch(word):
        raise BadLine(f"{quoted(word)} is a list of labels. Each row must have exactly one.")
    if _NOT_FINITE.fullmatch(word) or _NUMBER.fullmatch(word):
        raise BadLine(f"the label is {quoted(word)}. Give the row a label or remove it.")
    return word


def _pair(word: str, dialect: Dialect) -> tuple[int, float]:
    """Return the index and the value of a word such as 3:0.5."""
    index, colon, text = word.partition(":")
    if not colon:
        raise BadLine(f"{quoted(word)} is not a pair of the form index:value.")
    if not re.fullmatch(r"\+?\d+", index, re.ASCII):
        raise BadLine(f"the index in {quoted(word)} is not a whole number from 0 up.")
    if len(index) > 100 or int(index) > MAX_FEATURE_ID:
        raise BadLine(f"the index in {quoted(word)} is above the limit of {MAX_FEATURE_ID:,}.")
    if not text:
        raise BadLine(f"{quoted(word)} has no value. Was the file cut off?")
    if (value := _number(text, dialect.comma_in_values)) is not None:
        return int(index), value
    if _NOT_FINITE.fullmatch(text) or _NUMBER.fullmatch(text):
        raise BadLine(f"the value in {quoted(word)} is not finite. Leave a missing value out.")
    if _number(text, True) is not None:
        raise BadLine(f"{quoted(word)} has a comma, but the file's decimal mark is the point.")
    raise BadLine(f"the value in {quoted(word)} is not a number.")


def _number(text: str, comma: bool) -> float | None:
    text = text.replace(",", ".") if comma else text
    return float(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


def quoted(word: str) -> str:
    """Return the start of a word in quotes, for a message."""
    return repr(word if len(word) <= 40 else word[:40] + "...")
