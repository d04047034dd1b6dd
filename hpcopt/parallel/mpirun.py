"""This module writes the command line that starts ranks, for MPICH and for Open MPI."""

from __future__ import annotations

import os
import re
import subprocess
from collections.abc import Sequence
from urllib.parse import quote_from_bytes, unquote_to_bytes

from hpcopt.errors import InputError
from hpcopt.parallel import launch

# Open MPI passes on to other hosts only the variables that it is told to.
_FORWARDED = (
    "PATH",
    "LD_LIBRARY_PATH",
    "PYTHONPATH",
    "MPI4PY_LIBMPI",
    "NUMBA_CACHE_DIR",
    "OMP_NUM_THREADS",
)
_ESCAPE = "hpcopt-escaped:"
_PLAIN_WORD = re.compile(r"[\w./,=+@%-]+", re.ASCII)
_OPEN_MPI_OPTION = re.compile(r"--?(\w*mca|am|tune)")  # It looks for these after the program too.


def is_open_mpi(mpirun: str) -> bool:
    try:
        version = subprocess.run([mpirun, "--version"], capture_output=True, text=True).stdout
    except OSError as error:
        raise InputError(f"{mpirun}: cannot be run: {error.strerror}.") from None
    return "Open MPI" in version or "OpenRTE" in version


def launcher_line(ranks: int, hosts: Sequence[str] = ()) -> list[str]:
    """Return the words that start a program on ranks shared evenly among the hosts, or here."""
    started = launch.launcher()
    if started and started.started_several:
        raise InputError(f"{started.name} has already started the ranks. Leave out -n.")
    mpirun = launch.own_mpirun()
    if mpirun is None:
        raise InputError(f"starting ranks needs mpirun, and there is none. {launch.INSTALL_MPI}")
    if not is_open_mpi(mpirun):
        placement = ["-hosts", _slots(ranks, hosts)] if hosts else []
        return [mpirun, *placement, "-n", str(ranks)]
    # It would refuse more ranks than cores, and bind each rank's threads to one core.
    flags = ["--oversubscribe", "--bind-to", "none"]
    if os.getuid() == 0:
        flags.append("--allow-run-as-root")
    if hosts:
        flags += ["--host", _slots(ranks, hosts)]
        flags += [word for name in _FORWARDED if name in os.environ for word in ("-x", name)]
    return [mpirun, *flags, "-n", str(ranks)]


def _slots(ranks: int, hosts: Sequence[str]) -> str:
    """Return a list such as `a:3,b:2,c:2`. Launchers fill each host before they use the next."""
    each, left_over = divmod(ranks, len(hosts))
    shares = [each + 1 if place < left_over else each for place in range(len(hosts))]
    return ",".join(f"{host}:{share}" for host, share in zip(hosts, shares, strict=True) if share)


def escaped(argument: str) -> str:
    """Return a command's argument in a form that no launcher drops, splits or takes for its own.

    A lone colon, for one, would begin a second program.
    """
    if _PLAIN_WORD.fullmatch(argument) and not _OPEN_MPI_OPTION.fullmatch(argument):
        return argument
    return _ESCAPE + quote_from_bytes(os.fsencode(argument))


def unescaped(argument: str) -> str:
    """Return the argument that `escaped` was given."""
    if not argument.startswith(_ESCAPE):
        return argument
    return os.fsdecode(unquote_to_bytes(argument.removeprefix(_ESCAPE)))
