"""Joining the ranks that a launcher started, and noticing when that went wrong."""

from __future__ import annotations

import atexit
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from hpcopt.errors import InputError

INSTALL_MPI = (
    "Load your cluster's MPI module, or install the embedded one with: pip install 'mpich>=5'"
)


class Launcher(NamedTuple):
    """A launcher's own account of this process."""

    name: str
    size: int
    rank: int


STANDARD_INPUT_VARIABLE = "HPCOPT_STANDARD_INPUT"
_BESIDE_PYTHON = Path(sys.executable).with_name("mpirun")
# SLURM_NTASKS is no evidence: it is set for the batch script itself, too.
_EVIDENCE = [
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("a PMI launcher (MPICH's mpirun or srun)", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
]
# Launchers that name the rank but not the size.
_HINTS = ["PMIX_RANK", "PMI_RANK", "PMI_ID", "PALS_RANKID", "ALPS_APP_PE", "MV2_COMM_WORLD_RANK"]


def launcher() -> Launcher | None:
    for name, size, rank in _EVIDENCE:
        if os.environ.get(size, "").isdigit():
            return Launcher(name, int(os.environ[size]), int(os.environ.get(rank, "0")))
    return None


def speaks_for_the_job() -> bool:
    """Whether this process is the one to print, judged without starting MPI."""
    started = launcher()
    return started is None or started.rank == 0


def join_world() -> object | None:
    """MPI's world communicator, or None for a plain process, which then never loads MPI."""
    started = launcher()
    if started.size == 1 if started else not any(hint in os.environ for hint in _HINTS):
        return None
    if (library := library_name()) is None:
        raise InputError(
            f"started by an MPI launcher, but mpi4py finds no MPI library. {INSTALL_MPI}"
        )
    from mpi4py import MPI

    # Under Open MPI's launcher, other libraries abort as they start, so that is judged first.
    is_foreign = "OMPI_COMM_WORLD_SIZE" in os.environ and "Open MPI" not in library
    if not is_foreign and not MPI.Is_initialized():
        _initialise(MPI, library)
        atexit.register(MPI.Finalize)
    if started and (is_foreign or MPI.COMM_WORLD.size == 1):
        raise InputError(
            f"{started.name} started {started.size} ranks, but mpi4py uses {library}, in which "
            "each would run alone: the launcher belongs to another MPI. Use that library's own "
            + "mpirun"
            + f" (probably {_BESIDE_PYTHON})" * _BESIDE_PYTHON.exists()
            + ", or under Slurm srun --mpi=pmi2 for MPICH and srun --mpi=pmix for Open MPI."
        )
    return MPI.COMM_WORLD


def _initialise(mpi: Any, library: str) -> None:
    level = mpi.THREAD_MULTIPLE  # Only at this level does a waiting MPICH give up its core.
    if "MPICH" in library and "SLURM_STEP_NUM_TASKS" in os.environ:
        # Stray bytes in memory that MPICH has not cleared can make its address longer than
        # srun --mpi=pmi2 reads, and the job hangs. A new thread starts with clean memory.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(mpi.Init_thread, level).result()
    else:
        mpi.Init_thread(level)


def pass_standard_input_around_launcher() -> None:
    """MPICH's launcher gives up on a large input, so rank 0 opens it through /proc instead."""
    if os.path.isdir("/proc/self/fd"):
        copy = os.dup(0)
        os.set_inheritable(copy, True)
        os.environ[STANDARD_INPUT_VARIABLE] = f"/proc/{os.getpid()}/fd/{copy}"
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)


def own_mpirun() -> str | None:
    """HPCOPT_MPIRUN; else the one beside this Python; else the first on the PATH."""
    found = str(_BESIDE_PYTHON) if _BESIDE_PYTHON.exists() else shutil.which("mpirun")
    return os.environ.get("HPCOPT_MPIRUN") or found


def library_name() -> str | None:
    """The MPI that mpi4py finds, asked without starting it."""
    import mpi4py

    mpi4py.rc.initialize = False
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    vendor, version = MPI.get_vendor()
    return f"{vendor} {'.'.join(map(str, version))}"
