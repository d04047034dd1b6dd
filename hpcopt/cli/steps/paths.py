"""This module checks a command's output paths before it starts work."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence

from hpcopt.errors import InputError
from hpcopt.io import hdf5, registry
from hpcopt.io.files.finding import find_files, is_url
from hpcopt.io.output import check_outputs
from hpcopt.io.ratings.store import RATINGS_STORE
from hpcopt.io.store.reader import STORE
from hpcopt.io.text.streams import STANDARD_INPUT, TextStream
from hpcopt.parallel.communicator import Communicator

# These are the ways in which hpcopt's own outputs begin. A command may replace those.
_OWN_OUTPUT = re.compile(rb"\s*[{\[<]|prediction\t|labels \S+ \S+|solver_type |\x89PNG|%PDF")
_PAIRS = re.compile(rb"(?m)^[^\s{]+[ \t]+\d+:[-+.\d]")


def check_paths(
    comm: Communicator,
    inputs: Sequence[str | None],
    outputs: Sequence[str | None],
    writes_data: bool = False,
    is_own: Callable[[str], bool] | None = None,
) -> None:
    """Refuse outputs that cannot be written, or that would replace an input or other data.

    `is_own` recognises a table that the command itself has written, which it may write again.
    """
    files = find_files([source for source in inputs if source and not is_url(source)], comm)
    with comm.together():
        if comm.is_root:
            check_outputs(outputs, ["/dev/stdin" if f == STANDARD_INPUT else f for f in files])
            for path in () if writes_data else filter(None, outputs):
                if os.path.isfile(path) and _holds_data(path) and not (is_own and is_own(path)):
                    raise InputError(
                        f"{path}: holds data, and this command would overwrite it. "
                        "Check the order of the arguments, or remove the file first."
                    )


def _holds_data(path: str) -> bool:
    """Return whether a file looks like a store, LIBSVM text, ratings or a table of any width."""
    try:
        stream = TextStream(path)
    except InputError:
        return False
    head = stream.head
    if head.startswith(hdf5.SIGNATURE):
        return hdf5.kind_of(path) in (STORE.name, RATINGS_STORE.name)
    if stream.is_compressed or any(re.match(known.signature, head) for known in registry.FORMATS):
        return True
    if _OWN_OUTPUT.match(head) and not re.match(rb"[^\n]*\t(label|target|class|y)\s", head):
        return False
    if head.startswith(b"%%MatrixMarket") or _PAIRS.search(head[: 1 << 16]):
        return True
    lines = [line for line in head.split(b"\n", 200)[:200] if line.strip()]
    with_cells = sum(bool(re.search(rb"[,;\t|]|::|[\d\"] +[-+.\d\"]", line)) for line in lines)
    is_one_long_line = len(lines) == 1 and stream.extend_head()
    return with_cells > 0 and (
        is_one_long_line or (with_cells >= 2 and 2 * with_cells > len(lines))
    )
