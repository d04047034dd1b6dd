"""Signals during a solve are noted, and acted on by all ranks at the end of the iteration."""

from __future__ import annotations

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hpcopt.optimize.stopping import StopReason

_SECOND_PRESS_AFTER = 0.5  # seconds; a terminal and a launcher may each deliver the first


class Signals:
    """This notes what a signal has asked for. Calling it returns that reason to stop, if any."""

    def __init__(self) -> None:
        self.asked: StopReason | None = None
        self._interrupted_at = 0.0

    def __call__(self) -> StopReason | None:
        return self.asked

    def listen(self, has_checkpoint: bool) -> None:
        """Let SIGUSR1 and SIGTERM ask for a checkpoint. Without one, SIGUSR1 is ignored."""
        signal.signal(signal.SIGUSR1, self._checkpoint if has_checkpoint else signal.SIG_IGN)
        if has_checkpoint:
            signal.signal(signal.SIGTERM, self._checkpoint)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGUSR1])

    @contextmanager
    def deferring_ctrl_c(self) -> Iterator[None]:
        """Let the first Ctrl-C end the solve in good order. A second one interrupts at once."""
        before = signal.signal(signal.SIGINT, self._interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, before)

    def _checkpoint(self, *_: Any) -> None:
        self.asked = self.asked or StopReason.SIGNAL

    def _interrupt(self, *_: Any) -> None:
        if self.asked is not StopReason.INTERRUPTED:
            self.asked, self._interrupted_at = StopReason.INTERRUPTED, time.monotonic()
        elif time.monotonic() - self._interrupted_at > _SECOND_PRESS_AFTER:
            raise KeyboardInterrupt
