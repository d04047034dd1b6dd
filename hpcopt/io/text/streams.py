"""Any text file as a stream of UTF-8, whatever its compression, encoding and line ends."""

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
_CHUNK_BYTES = 1 << 20
_MAX_NESTING = 3

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class TextStream:
    """`head` is the start of the text, for telling its format; `chunks` is all of it, once."""

    def __init__(self, path: str) -> None:
        self.name = "standard input" if path == STANDARD_INPUT else path
        self.is_plain = True  # Whether any rank can find the same bytes by seeking in the file.
        self.is_transcoded = self.is_compressed = False
        chunks = self._read(path)
        self.head = next(chunks, b"")
        chunks = itertools.chain([self.head], chunks)
        if encoding := _wide_encoding(self.head):
            self.is_plain, self.is_transcoded = False, True
            chunks = self._transcode(chunks, encoding)
            self.head = next(chunks, b"")
            chunks = itertools.chain([self.head], chunks)
        if b"\r" in self.head and b"\n" not in self.head[:-1]:  # Classic Mac OS, and Excel there.
            self.is_plain = False
            self.head = self.head.replace(b"\r", b"\n")
            chunks = (chunk.replace(b"\r", b"\n") for chunk in chunks)
        self.head = self.head.removeprefix(codecs.BOM_UTF8)
        self.chunks: Iterator[bytes] = itertools.chain(
            [self.head], itertools.islice(chunks, 1, None)
        )

    def _read(self, path: str) -> Iterator[bytes]:
        with ExitStack() as stack:
            try:
                piped = path == STANDARD_INPUT
                name = os.environ.get(STANDARD_INPUT_VARIABLE) if piped else path
                file: Any = (
                    sys.stdin.buffer if name is None else stack.enter_context(open(name, "rb"))
                )
            except OSError as error:
                raise InputError(f"{self.name}: {error.strerror}.") from None
            self.is_plain = not piped and file.seekable()
            try:
                for _ in range(_MAX_NESTING):
                    if (inner := self._unpacked(file)) is None:
                        break
                    self.is_plain, self.is_compressed = False, True
                    file = stack.enter_context(io.BufferedReader(inner))
                yield from iter(lambda: file.read(_CHUNK_BYTES), b"")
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
        """A reader of what is inside, if the content is compressed. Imports wait until needed."""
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
        import zipfile

        archive = zipfile.ZipFile(file)
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if "[Content_Types].xml" in names:
            raise InputError(f"{self.name}: is an Excel or Office file. Save it as CSV.")
        if len(names) != 1:
            raise InputError(f"{self.name}: is a zip archive of {len(names)} files. Unpack it.")
        return archive.open(names[0])

    def _transcode(self, chunks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
        try:
            yield from (text.encode() for text in codecs.iterdecode(chunks, encoding))
        except UnicodeError:
            raise InputError(f"{self.name}: is damaged or truncated {encoding} text.") from None


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:200:2], head[1:200:2]  # Without a mark, every other byte of ASCII is zero.
    for zeros, others, encoding in (odd, even, "utf-16-le"), (even, odd, "utf-16-be"):
        if zeros.count(0) > 0.8 * len(zeros) and 0 not in others:
            return encoding
    return None
