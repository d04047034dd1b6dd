"""What every command does before and after its own work."""

from __future__ import annotations

import gc
import importlib
import logging
import os
import signal
import sys
import time
import traceback
from collections.abc import Sequence
from typing import NoReturn

from hpcopt.cli.options.parser import Parser
from hpcopt.errors import Failure
from hpcopt.parallel import launch
from hpcopt.parallel.ending import Ending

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
    # BLAS would otherwise start a thread for each core, in each rank.
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"
    # Held back until the command is ready for it: it would otherwise kill a rank that is starting.
    signal.pthread_sigmask(
        signal.SIG_BLOCK, [signal.SIGUSR1] if command in ("train", "factorize") else []
    )
    sys.exit(_run(command, sys.argv[1:] if arguments is None else arguments))


def _run(command: str, arguments: Sequence[str]) -> int:
    prefix, ending = f"hpcopt {command}", Ending(None)
    try:
        gc.disable()  # Imports make many objects and no garbage; looking for some is slow.
        module = importlib.import_module(f"hpcopt.cli.{command}")
        gc.freeze()
        gc.enable()
        parser = Parser.of(prefix, module)
        world = None if {"-h", "--help"} & set(arguments) else launch.join_world()
        ending = Ending(world)
        wraps = hasattr(module, "WRAPS_A_COMMAND")
        options = parser.parse_args(arguments) if wraps else parser.read(arguments)

        from hpcopt.parallel.communicator import Communicator
        from hpcopt.parallel.threads import start_workers

        comm = Communicator(world)
        _start_log(comm.is_root, options.quiet)
        with start_workers(comm, options.threads) as workers:
            code = module.run(options, workers) or 0
        sys.stdout.flush()
        comm.gather(None)  # Launchers may end the job soon after the first rank leaves.
        return code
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
    if ending.channel is None and not launch.speaks_for_the_job():
        time.sleep(2)  # Without MPI we cannot wait for rank 0, but we must not cut it short.
        return code
    return ending.fail(message, code)


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        erase = "\r\x1b[K" if sys.stderr.isatty() else ""  # the progress line
        return erase + "warning: " * (record.levelno >= logging.WARNING) + record.getMessage()


def _start_log(is_root: bool, quiet: bool) -> None:
    log = logging.getLogger("hpcopt")
    handler = logging.StreamHandler() if is_root else logging.NullHandler()
    handler.setFormatter(_Formatter())
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
