"""This module ends a job that has failed, on all ranks and with one message."""

from __future__ import annotations

import sys
import time
from typing import Any

_WAIT_SECONDS = 2.0


class Ending:
    """An ending lets the ranks agree on who reports a failure.

    It has a communicator of its own, since the other ranks may be deep in any collective.
    """

    def __init__(self, world: Any) -> None:
        self.channel: Any = None if world is None else world.Dup()

    def fail(self, message: str, code: int) -> int:
        """Print the message once, and return the code. If only some ranks fail, abort the job."""
        channel = self.channel
        if channel is None:
            _say(message)
            return code
        everyone = channel.Ibarrier()
        deadline = time.monotonic() + _WAIT_SECONDS
        while not everyone.Test():
            if time.monotonic() > deadline:
                self._abort(message, code)
            time.sleep(0.005)
        if channel.rank == 0:
            _say(message)
        channel.Barrier()  # A launcher may kill the rest as soon as one rank exits.
        return code

    def _abort(self, message: str, code: int) -> None:
        channel = self.channel
        notices = [channel.isend(None, peer) for peer in range(channel.rank + 1, channel.size)]
        time.sleep(0.3)
        if channel.iprobe() or channel.iprobe():  # A lower rank has failed too, and speaks for us.
            time.sleep(2 * _WAIT_SECONDS)
        _say(f"{message} (on rank {channel.rank} of {channel.size})")
        time.sleep(0.1)  # Let the launcher pass the message on.
        del notices
        channel.Abort(code)


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
