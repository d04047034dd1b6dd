"""This module reads any text file as UTF-8, whatever its compression, encoding and line ends."""

from __future__ import annotations

import codecs
import io
import itertools
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from hpcopt.errors import InputError
from hpcopt.parallel.launch import STANDARD_INPUT_VARIABLE

STANDARD_INPUT = "-"
_READ_BYTES = 1 << 20
_MAX_NESTING = 3

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class TextStream:
    """This is an open file. `head` is the start of its text, and `chunks` is all of it, once."""

    def __init__(self, path: str, is_text: bool = True) -> None:
        self.path = path
        self.name = "standard input" if path == STANDARD_INPUT else str(path)
        self.name = getattr(path, "url", None) or self.name  # A copy goes by its original's name.
        self.is_file = self.is_compressed = self.is_transcoded = self._has_mac_line_ends = False
        self._rest = self._read(path)
        self.head = self.start = next(self._rest, b"")  # `start` is never transcoded.
        if not is_text:
            return
        if encoding := _wide_encoding(self.head):
            self.transcode(encoding, f"is damaged or truncated {encoding} text.")
        if b"\r" in self.head and b"\n" not in self.head[:-1]:  # Classic Mac OS, and Excel there.
            self._has_mac_line_ends = True
            self.head = self.head.replace(b"\r", b"\n")
            self._rest = (chunk.replace(b"\r", b"\n") for chunk in self._rest)
        self.head = self.head.removeprefix(codecs.BOM_UTF8)

    @property
    def is_seekable(self) -> bool:
        """Whether any rank can find the bytes of `start` by opening the file."""
        return self.is_file and not self.is_compressed

    @property
    def is_plain(self) -> bool:
        """Whether any rank can find the same lines by seeking in the file."""
        return self.is_seekable and not self.is_transcoded and not self._has_mac_line_ends

    @property
    def chunks(self) -> Iterator[bytes]:
        return itertools.chain([self.head], self._rest)

    def extend_head(self) -> bool:
        """Double the length of `head`, if there is that much more. Return whether it grew."""
        more, length = [], 0
        for chunk in self._rest:
            more.append(chunk)
            length += len(chunk)
            if length >= len(self.head):
                break
        self.head = b"".join([self.head, *more])
        return length > 0

    def transcode(self, encoding: str, cause: str) -> None:
        """Take the bytes for text in this encoding. `cause` is the message if they are not."""
        self.is_transcoded = True
        self._rest = self._transcoded(self.chunks, encoding, cause)
        self.head = next(self._rest, b"")

    def _read(self, path: str) -> Iterator[bytes]:
        """Yield the file's bytes, unpacked."""
        with ExitStack() as stack:
            try:
                piped = path == STANDARD_INPUT
                name = os.environ.get(STANDARD_INPUT_VARIABLE) if piped else path
                file: Any = (
                    sys.stdin.buffer if name is None else stack.enter_context(open(name, "rb"))
                )
            except OSError as error:
                raise InputError(f"{self.name}: {error.strerror}.") from None
            self.is_file = not piped and path != "/dev/stdin" and file.seekable()
            try:
                for _ in range(_MAX_NESTING):
                    if (inner := self._unpacked(file)) is None:
                        break
                    self.is_compressed = True
                    file = stack.enter_context(io.BufferedReader(inner))
                yield from iter(lambda: file.read(_READ_BYTES), b"")
            except InputError:
                raise
            except EOFError:
                raise InputError(
                    f"{self.name}: is truncated: the compressed data stops short. "
                    "Download or copy it again."
                ) from None
            except Exception as error:  # Each decompressor has error types of its own.
                raise InputError(f"{self.name}: is damaged or truncated: {error}.") from None

    def _unpacked(self, file: Any) -> Any:
        """Return a reader of what is inside, if the content is compressed, and else None."""
        magic = file.peek(10)
        if magic.startswith(b"\x1f\x8b"):
            from isal import igzip  # It unpacks two to three times as fast as zlib.

            return igzip.open(file)
        if magic.startswith(b"BZh") and magic[4:10] in (b"1AY&SY", b"\x17rE8P\x90"):
            import bz2

            return bz2.open(file)
        if magic.startswith(b"\xfd7zXZ"):
            import lzma

            return lzma.open(file)
        if magic.startswith((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")):
            if sys.version_info >= (3, 14):
                from compression import zstd
            else:
                from backports import zstd

            return zstd.open(file)
        if magic.startswith(b"PK\x03\x04"):
            return self._only_member(file)
        return None

    def _only_member(self, file: Any) -> Any:
        """Open the one file of a zip archive."""
        import zipfile

        archive = zipfile.ZipFile(file)
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if "[Content_Types].xml" in names:
            raise InputError(f"{self.name}: is an Excel or Office file. Save it as CSV.")
        if len(names) != 1:
            raise InputError(f"{self.name}: is a zip archive of {len(names)} files. Unpack it.")
        return archive.open(names[0])

    def _transcoded(self, chunks: Iterator[bytes], encoding: str, cause: str) -> Iterator[bytes]:
        try:
            yield from (text.encode() for text in codecs.iterdecode(chunks, encoding))
        except UnicodeError:
            raise InputError(f"{self.name}: {cause}") from None


def _wide_encoding(head: bytes) -> str | None:
    """Return the kind of UTF-16 or UTF-32 that text is in, if it is."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:200:2], head[1:200:2]  # Without a mark, every other byte of ASCII is zero.
    for zeros, others, encoding in (odd, even, "utf-16-le"), (even, odd, "utf-16-be"):
        if zeros.count(0) > 0.8 * len(zeros) and 0 not in others:
            return encoding
    return None
