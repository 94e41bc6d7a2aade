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
    numbers = [number for number in _STOPPING if signal.getsignal(number) in usual]
    return handling(handler, *numbers)


class Stop:
    """Whether a signal has asked the work to stop. Nothing else sets it, and nothing clears it.

    It is a plain flag, because a signal handler must not take an Event's lock.
    """

    def __init__(self) -> None:
        self._wanted = False

    @property
    def wanted(self) -> bool:
        return self._wanted

    def wait(self, seconds: float) -> bool:
        """Sleep, unless a stop is wanted first. Returns whether one is."""
        end = time.monotonic() + seconds
        while not self._wanted and (left := end - time.monotonic()) > 0:
            time.sleep(min(left, _POLL))
        return self._wanted

    def on_signals(self) -> AbstractContextManager[None]:
        """Within a block, have Ctrl-C, SIGTERM and SIGHUP call `request`."""
        return on_stop_signals(lambda *_: self.request())

    def request(self) -> None:
        """Act on a signal. The first asks for a stop, and the second is a KeyboardInterrupt."""
        if self._wanted:
            raise KeyboardInterrupt
        self._wanted = True
