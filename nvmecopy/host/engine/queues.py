"""`submit` and `reap` for every transport, also for those that have only `execute`."""

from __future__ import annotations

import itertools
import threading
from _queue import Empty, SimpleQueue  # `queue` has the same, and is slower to load
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

from nvmecopy.errors import NvmeCopyError, TransportError
from nvmecopy.transport.base import Request, Response, Transport

Ending = Response | Exception  # a command's completion, or the reason why it has none
LONG_POLL = 1.0  # seconds for one `reap`, where nothing else is due

# No number is used twice, so a command that an earlier run abandoned is never taken for a new one.
numbers = itertools.count()


class CommandQueue(Protocol):
    """What the loop needs of a transport. `Transport` describes both methods."""

    def submit(self, batch: Sequence[tuple[int, Request]]) -> None: ...

    def reap(self, seconds: float) -> Sequence[tuple[int, Ending]]: ...


@contextmanager
def open_queue(
    transport: Transport, depth: int, say: Callable[[str], None]
) -> Iterator[CommandQueue]:
    """The fastest way to keep `depth` commands in flight on this transport."""
    if transport.can_submit:
        yield transport
        return
    if depth > 1:
        threads = _ThreadedQueue(transport)
        try:
            if threads.start(depth):
                yield threads
                return
        finally:
            threads.close()
        say(f"This system cannot start {depth} threads, so commands go one at a time.")
    yield _SerialQueue(transport)


def _execute(transport: Transport, request: Request) -> Ending:
    try:
        return transport.execute(request)
    except NvmeCopyError as error:
        return error
    except Exception as error:
        # A plug-in's bug, or a lack of memory, must not cost the account of what was written.
        failure = TransportError(f"{transport.name}: the transport failed with {error!r}.")
        failure.__cause__ = error
        return failure


class _SerialQueue:
    """Executes each command as it is submitted, in the caller's thread."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._ended: list[tuple[int, Ending]] = []

    def submit(self, batch: Sequence[tuple[int, Request]]) -> None:
        for number, request in batch:
            self._ended.append((number, _execute(self._transport, request)))

    def reap(self, seconds: float) -> list[tuple[int, Ending]]:
        ended = self._ended
        self._ended = []
        return ended


class _ThreadedQueue:
    """Gives each command in flight a thread, which waits in `execute`."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._submitted: SimpleQueue[tuple[int, Request] | None] = SimpleQueue()
        self._ended: SimpleQueue[tuple[int, Ending]] = SimpleQueue()
        self._closed = False

    def start(self, count: int) -> bool:
        """Start the threads before any command is sent. Returns whether they all started."""
        try:
            for _ in range(count):
                # A daemon, so that a second Ctrl-C need not wait for a device that hangs.
                threading.Thread(target=self._work, daemon=True).start()
        except (RuntimeError, MemoryError):
            return False
        return True

    def submit(self, batch: Sequence[tuple[int, Request]]) -> None:
        for command in batch:
            self._submitted.put(command)

    def reap(self, seconds: float) -> list[tuple[int, Ending]]:
        try:
            ended = [self._ended.get(timeout=seconds)]
        except Empty:
            return []
        while not self._ended.empty():
            ended.append(self._ended.get())
        return ended

    def close(self) -> None:
        self._closed = True
        self._submitted.put(None)

    def _work(self) -> None:
        while (command := self._submitted.get()) and not self._closed:
            number, request = command
            self._ended.put((number, _execute(self._transport, request)))
        self._submitted.put(None)  # wakes the next thread, which then ends too
