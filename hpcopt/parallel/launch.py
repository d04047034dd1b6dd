"""This module joins the ranks that a launcher has started, and notices when that went wrong.

A launcher from one MPI, with the library of another, starts lone copies: each process believes
that it is the whole job. Only the launcher's variables in the environment show the difference.
"""

from __future__ import annotations

import atexit
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from hpcopt.errors import InputError
from hpcopt.parallel import slurm

INSTALL_MPI = (
    "Load your cluster's MPI module, or install the embedded one with: pip install 'mpich>=5'"
)
STANDARD_INPUT_VARIABLE = "HPCOPT_STANDARD_INPUT"
_BESIDE_PYTHON = Path(sys.executable).with_name("mpirun")


class Launcher(NamedTuple):
    """This is a launcher's own account of this process."""

    name: str
    size: int | None  # None if the launcher does not say
    rank: int

    @property
    def started_several(self) -> bool:
        return self.rank > 0 or (self.size or 1) > 1


class _Variables(NamedTuple):
    """These are the variables in which a launcher gives a process its rank and the job's size."""

    launcher: str
    rank: str
    size: str | None = None


# An mpirun inside a Slurm job sets Slurm's variables too, so it comes first.
# SLURM_NTASKS is no evidence: it is set for the batch script itself.
_LAUNCHERS = [
    _Variables("Open MPI's mpirun", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    _Variables("a PMI launcher (MPICH's mpirun or srun)", "PMI_RANK", "PMI_SIZE"),
    _Variables("MVAPICH's launcher", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    _Variables("srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    _Variables("a PMIx launcher", "PMIX_RANK"),
    _Variables("a PMI launcher", "PMI_RANK"),
    _Variables("a PMI launcher", "PMI_ID"),
    _Variables("PALS's mpiexec", "PALS_RANKID"),
    _Variables("aprun", "ALPS_APP_PE"),
    _Variables("MVAPICH's launcher", "MV2_COMM_WORLD_RANK"),
]
_RANKS_ON_HOST = "OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "PALS_LOCAL_SIZE"


def launcher() -> Launcher | None:
    """Return the launcher that started this process, if any did."""
    numbers = _launch_numbers()
    for known in _LAUNCHERS:
        if (known.size or known.rank) in numbers:
            size = numbers[known.size] if known.size else None
            return Launcher(known.launcher, size, numbers.get(known.rank, 0))
    return None


def ranks_on_host() -> int:
    """Return how many processes the launcher has started on this host, as far as it says."""
    numbers = _launch_numbers()
    for name in _RANKS_ON_HOST:
        if name in numbers:
            return numbers[name]
    return slurm.tasks_on_node() if "SLURM_STEP_NUM_TASKS" in numbers else 1


def _launch_numbers() -> dict[str, int]:
    """Return the environment's numbers, less those that a shell has only inherited from srun."""
    inherited = slurm.inherited_by_shell()
    if "MPI_LOCALNRANKS" in os.environ and "MPI_LOCALNRANKS" not in inherited:
        inherited -= {"PMI_RANK", "PMI_SIZE"}  # MPICH's mpirun has set them anew.
    inherited -= {"OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"}  # srun never sets these.
    return {
        name: int(text)
        for name, text in os.environ.items()
        if text.isdecimal() and name not in inherited
    }


def speaks_for_the_job(is_failing: bool = False) -> bool:
    """Return whether this process is the one to print, judged without starting MPI."""
    started = launcher()
    if started is None or started.rank == 0:
        return True
    # Where the launcher gives no size, rank 0 cannot tell that it is a lone copy.
    return is_failing and started.size is None and started.rank == 1


def join_world() -> object | None:
    """Return MPI's world communicator, or None for a plain process, which never loads MPI."""
    slurm.forget_closed_pmi()
    started = launcher()
    if started is None or started.size == 1:
        return None
    library = library_name()
    if library is None:
        raise InputError(
            f"started by an MPI launcher, but mpi4py finds no MPI library. {INSTALL_MPI}"
        )
    from mpi4py import MPI

    # Under Open MPI's launcher, other libraries abort as they start, so that is judged first.
    if "OMPI_COMM_WORLD_SIZE" in os.environ and "Open MPI" not in library:
        raise _lone_copy_error(started)
    if not MPI.Is_initialized():
        _initialise(MPI, library)
        atexit.register(MPI.Finalize)
    refuse_lone_copy(MPI.COMM_WORLD)
    return MPI.COMM_WORLD


def refuse_lone_copy(comm: Any) -> None:
    """Refuse a communicator whose world has one rank, although the launcher started several.

    COMM_SELF is accepted, since whoever passes it means each process to work alone.
    """
    from mpi4py import MPI

    if MPI.COMM_WORLD.size == 1 and comm != MPI.COMM_SELF:
        started = launcher()
        if started and started.started_several:
            raise _lone_copy_error(started)


def _lone_copy_error(started: Launcher) -> InputError:
    probably = f" (probably {_BESIDE_PYTHON})" if _BESIDE_PYTHON.exists() else ""
    return InputError(
        f"{started.name} started {started.size or 'several'} ranks, but mpi4py uses "
        f"{library_name()}, in which each would run alone: the launcher belongs to another MPI. "
        f"Use that library's own mpirun{probably}, or under Slurm srun --mpi=pmi2 for MPICH and "
        "srun --mpi=pmix for Open MPI."
    )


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
    """Let rank 0 open this standard input through /proc, since MPICH gives up on a large one."""
    if os.path.isdir("/proc/self/fd"):
        copy = os.dup(0)
        os.set_inheritable(copy, True)
        os.environ[STANDARD_INPUT_VARIABLE] = f"/proc/{os.getpid()}/fd/{copy}"
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)


def own_mpirun() -> str | None:
    """Return HPCOPT_MPIRUN, or else the mpirun beside this Python, or else the one on the PATH."""
    found = str(_BESIDE_PYTHON) if _BESIDE_PYTHON.exists() else shutil.which("mpirun")
    return os.environ.get("HPCOPT_MPIRUN") or found


def library_name() -> str | None:
    """Return the name and version of the MPI that mpi4py finds, without starting it."""
    import mpi4py

    mpi4py.rc.initialize = False
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    vendor, version = MPI.get_vendor()
    return f"{vendor} {'.'.join(map(str, version))}"
