"""Commands that only read, and whose data is used in order.

As a task, each would be suspended for its command and again for its turn, which costs more than a
fast target takes for 128 KiB. Here the next commands are also sent before the last results are
used, so the device works meanwhile. They go even if one of those results is a failure, which is why
this is only for commands that change nothing.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from time import perf_counter
from typing import Generic, TypeVar

from nvmecopy.errors import NvmeCopyError
from nvmecopy.host.device import Device
from nvmecopy.host.engine.loop import _LONG_POLL as LONG_POLL
from nvmecopy.host.engine.loop import _numbers as numbers
from nvmecopy.host.engine.queues import CommandQueue, Ending
from nvmecopy.transport.base import Request, Response

T = TypeVar("T")


class ReadAhead(Generic[T]):
    """Keeps `depth` commands in flight. T identifies one to the caller."""

    def __init__(self, device: Device, queue: CommandQueue, depth: int) -> None:
        self.command_count = 0  # those that were sent
        self.seconds = 0.0  # during which a command was in flight
        self._device = device
        self._queue = queue
        self._depth = depth
        self._in_flight: dict[int, Request] = {}
        self._ended: dict[int, Ending] = {}  # and not yet used
        self._busy_since = 0.0

    def run(
        self, commands: Iterator[tuple[T, Request]], use: Callable[[T, Response], None]
    ) -> None:
        """Send the commands, and give each response to `use` in their order, whatever its status.

        A command that gets no completion raises its error when its turn comes. After any error,
        those in flight are waited for, and not used. KeyboardInterrupt abandons them.
        """
        try:
            self._pump(commands, use)
        except Exception:
            while self._in_flight:
                self._note(self._queue.reap(LONG_POLL))
            raise
        finally:
            for request in self._in_flight.values():
                self._device.accept(request, None)

    def _pump(
        self, commands: Iterator[tuple[T, Request]], use: Callable[[T, Response], None]
    ) -> None:
        depth = self._depth
        in_flight = self._in_flight
        ended = self._ended
        unused: deque[tuple[int, T]] = deque()  # sent, oldest first
        most_unused = 2 * depth if depth > 1 else 1  # depth 1 is strictly one after the other
        while True:
            batch = []
            room = min(depth - len(in_flight), most_unused - len(unused))
            for command, request in islice(commands, room):
                batch.append((number := next(numbers), request))
                unused.append((number, command))
            if batch:
                self._submit(batch)
            elif not unused:
                return
            while unused and unused[0][0] in ended:
                number, command = unused.popleft()
                if isinstance(ending := ended.pop(number), Exception):
                    raise ending
                use(command, ending)
            if in_flight:
                self._note(self._queue.reap(LONG_POLL))

    def _submit(self, batch: list[tuple[int, Request]]) -> None:
        if not self._in_flight:
            self._busy_since = perf_counter()
        self._in_flight.update(batch)
        self.command_count += len(batch)
        try:
            self._queue.submit(batch)
        except Exception as refusal:  # so that nobody waits for commands that never began
            self._note([(number, refusal) for number, _ in batch])

    def _note(self, reaped: Sequence[tuple[int, Ending]]) -> None:
        now = perf_counter()
        self.seconds += now - self._busy_since
        self._busy_since = now
        for number, ending in reaped:
            if request := self._in_flight.pop(number, None):
                self._ended[number] = ending
                if isinstance(ending, NvmeCopyError) and not ending.lost:
                    self.command_count -= 1
                try:
                    self._device.accept(request, None if isinstance(ending, Exception) else ending)
                except Exception as error:
                    self._ended[number] = error
