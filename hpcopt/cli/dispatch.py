"""The hpcopt command, which runs any other and can start the ranks for it."""

from __future__ import annotations

import os
import re
import sys
from pathlib import Path
from typing import NoReturn

from hpcopt.cli import run
from hpcopt.errors import InputError
from hpcopt.parallel import launch
from hpcopt.parallel.mpirun import launcher_line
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
            line = launcher_line(ranks, hosts)
            if "-" in arguments and not hosts:
                launch.pass_standard_input_around_launcher()
            os.execvp(line[0], [*line, sys.executable, "-m", f"hpcopt.{command}", *arguments])
    except InputError as error:
        print(f"hpcopt: error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    run.main(command, arguments)


def _take_launch_options(arguments: list[str]) -> tuple[int, list[str]]:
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
    if option not in (arguments[: arguments.index("--")] if "--" in arguments else arguments):
        return None
    place = arguments.index(option)
    value = "".join(arguments[place + 1 : place + 2])
    del arguments[place : place + 2]
    return value
