"""Holding Ctrl-C back, so that it cannot strike while a queue is half updated."""

from __future__ import annotations

# The `signal` module's wrappers of these turn each result into an enum, which takes ten times as
# long as the call, and this runs for every batch of commands.
from _signal import SIGINT, default_int_handler, getsignal, signal  # type: ignore[import-not-found]


class HeldInterrupt:
    """A `with` block in which Ctrl-C raises KeyboardInterrupt only in `deliver` or at its end.

    A handler that the program has installed is left alone.
    """

    _holding = _seen = False

    def __enter__(self) -> HeldInterrupt:
        if getsignal(SIGINT) is default_int_handler:
            try:
                signal(SIGINT, self._hold)
                self._holding = True
            except ValueError:
                pass  # this is not the main thread, which alone is interrupted
        return self

    def _hold(self, *_: object) -> None:
        self._seen = True

    def deliver(self) -> None:
        if self._seen:
            self._seen = False
            raise KeyboardInterrupt

    def __exit__(self, *_: object) -> None:
        if self._holding:
            signal(SIGINT, default_int_handler)
            self.deliver()
