"""The command line that starts ranks, for MPICH and for Open MPI."""

from __future__ import annotations

import os
import subprocess
from collections.abc import Sequence

from hpcopt.errors import InputError
from hpcopt.parallel import launch

# Open MPI passes on to other hosts only the variables that it is told to.
_FORWARDED = ("PATH", "LD_LIBRARY_PATH", "PYTHONPATH", "MPI4PY_LIBMPI", "NUMBA_CACHE_DIR")


def is_open_mpi(mpirun: str) -> bool:
    try:
        version = subprocess.run([mpirun, "--version"], capture_output=True, text=True).stdout
    except OSError as error:
        raise InputError(f"{mpirun}: cannot be run: {error.strerror}.") from None
    return "Open MPI" in version or "OpenRTE" in version


def launcher_line(ranks: int, hosts: Sequence[str] = ()) -> list[str]:
    """The ranks are shared evenly among the hosts, or all run here."""
    if (started := launch.launcher()) and started.size > 1:
        raise InputError(f"{started.name} has already started the ranks. Leave out -n.")
    mpirun = launch.own_mpirun()
    if mpirun is None:
        raise InputError(f"starting ranks needs mpirun, and there is none. {launch.INSTALL_MPI}")
    slots = ",".join(f"{host}:{-(-ranks // len(hosts))}" for host in hosts)
    if not is_open_mpi(mpirun):
        return [mpirun, *["-hosts", slots] * bool(hosts), "-n", str(ranks)]
    # It would refuse more ranks than cores, and bind each rank's threads to one core.
    flags = ["--oversubscribe", "--bind-to", "none", *["--allow-run-as-root"] * (os.getuid() == 0)]
    if hosts:
        flags += ["--host", slots]
        flags += [word for name in _FORWARDED if name in os.environ for word in ("-x", name)]
    return [mpirun, *flags, "-n", str(ranks)]
