"""Failures that end in one plain message and no traceback."""


class Failure(Exception):
    exit_code = 1


class InputError(Failure, ValueError):
    """Bad usage or input. The message gives the place, the cause and, if there is one, the cure."""

    exit_code = 2


class OutputError(Failure):
    """A file could not be written. The message names it and the cause."""
