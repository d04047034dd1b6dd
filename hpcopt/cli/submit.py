"""Write a Slurm batch script for an hpcopt command, and submit it.

  hpcopt submit --nodes 4 --tasks-per-node 32 --time 2:00:00 train data.h5 model.h5

A training job saves a checkpoint shortly before its time limit, and requeues itself.
"""

from __future__ import annotations

import argparse
import importlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile

from hpcopt.cli.options.backend import checked_backend
from hpcopt.cli.options.parser import Parser, at_least_one
from hpcopt.errors import Failure, InputError
from hpcopt.io.reading import find_files
from hpcopt.parallel import launch
from hpcopt.parallel.threads import Workers

WRAPS_A_COMMAND = True
_COMMANDS = ["train", "factorize", "predict", "convert", "inspect", "generate", "doctor"]
_SOLVING = "train", "factorize"  # They can save a checkpoint, unless they validate.
_PASSED_ON = ["partition", "account", "qos", "constraint", "mem", "output", "job_name"]
_LONGEST_WARNING = 300  # seconds before the time limit

_REQUEUE = """status=$?
if [ $status -eq 75 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
"""


def add_options(parser: Parser) -> None:
    parser.usage = "%(prog)s [options] COMMAND [the command's arguments]"
    add = parser.add_argument
    add("--nodes", type=at_least_one, default=1, metavar="N")
    add("--tasks-per-node", type=at_least_one, default=1, metavar="N", help="ranks on each node")
    add("--cpus-per-task", type=at_least_one, default=1, metavar="N", help="threads in each rank")
    add("--time", help="the limit, in Slurm's notation, such as 90 or 1-12:00:00")
    for name in _PASSED_ON:
        add(f"--{name.replace('_', '-')}", help="as for sbatch")
    add("--mpi", help="srun's MPI plugin (default: pmix for Open MPI, else pmi2)")
    add("--wait", action="store_true", help="return when the job ends, with its exit code")
    add("--dry-run", action="store_true", help="print the script and submit nothing")
    add("command", choices=_COMMANDS, metavar="COMMAND", help=", ".join(_COMMANDS))
    add("arguments", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)


def run(options: argparse.Namespace, workers: Workers) -> None:
    inner = _parse_inner(options.command, options.arguments)
    script = _script(options, inner)
    if options.dry_run:
        sys.stdout.buffer.write(os.fsencode(script))
        return
    if not shutil.which("sbatch"):
        raise InputError("there is no sbatch here. Run this on a login node, or use --dry-run.")
    # A typing error should not have to wait in the queue to be found.
    sources = [getattr(inner, name, None) for name in ("data", "test")] + getattr(
        inner, "inputs", []
    )
    find_files([source for source in sources if source], workers.comm)
    handle, path = tempfile.mkstemp(".sbatch", f"hpcopt-{options.command}-", ".")
    with open(handle, "wb") as file:
        file.write(os.fsencode(script))
    print(f"wrote {os.path.relpath(path)}", file=sys.stderr, flush=True)
    if code := subprocess.run(["sbatch", *["--wait"] * options.wait, path]).returncode:
        failure = Failure(f"{'the job or ' * options.wait}sbatch ended with exit code {code}.")
        failure.exit_code = code
        raise failure


def _parse_inner(command: str, arguments: list[str]) -> argparse.Namespace:
    module = importlib.import_module(f"hpcopt.cli.{command}")
    inner = Parser.of(f"hpcopt {command}", module).read(arguments)
    if command in _SOLVING:
        module.interpret(inner)
        if not checked_backend(inner).is_resident:
            raise InputError("submit starts MPI ranks. For Spark, use slurm/spark.sbatch.")
    return inner


def _script(options: argparse.Namespace, inner: argparse.Namespace) -> str:
    directives = {
        "nodes": options.nodes,
        "ntasks_per_node": options.tasks_per_node,
        "cpus_per_task": options.cpus_per_task,
        "time": options.time,
    } | {name: getattr(options, name) for name in _PASSED_ON}
    directives["job_name"] = options.job_name or f"hpcopt-{options.command}"
    mpi = options.mpi or ("pmix" if "Open MPI" in (launch.library_name() or "") else "pmi2")
    # --wait ends the step soon after any rank has died.
    step = ["srun", f"--mpi={mpi}", f"--cpus-per-task={options.cpus_per_task}", "--wait=3"]
    words = [*map(_shell_word, [*step, sys.executable, "-m", f"hpcopt.{options.command}"])]
    ending, seconds = "", _seconds(options.time)
    if options.command in _SOLVING and not (inner.early_stopping or getattr(inner, "folds", None)):
        directives |= {
            "signal": f"USR1@{min(_LONGEST_WARNING, seconds // 4):.0f}",
            "open_mode": "append",
        }
        ending = _REQUEUE
        if not inner.checkpoint:
            own = '"hpcopt-$SLURM_JOB_ID.checkpoint"'
            words += ["--checkpoint", own]
            ending += f"if [ $status -eq 0 ]; then\n    rm -f {own}\nfi\n"
        ending += "exit $status\n"
    lines = [
        _directive(name, str(value)) for name, value in directives.items() if value is not None
    ]
    lines += ["#SBATCH --requeue"] * bool(ending)
    lines += [
        f"cd {_shell_word(os.getcwd())} || exit",
        " ".join([*words, *map(_shell_word, options.arguments)]),
    ]
    return "#!/bin/bash\n" + "\n".join(lines) + "\n" + ending


def _seconds(limit: str | None) -> float:
    if limit is None or limit.upper() in ("UNLIMITED", "INFINITE"):
        return 4.0 * _LONGEST_WARNING
    if not (match := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", limit, re.ASCII)):
        raise InputError(f"--time {limit!r} is not a time such as 90, 2:00:00 or 1-12:00:00.")
    parts = [int(part) for part in match[2].split(":")]
    units = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
    seconds = 86400 * int(match[1] or 0) + sum(p * u for p, u in zip(parts, units, strict=False))
    return seconds or 4.0 * _LONGEST_WARNING  # To Slurm, 0 is no limit.


def _directive(name: str, value: str) -> str:
    option = f"--{name.replace('_', '-')}"
    if not value.isprintable():
        raise InputError(
            f"{option} {value!r}: Slurm cannot take line breaks or control characters."
        )
    if not re.fullmatch(r"[\w.,:/@%+-]+", value):
        value = '"' + re.sub(r"""(["'\\#])""", r"\\\1", value) + '"'
    return f"#SBATCH {option}={value}"


def _shell_word(word: str) -> str:
    """On one line, since sbatch reads the script too and takes some lines for its own."""
    if word.isprintable():
        return shlex.quote(word)
    plain = b" /.-_"
    return (
        "$'"
        + "".join(
            chr(b) if bytes([b]).isalnum() or b in plain else f"\\x{b:02x}"
            for b in os.fsencode(word)
        )
        + "'"
    )
