"""Holding Ctrl-C back, so that it cannot strike while a queue is half updated."""

from __future__ import annotations

import threading

# The `signal` module's wrappers of these turn each result into an enum, which takes ten times as
# long as the call, and this runs for every batch of commands.
from _signal import SIGINT, default_int_handler, getsignal, signal  # type: ignore[import-not-found]


class _ThisThread(threading.local):
    """A handler runs in the main thread, so another thread's block holds nothing back."""

    holder: HeldInterrupt | None = None


_this_thread = _ThisThread()


def interrupt_unless_held(*_: object) -> None:
    """A handler that acts like Python's own for Ctrl-C, but waits for a `HeldInterrupt`.

    Long work installs it once, which spares each block the system calls that swap handlers.
    """
    if _this_thread.holder is None:
        raise KeyboardInterrupt
    _this_thread.holder.hold()


class HeldInterrupt:
    """A `with` block in which Ctrl-C raises KeyboardInterrupt only in `deliver` or at its end.

    A handler that the program has installed is left alone.
    """

    _swapped = False  # whether this block replaced the handler
    _seen = False  # whether a Ctrl-C is waiting

    def __enter__(self) -> HeldInterrupt:
        handler = getsignal(SIGINT)
        if handler is interrupt_unless_held:
            _this_thread.holder = _this_thread.holder or self
        elif handler is default_int_handler:
            try:
                signal(SIGINT, self.hold)
                self._swapped = True
            except ValueError:
                pass  # this is not the main thread, which alone is interrupted
        return self

    def hold(self, *_: object) -> None:
        self._seen = True

    def deliver(self) -> None:
        if self._seen:
            self._seen = False
            raise KeyboardInterrupt

    def __exit__(self, *_: object) -> None:
        if self._swapped:
            signal(SIGINT, default_int_handler)
        elif _this_thread.holder is self:
            _this_thread.holder = None
        if self._seen:
            self.deliver()
