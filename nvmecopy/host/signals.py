"""Signals: swapping their handlers, and stopping work in good order."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

_POLL = 0.02  # seconds
_STOPPING = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP")]


@contextmanager
def handling(handler: Callable[..., object], *numbers: int) -> Iterator[None]:
    """Give these signals to `handler` within the block. Only the main thread can, or needs to."""
    if threading.current_thread() is not threading.main_thread():
        numbers = ()
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


def on_stop_signals(handler: Callable[..., object]) -> AbstractContextManager[None]:
    """Give Ctrl-C, SIGTERM and SIGHUP to `handler` within a block.

    A signal that is ignored, as under nohup, or that the program handles itself, is left alone.
    """
    usual = (signal.SIG_DFL, signal.default_int_handler)
    return handling(handler, *(n for n in _STOPPING if signal.getsignal(n) in usual))


class Stop:
    """A request to stop, as a plain flag: a signal handler must not take an Event's lock."""

    wanted = False
    signalled = False  # whether a signal asked, and not only a failure

    def wait(self, seconds: float) -> bool:
        """Sleep, unless a stop is wanted first. Returns whether one is."""
        end = time.monotonic() + seconds
        while not self.wanted and (left := end - time.monotonic()) > 0:
            time.sleep(min(left, _POLL))
        return self.wanted

    def on_signals(self) -> AbstractContextManager[None]:
        """The first Ctrl-C, SIGTERM or SIGHUP asks for a stop. The second is KeyboardInterrupt."""

        def handle(*_: object) -> None:
            if self.signalled:
                raise KeyboardInterrupt
            self.signalled = self.wanted = True

        return on_stop_signals(handle)
