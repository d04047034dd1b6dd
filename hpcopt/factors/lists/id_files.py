"""This module reads the files that name users or items for a list, with one id on each line."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Sequence

import numpy as np

from hpcopt.errors import InputError
from hpcopt.factors.inputs import role_of
from hpcopt.io.ratings.pairs import id_text
from hpcopt.io.text.streams import TextStream
from hpcopt.parallel.communicator import Communicator

Find = Callable[[Sequence[str]], np.ndarray]
log = logging.getLogger(__name__)


def read_id_list(path: str, find: Find, comm: Communicator) -> list[str]:
    """Return a file's ids, without any header such as `item_id`. `find` gives known ones' places.

    A line that is no known id as it stands may be a cell that a spreadsheet has saved.
    """
    with comm.together():
        raw = b"".join(TextStream(path).chunks) if comm.is_root else b""
    raw = comm.broadcast(raw)
    if b"\0" in raw:
        raise InputError(f"{path}: is not text. Give a text file with one id on each line.")
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    lines = [id_text(line) for line in text.split("\n")]
    ids = []
    for number, (line, place) in enumerate(zip(lines, find(lines), strict=True), 1):
        if place >= 0:
            ids.append(line)
            continue
        cell = line.rstrip(",;")
        if quoted := re.fullmatch(r'"((?:[^"]|"")*)"', cell):
            cell = quoted[1].replace('""', '"')
        elif len(cells := re.split(r"[,;\t]", cell)) > 1 and _are_columns(cells, find):
            raise InputError(
                f"{path}, line {number}: has several columns. Give one id on each line."
            )
        is_header = not ids and (role_of(cell) or cell.lower() == "id")
        if cell and not is_header:
            ids.append(id_text(cell))
    if ids and (find(ids) < 0).all():
        log.warning("%s: the model knows none of these ids, such as %r", path, ids[0])
    return ids


def _are_columns(cells: list[str], find: Find) -> bool:
    """Return whether a line's parts are cells, and not just an unknown id with a comma in it."""
    texts = [id_text(cell).strip('"') for cell in cells]
    return any(map(role_of, texts)) or bool((find(texts) >= 0).any())
