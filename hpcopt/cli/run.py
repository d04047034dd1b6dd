"""This is what every command does before and after its own work: join the ranks, and end well."""

from __future__ import annotations

import argparse
import gc
import importlib
import logging
import os
import signal
import sys
import time
import traceback
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NoReturn

from hpcopt.cli.options.parser import Parser
from hpcopt.errors import Failure
from hpcopt.parallel import launch
from hpcopt.parallel.ending import Ending
from hpcopt.parallel.mpirun import unescaped

COMMANDS = {
    "train": "fit a linear model or a neural network",
    "factorize": "fit a recommender to ratings",
    "recommend": "list a user's best items",
    "predict": "apply a model to data",
    "convert": "turn text files into an HDF5 store, which loads fastest",
    "inspect": "describe data or a model",
    "generate": "write a synthetic data set",
    "compare": "race solvers, back ends and peers on one problem",
    "submit": "run a command as a Slurm job",
    "doctor": "check MPI, the launcher, threads, the kernel cache and the network",
}


def main(command: str, arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command on this rank, and exit with its code."""
    # BLAS would otherwise start a thread for each core, in each rank.
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"
    if command in ("train", "factorize"):
        # It is held back until the command is ready, since it would kill a rank that is starting.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    words = sys.argv[1:] if arguments is None else arguments
    sys.exit(_run(command, [unescaped(word) for word in words]))


def _run(command: str, arguments: Sequence[str]) -> int:
    """Return the command's exit code, after turning any failure into one message."""
    prefix, ending = f"hpcopt {command}", Ending(None)
    try:
        module = _import_command(command)
        parser = Parser.of(prefix, module)
        world = None if {"-h", "--help"} & set(arguments) else launch.join_world()
        ending = Ending(world)
        wraps = hasattr(module, "WRAPS_A_COMMAND")
        options = parser.parse_args(arguments) if wraps else parser.read(arguments)
        return _run_on_ranks(module, options, world)
    except Failure as failure:
        message, code = f"{prefix}: error: {failure}", failure.exit_code
    except KeyboardInterrupt:
        message, code = f"{prefix}: interrupted", 130
    except BrokenPipeError:  # The reader, such as head, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        message, code = f"{prefix}: the output was closed early", 1
    except MemoryError:
        message, code = f"{prefix}: error: out of memory. Use more ranks on more hosts.", 1
    except OSError as error:
        message, code = f"{prefix}: error: {error}", 1
    except Exception:
        message, code = f"{traceback.format_exc()}{prefix}: error: this is a bug in hpcopt", 1
    if ending.channel is None and not launch.speaks_for_the_job(is_failing=True):
        time.sleep(2)  # Without MPI we cannot wait for rank 0, but we must not cut it short.
        return code
    return ending.fail(message, code)


def _import_command(command: str) -> ModuleType:
    gc.disable()  # Imports make many objects and no garbage; looking for some is slow.
    module = importlib.import_module(f"hpcopt.cli.{command}")
    gc.freeze()
    gc.enable()
    return module


def _run_on_ranks(module: ModuleType, options: argparse.Namespace, world: Any) -> int:
    # These import NumPy, which must not load BLAS before `main` has limited its threads.
    from hpcopt.cli.options import batch_job
    from hpcopt.parallel.communicator import Communicator
    from hpcopt.parallel.threads import start_workers

    comm = Communicator(world)
    _start_log(comm.is_root, options.quiet)
    job = os.environ.pop(batch_job.VARIABLE, None)  # It is not meant for our own children.
    batch_job.supply_checkpoint(options, job)
    with start_workers(comm, options.threads) as workers:
        code = module.run(options, workers) or 0
    sys.stdout.flush()
    if job:
        batch_job.record_ending(options, job, code, comm)
    comm.gather(None)  # Launchers may end the job soon after the first rank leaves.
    return code


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        erase = "\r\x1b[K" if sys.stderr.isatty() else ""  # the progress line
        level = "warning: " if record.levelno >= logging.WARNING else ""
        return erase + level + record.getMessage()


def _start_log(is_root: bool, quiet: bool) -> None:
    log = logging.getLogger("hpcopt")
    handler = logging.StreamHandler() if is_root else logging.NullHandler()
    handler.setFormatter(_Formatter())
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
