"""SIGINT and SIGTERM, put off until the ranks can stop together."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType


@dataclass
class Signals:
    received: int = 0  # the number of the first signal on this rank
    at: float = 0.0

    def note(self, number: int, _: FrameType | None) -> None:
        if not self.received:
            self.received, self.at = number, time.monotonic()
        # A launcher may pass on a signal that reached this rank directly too. Only a later Ctrl-C is impatience.
        elif number == signal.SIGINT and time.monotonic() > self.at + 1:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)


@contextmanager
def catching_signals(deferred: bool) -> Iterator[Signals]:
    """Unless `deferred`, a signal ends the process at once, with no traceback."""
    signals = Signals()
    handler = signals.note if deferred else signal.SIG_DFL
    before = {number: signal.signal(number, handler) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield signals
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)
