"""Writing files so that a failed run never damages what was there."""

from __future__ import annotations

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
        with temporary.open("x+b") as file:
            with suppress(OSError):
                temporary.chmod(path.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OutputError(f"{name}: not written: {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def _is_stream(name: str | os.PathLike[str]) -> bool:
    """Pipes and devices are written in place: renaming would replace the device itself."""
    special = os.path.exists(name) and not os.path.isfile(name) and not os.path.isdir(name)
    return special or os.fspath(name) in ("/dev/stdout", "/dev/stderr")


def _temporary_name(path: Path) -> Path:
    return path.with_name(f".{path.name[:200]}.{secrets.token_hex(4)}.tmp")
