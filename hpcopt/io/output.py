"""Writing files so that a failed run never damages what was there."""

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
    taken = {Path(name).resolve(): "an input" for name in inputs if name}
    for name in filter(None, outputs):
        if _is_stream(name):
            continue
        path = Path(name).resolve()
        if path in taken:
            raise InputError(f"{name}: this output is also {taken[path]}. Give it another name.")
        taken[path] = "another output"
        if os.path.isdir(path) or name.endswith("/"):
            raise InputError(f"{name}: is a folder. Give the name of a file to write.")
        probe = _temporary_name(path)
        try:
            probe.touch()
            probe.unlink()
        except FileNotFoundError:
            raise InputError(f"{name}: the folder {path.parent} does not exist.") from None
        except OSError as error:
            raise InputError(f"{name}: cannot write there: {error.strerror}.") from None


@contextmanager
def replacing(name: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A file that takes the place of `name` once it is whole and on disk."""
    path = Path(name).resolve()
    temporary = _temporary_name(path)
    try:
        if _is_stream(name):
            with open(name, "ab") as stream:
                yield stream
            return
        _remove_leftovers(path)
        unnamed = _open_unnamed(path.parent)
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
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OutputError(f"{name}: not written: {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def _remove_leftovers(path: Path) -> None:
    """A killed process may leave its temporary file behind. A living one holds a lock on it."""
    for leftover in path.parent.glob(f".{glob.escape(path.name[:200])}.{'[0-9a-f]' * 8}.tmp"):
        with suppress(OSError), leftover.open("r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            leftover.unlink()


def _open_unnamed(folder: Path) -> int | None:
    """On most Linux file systems, a file that vanishes if the process is killed."""
    with suppress(AttributeError, OSError):
        if os.path.isdir("/proc/self/fd"):
            return os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666)
    return None


def _is_stream(name: str | os.PathLike[str]) -> bool:
    """Pipes and devices are written in place: renaming would replace the device itself."""
    special = os.path.exists(name) and not os.path.isfile(name) and not os.path.isdir(name)
    return special or os.fspath(name) in ("/dev/stdout", "/dev/stderr")


def _temporary_name(path: Path) -> Path:
    return path.with_name(f".{path.name[:200]}.{secrets.token_hex(4)}.tmp")
