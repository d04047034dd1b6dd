"""This module writes files so that a failed run or a power cut never damages what was there."""

from __future__ import annotations

import fcntl
import glob
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from hpcopt.errors import InputError, OutputError


def check_outputs(outputs: Iterable[str | None], inputs: Iterable[str | None] = ()) -> None:
    """Refuse, before any work is done, a path that cannot be written or would destroy another."""
    taken = {_identity(name): "an input" for name in inputs if name}
    for name in filter(None, outputs):
        if is_stream(name):
            continue
        path, identity = Path(name).resolve(), _identity(name)
        if identity in taken:
            raise InputError(
                f"{name}: this output is also {taken[identity]}. Give it another name."
            )
        taken[identity] = "another output"
        if os.path.isdir(path) or name.endswith("/"):
            raise InputError(f"{name}: is a folder. Give the name of a file to write.")
        probe = temporary_name(path)
        try:
            probe.touch()
            probe.unlink()
        except FileNotFoundError:
            raise InputError(f"{name}: the folder {path.parent} does not exist.") from None
        except OSError as error:
            raise InputError(f"{name}: cannot write there: {error.strerror}.") from None


@contextmanager
def replacing(name: str | os.PathLike[str], is_shared: bool = False) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of `name` once it is whole and on disk.

    Other processes can open a file that `is_shared`, by its `name` attribute.
    """
    path = Path(name).resolve()
    temporary = temporary_name(path)
    try:
        if is_stream(name):
            with open(name, "ab") as stream:
                yield stream
            return
        _remove_leftovers(path)
        unnamed = None if is_shared else _open_unnamed(path.parent)
        with temporary.open("x+b") if unnamed is None else open(unnamed, "r+b") as file:
            with suppress(OSError):
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            with suppress(OSError):
                os.fchmod(file.fileno(), path.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if unnamed is not None:  # Any `src_dir_fd` selects linkat, which follows the link.
                os.link(f"/proc/self/fd/{unnamed}", temporary, src_dir_fd=unnamed)
            temporary.replace(path)
        _sync_folder(path.parent)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OutputError(f"{name}: not written: {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def still_needed(temporary: str) -> Iterator[None]:
    """Keep a finished temporary file from being taken for a killed writer's leftover."""
    with open(temporary, "r+b") as file:
        with suppress(OSError):  # Some cluster file systems have no locks.
            fcntl.flock(file, fcntl.LOCK_SH)
        yield


def _identity(name: str) -> object:
    """Return what is equal for all names of one file: links, other mounts, other letter case."""
    try:
        status = os.stat(name)
    except OSError:
        return Path(name).resolve()
    return status.st_dev, status.st_ino


def _sync_folder(folder: Path) -> None:
    """Put a folder's new entry on disk. Some file systems cannot, and need not."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _remove_leftovers(path: Path) -> None:
    """Remove the temporary files of killed writers. A living writer holds a lock on its own."""
    for leftover in path.parent.glob(f".{glob.escape(_shortened(path))}.{'[0-9a-f]' * 8}.tmp"):
        with suppress(OSError), leftover.open("r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            leftover.unlink()


def _open_unnamed(folder: Path) -> int | None:
    """Open a file that vanishes if the process is killed, as most Linux file systems can."""
    with suppress(AttributeError, OSError):
        if os.path.isdir("/proc/self/fd"):
            return os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666)
    return None


def is_stream(name: str | os.PathLike[str]) -> bool:
    """Return whether this is a pipe or a device, which must be written in place."""
    special = os.path.exists(name) and not os.path.isfile(name) and not os.path.isdir(name)
    return special or os.fspath(name) in ("/dev/stdout", "/dev/stderr")


def temporary_name(path: Path) -> Path:
    return path.with_name(f".{_shortened(path)}.{secrets.token_hex(4)}.tmp")


def _shortened(path: Path) -> str:
    """Return the file's name, cut so that a temporary name stays within 255 bytes."""
    return os.fsencode(path.name)[:200].decode(errors="ignore")
