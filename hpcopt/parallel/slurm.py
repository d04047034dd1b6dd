"""This module reads what Slurm tells a process about its job."""

from __future__ import annotations

import os
import re
import stat
from contextlib import suppress
from pathlib import Path

# These say how to reach Slurm, not what the present job was given.
_OF_THE_SITE = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_TIME_FORMAT", "SLURM_MPI_TYPE")
_OF_A_JOB = re.compile(
    r"SLURMD?_|SRUN_|PMI_|PMIX_(?!MCA_|INSTALL_)|OMPI_COMM_WORLD_|MPI_LOCAL"
    r"|(OMP_NUM_THREADS|TMPDIR|CUDA_VISIBLE_DEVICES)$"
)


def inherited_by_shell() -> set[str]:
    """Return the variables that the batch script or interactive shell above us began with.

    Either may hold those of a step with many tasks, although it runs only once: the shell of
    `srun -n 8 --pty bash` is task 0, and a batch script inherits those of its submitter.
    The result is empty if this process belongs to an ordinary step, or to none.
    """
    task = os.environ.get("SLURM_TASK_PID", "")
    has_terminal = "SLURM_PTY_PORT" in os.environ and os.environ.get("SLURM_PROCID", "0") == "0"
    try:
        parent = Path(f"/proc/{int(task)}/stat").read_text().rpartition(")")[2].split()[1]
        is_batch_script = ".batch]" in " ".join(_words(parent, "cmdline"))  # slurmstepd's title
        # The steps that a shell starts inherit SLURM_PTY_PORT, but they name something to run.
        is_bare_shell = all(word.startswith("-") for word in _words(task, "cmdline")[1:])
        if is_batch_script or (has_terminal and is_bare_shell):
            return {entry.partition("=")[0] for entry in _words(task, "environ")}
    except (OSError, ValueError):
        if has_terminal:
            return {name for name in os.environ if name.startswith("SLURM_")}
    return set()


def forget_closed_pmi() -> None:
    """Drop the PMI variables that a step has inherited from the step which started it.

    They name a socket that is not open here, and MPICH would abort on it.
    """
    descriptor = os.environ.get("PMI_FD", "")
    if "SLURM_STEP_NUM_TASKS" not in os.environ or not descriptor.isdecimal():
        return
    with suppress(OSError):
        if stat.S_ISSOCK(os.fstat(int(descriptor)).st_mode):
            return
    for name in [name for name in os.environ if name.startswith("PMI_")]:
        del os.environ[name]


def _words(process: str, file: str) -> list[str]:
    return os.fsdecode(Path(f"/proc/{process}/{file}").read_bytes()).rstrip("\0").split("\0")


def tasks_on_node() -> int:
    """Return the step's tasks on this node. Slurm lists them for all nodes, as in `4(x2),3`."""
    listed = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(tasks) for tasks, nodes in listed for _ in range(int(nodes or 1))]
    node = os.environ.get("SLURM_NODEID", "")
    return counts[int(node)] if node.isdecimal() and int(node) < len(counts) else 1


def environment_outside_job() -> dict[str, str]:
    """Return this environment without what the present job, if there is one, has put into it."""
    if "SLURM_JOB_ID" not in os.environ:
        return dict(os.environ)
    return {
        name: value
        for name, value in os.environ.items()
        if name.startswith(_OF_THE_SITE) or not _OF_A_JOB.match(name)
    }
