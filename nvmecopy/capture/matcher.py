"""Matches completions to commands, and hands exchanges on in the order of their commands."""

from __future__ import annotations

import copy
from collections import deque
from collections.abc import Hashable, Iterator

from nvmecopy.capture.exchange import Bits, Exchange
from nvmecopy.capture.source.live import TICK
from nvmecopy.protocol.opcodes import Admin

# These two bound the memory. A command that is overtaken by a window of others comes out when it
# completes, and beyond the limit of open commands the oldest comes out without its completion.
_WINDOW = 1024
_MAX_OPEN = 8192
_EVENT_REQUEST = int(Admin.ASYNCHRONOUS_EVENT_REQUEST)
# In live input, time does the same. After so many ticks, an open command holds up no other:
_TICKS_IN_LINE = 2
# And after so many it is shown as it is. It stays open, and is shown again if it completes.
_TICKS_UNSHOWN = 8


class Matcher:
    """The exchanges that readers have made and that are not yet handed on."""

    def __init__(self) -> None:
        self._queue: deque[Exchange] = deque()
        self._open: dict[Hashable, Exchange] = {}
        self.get = self._open.get  # the open command with a key, if any
        self._overtaken: set[Exchange] = set()
        self.has_ready = False  # whether anything can have become ready since `ready` was asked
        self.count = 0  # of what it has been given
        self.held: Exchange | None = None  # kept back, because a dump of its data may follow
        self.latest: Exchange | None = None  # the last that was added, or completed by `complete`

    def add(self, exchange: Exchange) -> None:
        """Queue an exchange that waits for no completion."""
        self.latest = exchange
        self.count += 1
        self._queue.append(exchange)
        self.has_ready = self.has_ready or not exchange.open or len(self._queue) > _WINDOW

    def submit(self, key: Hashable, exchange: Exchange) -> None:
        """Queue a command that awaits its completion. An open one with its key never gets one."""
        if key in self._open:
            self.close(key)
        elif len(self._open) >= _MAX_OPEN:
            self.close(next(iter(self._open)))
        exchange.open = True
        self._open[key] = exchange
        self.count += 1
        self._queue.append(exchange)
        if len(self._queue) > _WINDOW:
            self.has_ready = True

    def close(self, key: Hashable) -> Exchange | None:
        """Return the open command, for the caller to complete before it next asks what is ready."""
        exchange = self._open.pop(key, None)
        if exchange is not None:
            exchange.open = False
            self.has_ready = True
            if exchange in self._overtaken:
                self._overtaken.remove(exchange)
                self.add(exchange)
        return exchange

    def complete(self, key: Hashable, alone: Exchange) -> Exchange:
        """Give the completion in `alone` to its command, or else keep it by itself."""
        exchange = self.close(key)
        if exchange is None:
            self.add(alone)
            return alone
        self.count += 1
        exchange.cqe = alone.cqe
        self.latest = exchange
        return exchange

    def tick(self) -> None:
        """Let a tick of live input pass for the commands that are open."""
        self.has_ready = True
        for key, exchange in list(self._open.items()):
            exchange.waited += 1
            has_ended = exchange.cqe.known or exchange.failure  # it only awaits more detail
            if has_ended and exchange.waited >= _TICKS_IN_LINE:
                self.close(key)
            elif exchange.waited == _TICKS_UNSHOWN:
                self._queue.append(_so_far(exchange))

    def ready(self) -> Iterator[Exchange]:
        """Yield the exchanges at the head of the queue that wait for nothing more."""
        queue = self._queue
        self.has_ready = False
        while queue:
            exchange = queue[0]
            waits = exchange.open or exchange is self.held
            if waits and len(queue) <= _WINDOW and not _lets_others_pass(exchange):
                return
            queue.popleft()
            if exchange.open:
                self._overtaken.add(exchange)
            elif exchange.waited < _TICKS_UNSHOWN or exchange.cqe.known:
                yield exchange  # otherwise it has been shown, and nothing has come of it since

    def drain(self) -> Iterator[Exchange]:
        """Yield everything that is left, at the end of the capture."""
        self.held = None
        for key in list(self._open):
            self.close(key)
        return self.ready()


def _lets_others_pass(exchange: Exchange) -> bool:
    # An event request is meant to stay open, so nothing waits behind it.
    lasting = exchange.admin and exchange.sqe.value & 0xFF == _EVENT_REQUEST
    return bool(lasting) or exchange.waited >= _TICKS_IN_LINE


def _so_far(exchange: Exchange) -> Exchange:
    """Return a copy of an open command, to be shown while the command itself waits on."""
    shown = copy.copy(exchange)
    shown.cqe = Bits()
    shown.open = False
    shown.waited = 0
    shown.awaited = "no completion yet"
    shown.note(
        f"No completion came within {_TICKS_UNSHOWN * TICK:g} seconds. If one does, the command "
        "is shown again."
    )
    return shown
