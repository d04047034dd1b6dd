"""Checking a command's output paths before it starts work."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

from hpcopt.errors import InputError
from hpcopt.io import hdf5
from hpcopt.io.output import check_outputs
from hpcopt.io.ratings.store import RATINGS_STORE
from hpcopt.io.reading import find_files
from hpcopt.io.store.reader import STORE
from hpcopt.io.text.streams import TextStream
from hpcopt.parallel.communicator import Communicator


def check_paths(
    comm: Communicator,
    inputs: Sequence[str | None],
    outputs: Sequence[str | None],
    writes_data: bool = False,
) -> None:
    files = find_files([source for source in inputs if source], comm)
    with comm.together():
        if comm.is_root:
            check_outputs(outputs, files)
            for path in () if writes_data else filter(None, outputs):
                if os.path.isfile(path) and _holds_data(path):
                    raise InputError(
                        f"{path}: holds data, and this command would overwrite it. "
                        "Check the order of the arguments, or remove the file first."
                    )


def _holds_data(path: str) -> bool:
    try:
        head = TextStream(path).head[:4096]
    except InputError:
        return False
    if head.startswith(hdf5.SIGNATURE):
        return hdf5.kind_of(path) in (STORE.name, RATINGS_STORE.name)
    pairs, table = rb"(?m)^[^\s{]+[ \t]+\d+:[-+.\d]", rb"(?:[^\n{,;\t]*[,;\t][^\n]*\n){2}"
    ratings = re.match(rb"%%MatrixMarket|[^\n]+::[^\n]+::", head)
    return bool(
        head.startswith(b"PAR1") or ratings or re.search(pairs, head) or re.match(table, head)
    )
