"""This module lists the formats of data files, and tells a file's format from its content."""

from __future__ import annotations

import importlib
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from hpcopt.errors import InputError
from hpcopt.io.files.base import DataFile
from hpcopt.io.libsvm.syntax import is_libsvm
from hpcopt.io.options import ReadOptions
from hpcopt.io.text.streams import TextStream


class Format(NamedTuple):
    """This is a file format and its reader, which is imported only if such a file is met."""

    description: str
    signature: bytes  # a regular expression for the start of the file
    reader: str  # the full name of a subclass of DataFile
    needs_seeking: bool = True  # If so, the file cannot be compressed or come from a pipe.

    def open(
        self, stream: TextStream, options: ReadOptions, readers: Mapping[Format, Any] | None = None
    ) -> DataFile:
        """Open a file of this format, with its class in `readers` if it has one there."""
        if self.needs_seeking and not stream.is_seekable:
            raise InputError(
                f"{stream.name}: is {self.description}, which cannot be read compressed or from "
                "a pipe. Give the plain file."
            )
        module, _, name = self.reader.rpartition(".")
        reader = (readers or {}).get(self) or getattr(importlib.import_module(module), name)
        file: DataFile = reader(stream, options)
        file.description = self.description
        return file


STORE = Format("a store", rb"\x89HDF\r\n\x1a\n", "hpcopt.io.store.reader.StoreFile")
FORMATS = [
    STORE,
    Format("a Parquet table", rb"PAR1[\x00-\x1f]", "hpcopt.io.tables.parquet.ParquetFile"),
]
# Text without a signature is one of these two.
LIBSVM = Format("LIBSVM text", b"", "hpcopt.io.libsvm.reader.LibsvmFile", False)
DELIMITED = Format("a text table", b"", "hpcopt.io.tables.delimited.reader.DelimitedFile", False)

_NOT_DATA = [
    (rb"(?i)\s*<(!doctype|html|head|body|\?xml)", "is an HTML or XML page. Did a download fail?"),
    (rb"version https://git-lfs", "is a Git LFS pointer. Fetch the data with: git lfs pull"),
    (rb"solver_type ", "is a LIBLINEAR model, where data is needed."),
    (rb"(?s).{257}ustar", "is a tar archive. Unpack it."),
    (rb"\xd0\xcf\x11\xe0", "is an Excel or Office file. Save it as CSV."),
    (rb'\s*\[?\s*\{\s*"', "is JSON. Save it as CSV, Parquet or LIBSVM text."),
    (
        rb"\x80[\x02-\x05]|\x93NUMPY",
        "is a pickle or a NumPy file. Save it as Parquet or LIBSVM text.",
    ),
]


def detect_format(stream: TextStream, options: ReadOptions) -> Format:
    """Return a file's format, or refuse a file that is known not to be data."""
    for known in FORMATS:
        if re.match(known.signature, stream.start) or re.match(known.signature, stream.head):
            return known
    for pattern, cause in _NOT_DATA:
        if re.match(pattern, stream.head):
            raise InputError(f"{stream.name}: {cause}")
    if options.format == "auto":
        return LIBSVM if is_libsvm(stream.head) else DELIMITED
    return LIBSVM if options.format == "libsvm" else DELIMITED


def open_file(path: str, options: ReadOptions) -> DataFile | None:
    """Open a data file with the reader of its format. Return None if it is empty."""
    stream = TextStream(path)
    if not stream.head:
        return None
    file = detect_format(stream, options).open(stream, options)
    return None if file.is_empty else file
