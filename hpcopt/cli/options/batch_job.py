"""A batch job keeps two files of its own, whose names begin with the variable HPCOPT_JOB.

The checkpoint lets a requeued job go on. The status file holds the command's exit code, since
srun reports another whenever it has ended a rank that was slow to leave.
"""

from __future__ import annotations

import argparse
import logging
import os
from contextlib import suppress
from pathlib import Path

from hpcopt.parallel.communicator import Communicator

VARIABLE = "HPCOPT_JOB"
_NOT_WITH_A_CHECKPOINT = "early_stopping", "folds", "search", "search_values"
log = logging.getLogger(__name__)


def can_checkpoint(options: argparse.Namespace) -> bool:
    """Return whether the command is one solve, whose state can be saved."""
    is_excluded = any(getattr(options, name, None) for name in _NOT_WITH_A_CHECKPOINT)
    return hasattr(options, "checkpoint") and not is_excluded


def supply_checkpoint(options: argparse.Namespace, job: str | None) -> None:
    """Give the command the job's checkpoint, if it can use one and the user has named none."""
    if job and can_checkpoint(options) and not options.checkpoint:
        options.checkpoint = options.own_checkpoint = f"{job}.checkpoint"


def discard_checkpoint(options: argparse.Namespace) -> None:
    """Remove the job's checkpoint, once the run has converged. One that the user named stays."""
    if hasattr(options, "own_checkpoint"):
        Path(options.own_checkpoint).unlink(missing_ok=True)


def record_ending(options: argparse.Namespace, job: str, code: int, comm: Communicator) -> None:
    """Write the status file, once all ranks have finished."""
    comm.gather(None)
    if not comm.is_root:
        return
    kept = getattr(options, "own_checkpoint", "")
    if code == 0 and os.path.exists(kept):
        log.warning("the checkpoint is kept. To go on from it, add --checkpoint %s", kept)
    with suppress(OSError):  # The script then goes by srun's exit code.
        Path(f"{job}.status").write_text(f"{code}\n")
