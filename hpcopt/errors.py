"""These failures end a command with one plain message and no traceback."""


class Failure(Exception):
    """A failure is an error meant for the user. The command exits with its `exit_code`."""

    exit_code = 1


class InputError(Failure, ValueError):
    """The usage or the input is bad. The message gives the place, the cause and any cure."""

    exit_code = 2


class OutputError(Failure):
    """A file could not be written. The message names it and the cause."""
