"""Write a Slurm batch script for an hpcopt command, and submit it.

  hpcopt submit --nodes 4 --tasks-per-node 32 --time 2:00:00 train data.h5 model.h5

A training job saves a checkpoint shortly before its time limit, and requeues itself.
"""

from __future__ import annotations

import argparse
import importlib
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile

from hpcopt.cli.options import batch_job
from hpcopt.cli.options.backend import checked_backend
from hpcopt.cli.options.parser import Parser, at_least_one
from hpcopt.cli.steps import preflight
from hpcopt.cli.steps.batch_script import batch_script
from hpcopt.errors import Failure, InputError
from hpcopt.parallel import launch, slurm
from hpcopt.parallel.threads import Workers

WRAPS_A_COMMAND = True
_COMMANDS = ["train", "factorize", "predict", "convert", "inspect", "generate", "doctor"]
_SOLVING = "train", "factorize"
_PASSED_ON = ["partition", "account", "qos", "constraint", "mem", "output", "job-name"]
_LONGEST_WARNING = 300  # seconds before the time limit


def add_options(parser: Parser) -> None:
    parser.usage = "%(prog)s [options] COMMAND [the command's arguments]"
    add = parser.add_argument
    add("--nodes", type=at_least_one, default=1, metavar="N", help="how many nodes (default: 1)")
    add("--tasks-per-node", type=at_least_one, default=1, metavar="N", help="ranks on each node")
    add("--cpus-per-task", type=at_least_one, default=1, metavar="N", help="threads in each rank")
    add("--time", help="the limit, in Slurm's notation, such as 90 or 1-12:00:00")
    for name in _PASSED_ON:
        add(f"--{name}", help=f"passed on as sbatch's --{name}")
    add("--mpi", help="srun's MPI plugin (default: pmix for Open MPI, else pmi2)")
    add("--wait", action="store_true", help="return when the job ends, with its exit code")
    add("--dry-run", action="store_true", help="print the script and submit nothing")
    add("command", choices=_COMMANDS, metavar="COMMAND", help=f"one of {', '.join(_COMMANDS)}")
    add("arguments", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)


def run(options: argparse.Namespace, workers: Workers) -> None:
    inner = _parse_inner(options.command, options.arguments)
    plugin = options.mpi or ("pmix" if "Open MPI" in (launch.library_name() or "") else "pmi2")
    directives = _directives(options, inner)
    default_name = {"--job-name": f"hpcopt-{options.command}"}
    script = batch_script(default_name | directives, _step(options, plugin))
    if options.dry_run:
        sys.stdout.buffer.write(os.fsencode(script))
        return
    if not shutil.which("sbatch"):
        raise InputError("there is no sbatch here. Run this on a login node, or use --dry-run.")
    preflight.check_files(options.command, inner, workers)
    preflight.check_log_folder(options.output)
    if options.nodes * options.tasks_per_node > 1:
        preflight.check_mpi(plugin)

    handle, path = tempfile.mkstemp(".sbatch", f"hpcopt-{options.command}-", ".")
    with open(handle, "wb") as file:
        file.write(os.fsencode(script))
    print(f"wrote {os.path.relpath(path)}", file=sys.stderr, flush=True)
    _submit(path, directives, options.wait)


def _parse_inner(command: str, arguments: list[str]) -> argparse.Namespace:
    """Return the options of the job's command, refusing any that the command would refuse."""
    module = importlib.import_module(f"hpcopt.cli.{command}")
    inner = Parser.of(f"hpcopt {command}", module).read(arguments)
    batch_job.supply_checkpoint(inner, "hpcopt-job")
    if command in _SOLVING:
        module.interpret(inner)
        if not checked_backend(inner).is_resident:
            raise InputError("submit starts MPI ranks. For Spark, use slurm/spark.sbatch.")
    return inner


def _directives(options: argparse.Namespace, inner: argparse.Namespace) -> dict[str, str | None]:
    """Return sbatch's options: those that the user gave, and those that a requeue needs."""
    given = {
        "--nodes": options.nodes,
        "--ntasks-per-node": options.tasks_per_node,
        "--cpus-per-task": options.cpus_per_task,
        "--time": options.time,
    } | {f"--{name}": getattr(options, name.replace("-", "_")) for name in _PASSED_ON}
    directives: dict[str, str | None] = {
        option: str(value) for option, value in given.items() if value is not None
    }
    limit = _seconds(options.time or os.environ.get("SBATCH_TIMELIMIT"))
    if batch_job.can_checkpoint(inner):
        warning = int(min(_LONGEST_WARNING, limit / 4))
        directives |= {"--signal": f"USR1@{warning}", "--open-mode": "append", "--requeue": None}
    return directives


def _step(options: argparse.Namespace, plugin: str) -> list[str]:
    """Return the words of the job's one step."""
    return [
        "srun",
        f"--mpi={plugin}",
        f"--cpus-per-task={options.cpus_per_task}",
        "--export=ALL",
        # Once a rank has left or died, the others get three seconds, whatever the site has set.
        "--kill-on-bad-exit=0",
        "--wait=3",
        *(sys.executable, "-m", f"hpcopt.{options.command}"),
        *options.arguments,
    ]


def _submit(script: str, directives: dict[str, str | None], wait: bool) -> None:
    """Give the directives on sbatch's command line too, where they beat SBATCH_* variables."""
    flags = [option if text is None else f"{option}={text}" for option, text in directives.items()]
    if wait:
        flags.append("--wait")
    done = subprocess.run(["sbatch", *flags, script], env=slurm.environment_outside_job())
    if done.returncode:
        what = "the job or sbatch" if wait else "sbatch"
        failure = Failure(f"{what} ended with exit code {done.returncode}.")
        failure.exit_code = done.returncode
        raise failure


def _seconds(limit: str | None) -> float:
    """Return the seconds of a time limit in Slurm's notation, in which 0 means no limit."""
    if limit is None or limit.upper() in ("UNLIMITED", "INFINITE", "-1"):
        return math.inf
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", limit, re.ASCII)
    if not match:
        raise InputError(f"--time {limit!r} is not a time such as 90, 2:00:00 or 1-12:00:00.")
    days, parts = match[1], [int(part) for part in match[2].split(":")]
    units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
    seconds = sum(part * unit for part, unit in zip(parts, units, strict=False))
    return 86400 * int(days or 0) + seconds or math.inf
