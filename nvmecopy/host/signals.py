"""Stopping a run in good order."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_POLL = 0.02  # seconds


class Stop:
    """A plain flag: threading.Event takes a lock, which a signal handler must not."""

    wanted = False

    def wait(self, seconds: float) -> bool:
        """Sleep, unless a stop is wanted first. Returns whether one is."""
        end = time.monotonic() + seconds
        while not self.wanted and (left := end - time.monotonic()) > 0:
            time.sleep(min(left, _POLL))
        return self.wanted

    @contextmanager
    def on_signals(self) -> Iterator[None]:
        """The first Ctrl-C, SIGTERM or SIGHUP asks for a stop. The second is KeyboardInterrupt."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        seen = False

        def handle(*_: object) -> None:
            nonlocal seen
            if seen:
                raise KeyboardInterrupt
            seen = self.wanted = True

        numbers = [s for s in signal.Signals if s.name in ("SIGINT", "SIGTERM", "SIGHUP")]
        # A signal that is ignored, as under nohup, or that the program handles, is left alone.
        usual = (signal.SIG_DFL, signal.default_int_handler)
        before = {n: signal.signal(n, handle) for n in numbers if signal.getsignal(n) in usual}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
