"""The hpcopt command, which runs any other and can start the ranks for it."""

from __future__ import annotations

import os
import subprocess
import sys
from typing import NoReturn

from hpcopt import __version__
from hpcopt.cli import run
from hpcopt.errors import InputError
from hpcopt.parallel import launch

_USAGE = f"""usage: hpcopt COMMAND [-n RANKS] ...

Train large models on one machine or across MPI ranks.

commands:
{chr(10).join(f"  {name:10}{purpose}" for name, purpose in run.COMMANDS.items())}

-n starts that many ranks on this host. hpcopt COMMAND --help gives a command's options."""


def main() -> NoReturn:
    command, *arguments = sys.argv[1:] or [""]
    if command in ("-h", "--help", "--version"):
        print(f"hpcopt {__version__}" if command == "--version" else _USAGE)
        sys.exit(0)
    try:
        if command not in run.COMMANDS:
            cause = f"there is no command {command!r}" if command else "give a command"
            raise InputError(f"{cause}.\n\n{_USAGE}")
        ranks = _take_ranks(arguments)
        if ranks > 1 and not {"-h", "--help"} & set(arguments):
            line = [*_launcher(ranks), sys.executable, "-m", f"hpcopt.{command}", *arguments]
            os.execv(line[0], line)
    except InputError as error:
        print(f"hpcopt: error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    run.main(command, arguments)


def _take_ranks(arguments: list[str]) -> int:
    options = arguments[: arguments.index("--")] if "--" in arguments else arguments
    if "-n" not in options:
        return 1
    place = options.index("-n")
    text = "".join(options[place + 1 : place + 2])
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"-n needs a number of ranks from 1 up, not {text!r}.")
    del arguments[place : place + 2]
    return int(text)


def _launcher(ranks: int) -> list[str]:
    if (started := launch.launcher()) and started.size > 1:
        raise InputError(f"{started.name} has already started the ranks. Leave out -n.")
    mpirun = launch.own_mpirun()
    if mpirun is None:
        raise InputError(f"-n needs mpirun, and there is none. {launch.INSTALL_MPI}")
    version = subprocess.run([mpirun, "--version"], capture_output=True, text=True).stdout
    flags = []
    if "Open MPI" in version or "OpenRTE" in version:
        # It would refuse more ranks than cores, and bind each rank's threads to one core.
        flags = ["--oversubscribe", "--bind-to", "none"] + ["--allow-run-as-root"] * (
            os.getuid() == 0
        )
    return [mpirun, *flags, "-n", str(ranks)]
