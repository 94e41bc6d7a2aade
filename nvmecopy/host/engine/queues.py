"""`submit` and `reap` for every transport, also for those that have only `execute`.

These queues never raise. Whatever a transport raises becomes the ending of the commands that it
concerns, so that the work in hand can still say which blocks are in doubt.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from queue import Empty, SimpleQueue
from typing import Protocol

from nvmecopy.errors import TransportError
from nvmecopy.host.device import transport_failure
from nvmecopy.transport.base import Request, Response, Transport

Ending = Response | Exception  # a command's completion, or the reason why it has none


class CommandQueue(Protocol):
    """What the loop needs of a transport. `Transport` describes both methods."""

    def submit(self, batch: Sequence[tuple[int, Request]]) -> None: ...

    def reap(self, seconds: float) -> Sequence[tuple[int, Ending]]: ...


@contextmanager
def open_queue(
    transport: Transport, depth: int, say: Callable[[str], None]
) -> Iterator[CommandQueue]:
    """Yield the fastest way to keep `depth` commands in flight on this transport."""
    # For one command at a time, a single ioctl costs less than io_uring's two system calls.
    ioctl_is_faster = depth == 1 and transport.traits.kernel_node
    if transport.traits.can_submit and not ioctl_is_faster:
        yield _BatchQueue(transport)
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
    except Exception as error:
        return transport_failure(transport, error)


class _BatchQueue:
    """Uses the transport's own `submit` and `reap`."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._outstanding: set[int] = set()
        self._not_submitted: list[tuple[int, Ending]] = []  # for the next `reap` to report

    def submit(self, batch: Sequence[tuple[int, Request]]) -> None:
        numbers = [number for number, _ in batch]
        try:
            self._transport.submit(batch)
        except Exception as error:
            failure = transport_failure(self._transport, error)
            self._not_submitted += [(number, failure) for number in numbers]
        else:
            self._outstanding.update(numbers)

    def reap(self, seconds: float) -> Sequence[tuple[int, Ending]]:
        if self._not_submitted:
            ended = self._not_submitted
            self._not_submitted = []
            return ended
        try:
            outcomes = self._transport.reap(seconds)
        except Exception as error:
            return self._lose_all(error)
        self._outstanding.difference_update([number for number, _ in outcomes])
        return outcomes

    def _lose_all(self, error: Exception) -> list[tuple[int, Ending]]:
        """End every outstanding command. Whatever `error` says, each of them was sent."""
        failure = TransportError(str(transport_failure(self._transport, error)))
        failure.__cause__ = error
        lost = sorted(self._outstanding)
        self._outstanding.clear()
        return [(number, failure) for number in lost]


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
        """Have the threads end. They send no command that they have not begun."""
        self._closed = True
        self._submitted.put(None)

    def _work(self) -> None:
        while True:
            command = self._submitted.get()
            if command is None or self._closed:
                break
            number, request = command
            self._ended.put((number, _execute(self._transport, request)))
        self._submitted.put(None)  # wakes the next thread, which then ends too
