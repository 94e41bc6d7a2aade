"""The loop that keeps a device busy.

All work comes as tasks. A task is a generator that yields a Request and gets back its Response, so
it reads like code that waits for each command:

    def copy_block(read: Request) -> Task[None]:
        response = yield read
        yield Request(write_sqe, data=response.data)

`Engine.run` keeps `depth` tasks alive, each with at most one command in flight. In every round it
submits what the tasks have yielded in batches, reaps what has ended, and resumes those tasks.
Tasks begin in order and may end in any order. All run in the caller's thread, and need no lock.
A command that gets no completion raises its TransportError at the `yield`.

A run halts when a task raises an exception, or when a signal asks for a stop. From then on no task
begins and no retry is sent, but the tasks that have begun go on to their ends.

When `run` returns or raises, nothing is in flight, so whatever must happen alone, such as a Flush,
goes between two runs. The exception is KeyboardInterrupt, which abandons the commands in flight.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from enum import Enum
from time import perf_counter, sleep
from typing import NamedTuple, TypeVar

from nvmecopy.host.device import Device
from nvmecopy.host.engine.latencies import Latencies
from nvmecopy.host.engine.queues import CommandQueue, Ending, open_queue
from nvmecopy.host.signals import Stop
from nvmecopy.transport.base import Request, Response

# The default queue depths of real devices. docs/benchmarks.md has the measurements.
DEFAULT_DEPTH = 4
IO_URING_DEPTH = 8
_LARGEST_BATCH = 16  # commands, so that the device works while the next are encoded
_POLL = 0.02  # seconds for one `reap` while a retry waits for its time
_LONG_POLL = 1.0  # seconds for one `reap` where nothing else is due

# No number is used twice, so a command that an earlier run abandoned is never taken for a new one.
_numbers = itertools.count()

# The devices that have a run in progress. A second one would reap the first one's completions.
_busy: set[Device] = set()


class Retry(NamedTuple):
    """A task's request to send a command again after a pause, while the other tasks go on."""

    request: Request
    seconds: float


class RetryCancelled(Exception):
    """Raised at the `yield` of a Retry that was not sent, because the run halted first."""


class Wait(Enum):
    """A task's request to wait until all earlier ones have ended, to use results in order.

    If an earlier task raised, the turn never comes, and the task is closed.
    """

    TURN = "turn"


T = TypeVar("T")
Task = Generator[Request | Retry | Wait, Response, T]


class Engine:
    """Runs tasks on one device, and times their commands. Retries are neither timed nor counted."""

    def __init__(
        self, device: Device, say: Callable[[str], None] = lambda _: None, stop: Stop | None = None
    ) -> None:
        self.device = device
        self.say = say
        self.stop = stop or Stop()
        self.latencies = Latencies()
        self.last_seconds = 0.0  # the latency of the command whose task has just been resumed
        self._loop: _Loop | None = None  # of the run in progress

    @property
    def halted(self) -> bool:
        """Whether a task that has several things to do should end at its next safe point."""
        return self._loop.halted if self._loop else self.stop.wanted

    def depth(self, wanted: int | None) -> int:
        """Return the queue depth that the user wants, or the default, within the transport's."""
        traits = self.device.transport.traits
        if not traits.real:
            default = 1
        elif traits.kernel_interface == "io_uring":
            default = IO_URING_DEPTH
        else:
            default = DEFAULT_DEPTH
        return min(wanted or default, traits.max_depth)

    def run(
        self,
        tasks: Iterable[Task[None]],
        depth: int,
        progress: Callable[[], None] = lambda: None,
        every: float = 0.0,
    ) -> None:
        """Run the tasks, `depth` at a time. The calling thread owns the device meanwhile.

        `progress` is called after a batch of completions, but only once in `every` seconds.
        An exception from a task, from the iterable or from `progress` halts this run, and no later
        one. When the tasks that had begun have ended, the exception of the earliest is raised.
        """
        device = self.device
        depth = self.depth(depth)
        with device.exclusive(), open_queue(device.transport, depth, self.say) as queue:
            if device in _busy:
                raise RuntimeError("A run cannot begin within another. Make its work a task.")
            try:
                _busy.add(device)
                self._loop = _Loop(self, queue, depth)
                self._loop.run(iter(tasks), progress, every)
            finally:
                self._loop = None
                _busy.discard(device)


class _Loop:
    """The state of one `Engine.run`. A task's number also names its command in flight.

    A task that is alive is in one of four places: its command is in the next batch or in flight, it
    pauses before a retry, or it waits for its turn.
    """

    def __init__(self, engine: Engine, queue: CommandQueue, depth: int) -> None:
        self._device = engine.device
        self._engine = engine
        self._stop = engine.stop
        self._latencies = engine.latencies
        self._queue = queue
        self._depth = depth
        self._tasks: dict[int, Task[None]] = {}  # those alive, oldest first
        self._batch: list[tuple[int, Request]] = []
        # Each with the time at which it was sent. A retry has none, because it is not timed.
        self._in_flight: dict[int, tuple[Request, float | None]] = {}
        self._paused: dict[int, tuple[Request, float]] = {}  # each with the time when it is due
        self._waiting: set[int] = set()
        self._errors: dict[int, Exception] = {}  # by the number of the task that raised it

    @property
    def halted(self) -> bool:
        return bool(self._errors) or self._stop.wanted

    def run(self, tasks: Iterator[Task[None]], progress: Callable[[], None], every: float) -> None:
        progress_due = 0.0
        try:
            self._begin(tasks)
            while self._tasks:
                self._submit()
                ended = self._reap()
                now = perf_counter()
                self._deliver(ended, now)
                if self._paused:
                    self._end_pauses()
                if self._waiting:
                    self._give_turns()
                if ended and now >= progress_due:
                    progress_due = now + every
                    self._report(progress)
                self._begin(tasks)
        finally:
            # Only an interrupt leaves any. The observers hear that they got no answer.
            for request, _ in self._in_flight.values():
                self._device.accept(request, None)
        if self._errors:
            raise self._errors[min(self._errors)]

    def _begin(self, tasks: Iterator[Task[None]]) -> None:
        """Begin tasks until `depth` are alive."""
        while len(self._tasks) < self._depth and not self.halted:
            number = next(_numbers)
            try:
                self._tasks[number] = next(tasks)
            except StopIteration:
                return
            except Exception as error:
                self._errors[number] = error
                return
            self._resume(number, None)
            if len(self._batch) >= _LARGEST_BATCH:
                self._submit()

    def _submit(self) -> None:
        batch = self._batch
        if not batch:
            return
        self._batch = []
        now = perf_counter()
        for number, request in batch:
            self._in_flight[number] = request, now
        self._queue.submit(batch)

    def _reap(self) -> Sequence[tuple[int, Ending]]:
        if self._in_flight:
            return self._queue.reap(_POLL if self._paused else _LONG_POLL)
        if self._paused:
            sleep(_POLL)
        return ()

    def _deliver(self, ended: Sequence[tuple[int, Ending]], now: float) -> None:
        """Tell the device's observers, and then the task, how each command ended."""
        seconds = []
        for number, ending in ended:
            if number not in self._in_flight:
                continue  # an earlier run abandoned it, or it was given up as lost
            request, sent_at = self._in_flight.pop(number)
            try:
                if isinstance(ending, Exception):
                    self._device.accept(request, None)
                else:
                    self._device.accept(request, ending)
                    if sent_at is not None:
                        self._engine.last_seconds = now - sent_at
                        seconds.append(now - sent_at)
            except Exception as error:
                self._resume(number, error)
            else:
                self._resume(number, ending)
        self._latencies.add(seconds)

    def _resume(self, number: int, ending: Ending | None) -> None:
        """Run a task as far as its next `yield`, and file what it asks for."""
        task = self._tasks[number]
        try:
            if ending is None:
                wanted = next(task)
            elif isinstance(ending, Exception):
                wanted = task.throw(ending)
            else:
                wanted = task.send(ending)
        except StopIteration:
            del self._tasks[number]
            return
        except Exception as error:
            del self._tasks[number]
            self._errors[number] = error
            return
        if isinstance(wanted, Request):
            self._batch.append((number, wanted))
        elif isinstance(wanted, Retry):
            self._paused[number] = wanted.request, perf_counter() + wanted.seconds
        elif number == self._oldest():
            self._give_turn(number)
        else:
            self._waiting.add(number)

    def _end_pauses(self) -> None:
        """Send the retries that are due, or cancel them all if the run has halted."""
        for number, (request, due) in list(self._paused.items()):
            if self.halted:
                del self._paused[number]
                self._resume(number, RetryCancelled())
            elif perf_counter() >= due:
                del self._paused[number]
                self._in_flight[number] = request, None
                self._queue.submit([(number, request)])

    def _oldest(self) -> int:
        return next(iter(self._tasks))

    def _give_turns(self) -> None:
        while self._waiting and self._oldest() in self._waiting:
            number = self._oldest()
            self._waiting.remove(number)
            self._give_turn(number)

    def _give_turn(self, number: int) -> None:
        earlier_one_raised = self._errors and min(self._errors) < number
        if earlier_one_raised:
            self._tasks.pop(number).close()
        else:
            self._resume(number, None)

    def _report(self, progress: Callable[[], None]) -> None:
        try:
            progress()
        except Exception as error:
            # Under a new number, so that the error of any task that has begun comes before it.
            self._errors[next(_numbers)] = error
