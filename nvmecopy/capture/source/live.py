"""Input that is still being written, as from `tail -f` or `tcpdump -U`.

The readers keep things back, in case more belongs to them: a line may have wrapped, a dump may go
on, and a command waits for its completion. In a file, the end releases them. In live input, ticks
do. Their clock runs only while the decoder waits for input, so a file that is piped in at full
speed sees none, however long it takes, and gives the same records as the file itself.
"""

from __future__ import annotations

import os
import select
import stat
from collections.abc import Callable, Iterator
from time import monotonic
from typing import IO, NamedTuple

TICK = 0.25  # seconds
_LONGEST_UNSHOWN = 0.75  # seconds, in input that comes so fast that there is never a wait


class Tick(NamedTuple):
    """A sign that the decoder has waited for input for another `TICK`."""

    quiet: bool  # nothing at all has come since the tick before


class Watch:
    """Waits for live input. `catch_up` is called whenever the records so far should be shown."""

    def __init__(self, descriptor: int, catch_up: Callable[[], None]) -> None:
        self._descriptor = descriptor
        self._catch_up = catch_up
        self._waited = 0.0  # since the last tick
        self._caught_up = monotonic()

    @classmethod
    def of(cls, stream: IO[bytes], catch_up: Callable[[], None]) -> Watch | None:
        """Return a watch on the stream, unless it is an ordinary file or cannot be watched."""
        try:
            descriptor = stream.fileno()
            status = os.fstat(descriptor)
            select.select([descriptor], [], [], 0)  # Windows can do this only for sockets
        except (OSError, ValueError):
            return None
        # The kernel's trace_pipe is a regular file too, but has no size.
        if stat.S_ISREG(status.st_mode) and status.st_size:
            return None
        return cls(descriptor, catch_up)

    def comes_within(self, seconds: float) -> bool:
        """Wait for more input, or its end, and return whether it came in time."""
        return bool(select.select([self._descriptor], [], [], max(seconds, 0))[0])

    def wait(self, first: float = TICK) -> Iterator[Tick]:
        """Yield ticks until there is more to read, the first after `first` seconds of waiting."""
        if monotonic() - self._caught_up > _LONGEST_UNSHOWN:
            self._show()
        started = monotonic()
        if self.comes_within(first - self._waited):
            self._waited += monotonic() - started
            return
        self._waited = 0.0
        yield Tick(quiet=False)
        self._show()
        while not self.comes_within(TICK):
            yield Tick(quiet=True)
            self._show()

    def _show(self) -> None:
        self._catch_up()
        self._caught_up = monotonic()
