"""The loop that keeps a device busy.

Work comes as tasks. A task is a generator that yields a Request and gets back its Response, so it
reads like code that waits for each command:

    def copy_block(read: Request) -> Task[None]:
        response = yield read
        yield Request(write_sqe, data=response.data)

`Engine.run` keeps `depth` tasks alive, each with at most one command in flight. In every round it
submits what the tasks have yielded as one batch, reaps what has ended, and resumes those tasks.
Tasks begin in order and may end in any order. All run in the caller's thread, and need no lock.
A command that gets no completion raises its TransportError at the `yield`.

A generator costs more than a small command does. So work of one command at a time can come as
`Commands` instead, which begin and end in batches. Only one that fails gets a task. A long read
needs none at all, and goes through `read_ahead.py`.

When `run` returns or raises, nothing is in flight, so whatever must happen alone, such as a Flush,
goes between two runs. The exception is KeyboardInterrupt, which abandons the commands in flight.
"""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from enum import Enum
from functools import partial
from time import perf_counter, sleep
from typing import Any, NamedTuple, Protocol, TypeVar

from nvmecopy.errors import InputError
from nvmecopy.host.device import Device
from nvmecopy.host.engine.latencies import Latencies
from nvmecopy.host.engine.queues import LONG_POLL, CommandQueue, Ending, numbers, open_queue
from nvmecopy.host.signals import Stop
from nvmecopy.transport.base import Request, Response

DEFAULT_DEPTH = 4  # on real devices; docs/benchmarks.md has the measurement
_POLL = 0.02  # seconds between looks at the stop flag while a retry waits
_BATCH = 16  # commands in one submission, so that the device works while the next are encoded


class Retry(NamedTuple):
    """A task's request to send a command again after a pause, while the other tasks go on."""

    request: Request
    seconds: float


class RetryCancelled(Exception):
    """Raised at the `yield` of a Retry that was not sent, because a stop came first."""


class Wait(Enum):
    """A task's request to wait until all earlier ones have ended, to use results in order.

    If an earlier task raised, the turn never comes, and the task is closed.
    """

    TURN = "turn"


T = TypeVar("T")
Task = Generator[Request | Retry | Wait, Response, T]


class Commands(Protocol[T]):
    """Commands that need nothing more if they succeed. T identifies one."""

    def begin(self, count: int) -> Sequence[tuple[T, Request]]:
        """Return up to `count` commands, which are then sent. At the end there are none."""

    def succeed(self, commands: list[T]) -> None:
        """Hear that these have succeeded."""

    def follow(self, command: T, request: Request) -> Task[None]:
        """Return a task for one that has not. It begins by yielding `request`, which was sent."""


Work = Iterable[Task[None]] | Commands[Any]


class Engine:
    """Runs tasks on one device, and times their commands. Retries are neither timed nor counted."""

    def __init__(
        self, device: Device, say: Callable[[str], None] = lambda _: None, stop: Stop | None = None
    ) -> None:
        self.device = device
        self.say = say
        self.stop = stop or Stop()  # once it is wanted, no task begins and no retry is sent
        self.latencies = Latencies()

    def depth(self, wanted: int | None) -> int:
        """The queue depth that the user wants, or the default, within the transport's limit."""
        transport = self.device.transport
        return min(wanted or (DEFAULT_DEPTH if transport.real else 1), transport.max_depth)

    def run(
        self,
        work: Work,
        depth: int,
        progress: Callable[[], None] = lambda: None,
        every: float = 0.0,
    ) -> None:
        """Run the tasks or commands, `depth` at a time.

        `progress` is called after a batch of completions, but only once in `every` seconds.
        An exception from a task, from `work` or from `progress` asks for a stop. When the tasks
        that had begun have ended, the exception of the earliest is raised.
        """
        depth = self.depth(depth)
        with open_queue(self.device.transport, depth, self.say) as queue:
            _Loop(self, queue, depth).run(work, progress, every)


class _Loop:
    """The state of one `Engine.run`. A task's number also names its command in flight."""

    def __init__(self, engine: Engine, queue: CommandQueue, depth: int) -> None:
        self._device = engine.device
        self._stop = engine.stop
        self._latencies = engine.latencies
        self._queue = queue
        self._depth = depth
        self._tasks: dict[int, Task[None]] = {}  # those alive, oldest first
        self._batch: list[tuple[int, Request]] = []  # yielded, and not yet submitted
        # With the time it was sent, or 0 for a retry, and its identity if it is of `Commands`.
        self._in_flight: dict[int, tuple[Request, float, Any]] = {}
        self._paused: dict[int, tuple[Request, float]] = {}  # with the time at which it is due
        self._waiting: set[int] = set()  # for their turn
        self._errors: dict[int, Exception] = {}

    def run(self, work: Work, progress: Callable[[], None], every: float) -> None:
        if isinstance(work, Iterable):
            begin = partial(self._begin_tasks, iter(work))
        else:
            self._commands, begin = work, partial(self._begin_commands)
        progress_due = 0.0
        try:
            while True:
                begin()
                if self._batch:
                    self._submit_yielded()
                elif not (self._in_flight or self._tasks):
                    break
                ended = self._reap()
                now = perf_counter()
                self._deliver(ended, now)
                if self._paused:
                    self._end_pauses()
                if self._waiting:
                    self._give_turns()
                try:
                    if now >= progress_due and ended:
                        progress_due = now + every
                        progress()
                except Exception as error:
                    self._fail(next(numbers), error)
        finally:
            for request, _, _ in self._in_flight.values():
                self._device.accept(request, None)
        if self._errors:
            raise self._errors[min(self._errors)]

    def _begin_tasks(self, tasks: Iterator[Task[None]]) -> None:
        alive = self._tasks
        stop = self._stop
        try:
            while len(alive) < self._depth and not stop.wanted and (task := next(tasks, None)):
                number = next(numbers)
                alive[number] = task
                self._resume(number, None)
        except Exception as error:
            self._fail(next(numbers), error)

    def _begin_commands(self) -> None:
        in_flight = self._in_flight
        places = self._depth - len(self._batch) - len(self._paused)
        while (room := places - len(in_flight)) > 0 and not self._stop.wanted:
            try:
                if not (begun := self._commands.begin(room if room < _BATCH else _BATCH)):
                    return
            except Exception as error:
                self._fail(next(numbers), error)
                return
            batch = []
            now = perf_counter()
            for command, request in begun:
                in_flight[number := next(numbers)] = request, now, command
                batch.append((number, request))
            self._submit(batch)

    def _submit_yielded(self) -> None:
        batch, self._batch, in_flight, now = self._batch, [], self._in_flight, perf_counter()
        for number, request in batch:
            in_flight[number] = request, now, None
        self._submit(batch)

    def _submit(self, batch: list[tuple[int, Request]]) -> None:
        try:
            self._queue.submit(batch)
        except InputError as refusal:  # the transport has started none of them
            self._deliver([(number, refusal) for number, _ in batch], perf_counter())

    def _reap(self) -> Sequence[tuple[int, Ending]]:
        if self._in_flight:
            return self._queue.reap(_POLL if self._paused else LONG_POLL)
        if self._paused:
            sleep(_POLL)
        return ()

    def _deliver(self, ended: Sequence[tuple[int, Ending]], now: float) -> None:
        device = self._device
        in_flight = self._in_flight
        seconds = []
        succeeded = []
        for number, ending in ended:
            if number not in in_flight:
                continue
            request, sent_at, command = in_flight.pop(number)
            try:
                if isinstance(ending, Exception):
                    device.accept(request, None)
                else:
                    if device.observers or request.read_length:
                        device.accept(request, ending)
                    if sent_at:
                        seconds.append(now - sent_at)
                    if command is not None and not ending.status.code:
                        succeeded.append(command)
                        continue
            except Exception as error:
                ending = error
            if command is not None:
                self._tasks[number] = self._commands.follow(command, request)
                next(self._tasks[number])
            self._resume(number, ending)
        if succeeded:
            self._commands.succeed(succeeded)
        self._latencies.add(seconds)

    def _resume(self, number: int, ending: Ending | None) -> None:
        """Run a task as far as its next `yield`, and file what it asks for."""
        task = self._tasks[number]
        try:
            if isinstance(ending, Exception):
                wanted = task.throw(ending)
            else:
                wanted = next(task) if ending is None else task.send(ending)
        except StopIteration:
            del self._tasks[number]
        except Exception as error:
            del self._tasks[number]
            self._fail(number, error)
        else:
            if isinstance(wanted, Request):
                self._batch.append((number, wanted))
            elif isinstance(wanted, Retry):
                self._paused[number] = wanted.request, perf_counter() + wanted.seconds
            elif number == next(iter(self._tasks)):
                self._give_turn(number)
            else:
                self._waiting.add(number)

    def _end_pauses(self) -> None:
        for number, (request, due) in list(self._paused.items()):
            if self._stop.wanted:
                del self._paused[number]
                self._resume(number, RetryCancelled())
            elif perf_counter() >= due:
                del self._paused[number]
                self._in_flight[number] = request, 0, None
                self._queue.submit([(number, request)])

    def _give_turns(self) -> None:
        while self._waiting and (oldest := next(iter(self._tasks))) in self._waiting:
            self._waiting.remove(oldest)
            self._give_turn(oldest)

    def _give_turn(self, number: int) -> None:
        if self._errors and min(self._errors) < number:
            self._tasks.pop(number).close()
        else:
            self._resume(number, None)

    def _fail(self, number: int, error: Exception) -> None:
        self._errors[number] = error
        self._stop.wanted = True
