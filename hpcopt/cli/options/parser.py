"""Every command uses this option parser, and these types for its options' values."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NoReturn, TypeVar

from hpcopt.errors import InputError
from hpcopt.parallel.launch import speaks_for_the_job

N = TypeVar("N", int, float)


class Parser(argparse.ArgumentParser):
    """The parser raises `InputError` for bad usage, and prints its help once for a whole job.

    Options cannot be abbreviated. A command may set `rewrite` to change the words before parsing.
    """

    def __init__(self, name: str, description: str | None) -> None:
        super().__init__(
            name,
            description=description,
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        self._negative_number_matcher = re.compile(r"-\.?\d")  # argparse's own misses -1e-3.
        self.rewrite: Callable[[Sequence[str]], list[str]] = list

    def read(self, arguments: Sequence[str]) -> argparse.Namespace:
        """Parse a command line, in which options may come before or after the file names."""
        return self.parse_intermixed_args(self.rewrite(arguments))

    @staticmethod
    def of(name: str, command: ModuleType) -> Parser:
        """Build a command's parser. Its module's docstring becomes the help's description."""
        parser = Parser(name, command.__doc__)
        command.add_options(parser)
        if hasattr(command, "WRAPS_A_COMMAND"):
            parser.set_defaults(threads=1, quiet=False)
        else:
            parser.add_common_options()
        return parser

    def add_common_options(self) -> None:
        """Add --threads and --quiet."""
        group = self.add_argument_group("running")
        group.add_argument(
            "--threads",
            type=at_least_one,
            metavar="N",
            help="threads in each rank (default: the host's cores, shared among its ranks)",
        )
        group.add_argument("-q", "--quiet", action="store_true", help="print no progress")

    def put_first(self, *names: str) -> None:
        """Move these options into a group of their own, at the head of the help."""
        first = self.add_argument_group("most used")
        self._action_groups.insert(1, self._action_groups.pop())
        for name in names:
            action = self._option_string_actions[name]
            (home,) = [group for group in self._action_groups if action in group._group_actions]
            home._group_actions.remove(action)
            first._group_actions.append(action)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")

    def print_help(self, file: Any = None) -> None:
        if speaks_for_the_job():
            super().print_help(file)


def _number(kind: type[N], allowed: Callable[[N], bool], wanted: str) -> Callable[[str], N]:
    """Return an option type that takes a finite, `allowed` number, which `wanted` describes."""

    def parse(text: str) -> N:
        try:
            value = kind(text)
            if math.isfinite(value) and allowed(value):
                return value
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")

    return parse


positive = _number(float, lambda x: x > 0, "a number above 0")
not_negative = _number(float, lambda x: x >= 0, "a number from 0 up")
fraction = _number(float, lambda x: 0 < x < 1, "a number between 0 and 1")
finite = _number(float, lambda x: True, "a number")
share = _number(float, lambda x: 0 <= x <= 1, "a number from 0 to 1")
count = _number(int, lambda x: x >= 0, "a whole number from 0 up")
at_least_one = _number(int, lambda x: x >= 1, "a whole number from 1 up")
at_least_two = _number(int, lambda x: x >= 2, "a whole number from 2 up")
