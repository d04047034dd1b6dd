"""This is the hpcopt command, which runs any other and can start the ranks for it."""

from __future__ import annotations

import os
import re
import sys
from pathlib import Path
from typing import NoReturn

from hpcopt.cli import run
from hpcopt.errors import InputError
from hpcopt.parallel import launch
from hpcopt.parallel.mpirun import escaped, launcher_line
from hpcopt.version import __version__

_USAGE = f"""usage: hpcopt COMMAND [-n RANKS] [--hosts A,B] ...

Train large models on one machine or across MPI ranks.

commands:
{chr(10).join(f"  {name:11}{purpose}" for name, purpose in run.COMMANDS.items())}

-n starts that many ranks: here, or over ssh on the --hosts (default: one on each).
hpcopt COMMAND --help gives a command's options."""


def main() -> NoReturn:
    command, *arguments = sys.argv[1:] or [""]
    if command in ("-h", "--help", "--version"):
        print(f"hpcopt {__version__}" if command == "--version" else _USAGE)
        sys.exit(0)
    try:
        if command not in run.COMMANDS:
            cause = f"there is no command {command!r}" if command else "give a command"
            raise InputError(f"{cause}.\n\n{_USAGE}")
        ranks, hosts = _take_launch_options(arguments) if command != "submit" else (1, [])
        if (ranks > 1 or hosts) and not {"-h", "--help"} & set(arguments):
            _become_launcher(command, arguments, ranks, hosts)
    except InputError as error:
        print(f"hpcopt: error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    run.main(command, arguments)


def _become_launcher(command: str, arguments: list[str], ranks: int, hosts: list[str]) -> NoReturn:
    """Replace this process by an mpirun that runs the command."""
    line = [*launcher_line(ranks, hosts), sys.executable, "-m", f"hpcopt.{command}"]
    if "-" in arguments and not hosts:
        launch.pass_standard_input_around_launcher()
    if "SLURM_PTY_PORT" in os.environ:
        # mpirun goes through srun, which would wait for the CPUs of an interactive shell.
        os.environ.setdefault("SLURM_OVERLAP", "1")
    os.execvp(line[0], [*line, *map(escaped, arguments)])


def _take_launch_options(arguments: list[str]) -> tuple[int, list[str]]:
    """Remove -n and --hosts from the arguments, and return the count of ranks and the hosts."""
    ranks, listed = _take("-n", arguments), _take("--hosts", arguments)
    if listed and os.path.isfile(listed):
        listed = re.sub(r"#.*", "", Path(listed).read_text("utf-8-sig", "replace"))
    hosts = (listed or "").replace(",", " ").split()
    if listed is not None and not (hosts and all(re.fullmatch(r"\w[\w.-]*", h) for h in hosts)):
        raise InputError(
            f"--hosts needs host names with commas, or a file of them, not {listed!r}."
        )
    if ranks is not None and not (ranks.isdecimal() and int(ranks) >= 1):
        raise InputError(f"-n needs a number of ranks from 1 up, not {ranks!r}.")
    return int(ranks or len(hosts) or 1), hosts


def _take(option: str, arguments: list[str]) -> str | None:
    """Remove an option from the arguments, and return its value if it was there."""
    end = arguments.index("--") if "--" in arguments else len(arguments)
    for place, word in enumerate(arguments[:end]):
        if word == option:
            del arguments[place]
            return arguments.pop(place) if place < len(arguments) else ""
        if word.startswith(f"{option}="):
            return arguments.pop(place).partition("=")[2]
    return None
