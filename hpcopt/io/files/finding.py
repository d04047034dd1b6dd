"""This module expands folders and wildcards into files, and reads Hive's partition folders."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Collection, Sequence
from pathlib import PurePath
from urllib.parse import unquote

from hpcopt.errors import InputError
from hpcopt.io.text.streams import STANDARD_INPUT
from hpcopt.parallel.communicator import Communicator

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class FoundPath(str):
    """This is a path that remembers how it was found."""

    found_folders = 0  # how many of its last folders the user did not name
    url: str | None = None  # of the original, if the file is a local copy


def is_url(source: str) -> bool:
    """Return whether a source is written as Spark's are, such as hdfs://host/folder."""
    return bool(re.match(r"[A-Za-z][\w+.-]*://|(file|hdfs|dbfs):/", source))


def find_files(sources: Sequence[str], comm: Communicator) -> list[str]:
    """Expand folders and wildcards, on the root, so that all ranks see one list."""
    paths: list[str] = []
    with comm.together():
        if comm.is_root:
            paths = [_found(path, source) for source in sources for path in _expand(source)]
    return comm.broadcast(paths)


def name_of(sources: Sequence[str]) -> str:
    """Return what messages call these inputs."""
    first = "standard input" if sources[0] == STANDARD_INPUT else str(sources[0])
    return first if len(sources) == 1 else f"{first} and {len(sources) - 1} more"


def partition_columns(path: str, wanted: Collection[str] = ()) -> dict[str, str]:
    """Return the columns that folders named `column=value` give to all rows of a file.

    As in Spark, only folders below the one that the user named count, unless a column is `wanted`.
    """
    folders = PurePath(path).parts[:-1]
    first_found = len(folders) - getattr(path, "found_folders", 0)
    columns = {}
    for depth, folder in enumerate(folders):
        text = os.fsencode(folder).decode(errors="replace")
        name, equals, value = text.partition("=")
        if name and equals and (depth >= first_found or unquote(name) in wanted):
            columns[unquote(name)] = "" if value == _HIVE_NULL else unquote(value)
    return columns


def _found(path: str, source: str) -> str:
    if path == source:
        return path
    named = PurePath(source).parts
    if not os.path.exists(source):
        named = named[: next(depth for depth, name in enumerate(named) if re.search("[*?[]", name))]
    found = FoundPath(path)
    found.found_folders = len(PurePath(path).parts) - len(named) - 1
    return found


def _expand(source: str) -> list[str]:
    if os.path.isdir(source):
        try:
            names = [name for name in os.listdir(source) if not _is_marker(name)]
        except OSError as error:
            raise InputError(f"{source}: {error.strerror}.") from None
        found = [os.path.join(source, name) for name in names]
    elif source == STANDARD_INPUT or os.path.exists(source):
        return [source]
    else:
        found = glob.glob(source)
        if not found and is_url(source):
            raise InputError(f"{source}: is a URL, which only --backend spark can read.")
        if not found:
            raise InputError(f"{source}: no such file or folder.")
        if not os.path.basename(source).startswith("_"):  # 'parts/*' must not find _SUCCESS.
            found = [path for path in found if not _is_marker(os.path.basename(path))] or found
    return [path for entry in sorted(found, key=counting_order) for path in _expand(entry)]


def _is_marker(name: str) -> bool:
    """Spark and Hadoop mark their own files, such as _SUCCESS, by the first character."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def counting_order(name: str) -> list[str]:
    """Return a key that sorts part-2 before part-10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]
