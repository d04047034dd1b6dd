"""Telling a file's format from its content."""

from __future__ import annotations

import os
import re
from enum import Enum

from hpcopt.errors import InputError
from hpcopt.io import hdf5
from hpcopt.io.libsvm.syntax import decode
from hpcopt.io.options import ReadOptions
from hpcopt.io.text.streams import TextStream


class Format(Enum):
    STORE = "a store"
    LIBSVM = "LIBSVM text"
    TABLE = "a text table"
    PARQUET = "a Parquet table"


_SEEKING_FORMATS = {hdf5.SIGNATURE: Format.STORE, b"PAR1": Format.PARQUET}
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
_LABEL = re.compile(r"[^,;|]+|[+-]?\d*(,\d+)+")
_PAIR = re.compile(r"[\w+.-]*:[^:;/|]*")


def detect_format(path: str, stream: TextStream, options: ReadOptions) -> Format:
    for signature, found in _SEEKING_FORMATS.items():
        if stream.head.startswith(signature):
            with open(path if os.path.isfile(path) else os.devnull, "rb") as file:
                if file.read(len(signature)) != signature:
                    raise InputError(
                        f"{stream.name}: is {found.value}, which cannot be read compressed or from "
                        "a pipe. Give the plain file."
                    )
            return found
    for pattern, cause in _NOT_DATA:
        if re.match(pattern, stream.head):
            raise InputError(f"{stream.name}: {cause}")
    if options.format != "auto":
        return Format.LIBSVM if options.format == "libsvm" else Format.TABLE
    return Format.LIBSVM if is_libsvm(stream.head) else Format.TABLE


def is_libsvm(head: bytes) -> bool:
    """Whether at least a third of the first lines that hold more than a label are pairs."""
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
