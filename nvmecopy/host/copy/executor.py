"""Copying one plan: its commands go to the engine as tasks, and their outcomes into a ledger.

Each planned command, or step, is one task. It sends a Copy, or on the host path Reads and a Write.
`Executor.tasks` offers these as they are, so that any other work can share an engine with them.

`Executor.run` sends them in stretches. Between two stretches nothing is in flight, which is when a
step goes alone for the spot check, and when a checkpoint is taken. A Flush there covers all that
has completed, and no command that is still to fail can be the sign of a cache lost before it.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

from nvmecopy.errors import DeviceError, InputError, NvmeCopyError, TransportError
from nvmecopy.host.blocks.io import blocks_from, request_for
from nvmecopy.host.copy import failures
from nvmecopy.host.copy.checkpoints import Checkpointer
from nvmecopy.host.copy.host_path import Chunk, PiError, assemble, chunks
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.prepare import check_host_can
from nvmecopy.host.copy.result import (
    INTERRUPTED,
    Failure,
    FailureKind,
    Position,
    may_have_lost_cache,
)
from nvmecopy.host.copy.spot_checker import SpotChecker
from nvmecopy.host.device import Device
from nvmecopy.host.engine.loop import Engine, Retry, RetryCancelled, Task
from nvmecopy.host.progress import Ledger
from nvmecopy.host.sharing.watch import NamespaceWatch
from nvmecopy.plan.plan import Plan, PlannedCopy, Via
from nvmecopy.protocol import copy_completion
from nvmecopy.protocol.commands.io import BlockCommand
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.protocol.status import Code, Status
from nvmecopy.transport.base import Request, Response

_NOTICE_SECONDS = 0.005  # the longest that a notice of changed namespaces goes unseen
RETRIES = 3
_FIRST_PAUSE = 0.01  # seconds; it doubles with each retry
_LONGEST_PAUSE = 10.0


class Outcome(NamedTuple):
    """How the copy of one plan ended: done, failed, or wrong from a given block."""

    failure: Failure | None = None
    # After a false success, the first block in doubt. It may belong to an earlier copy of the run.
    wrong_from: Position | None = None


class StepFailed(NvmeCopyError):
    """Raised by the task of a step that failed, so that the engine begins no other."""

    def __init__(self, failure: Failure) -> None:
        super().__init__(failure.message)
        self.failure = failure


@dataclass(slots=True)
class _StepResult:
    """The state in which one step left its blocks."""

    done: int  # the step's first blocks
    uncertain: int = 0  # those after them; the rest are untouched
    failure: Failure | None = None


class Executor:
    """Takes one plan from where its ledger stands to its end.

    `index` is the plan's place among the copies of a run. `spot` and `checkpointer` serve only
    `run`, and count positions by that index. On the host path, `save` takes the place of the
    Writes, and `restore` that of the Reads.
    """

    def __init__(
        self,
        engine: Engine,
        plan: Plan,
        options: CopyOptions | None = None,
        *,
        ledger: Ledger | None = None,
        index: int = 0,
        spot: SpotChecker | None = None,
        checkpointer: Checkpointer | None = None,
        watch: NamespaceWatch | None = None,
        save: Callable[[int, Blocks], None] | None = None,  # hears an SLBA and its blocks
        restore: Callable[[int, int], Blocks] | None = None,  # is asked for an SLBA and a count
    ) -> None:
        self.ledger = ledger or Ledger(Extent(plan.sdlba, plan.blocks))
        self._engine = engine
        self._device = engine.device
        self._plan = plan
        self._options = options or CopyOptions()
        self._index = index
        # The spot check is for Copy commands. The host path makes its own checks.
        self._spot = spot if plan.via == Via.OFFLOAD else None
        self._checkpointer = checkpointer
        self._watch = watch or NamespaceWatch(engine.device)
        self._save = save
        self._restore = restore
        self._failures: dict[int, Failure] = {}  # by the offset of their steps
        self._reset_status: Status | None = None  # the last that was not retried, as it may be one
        self._restarts = 0  # since the last checkpoint
        self._recoveries = 0  # the Copy commands that did not succeed at the first try
        self._checkpoint_interval = checkpointer.interval if checkpointer else math.inf
        self._checkpoint_at = time.monotonic() + self._checkpoint_interval
        self._checkpoint_due = False
        self._watch_due = False
        self._held: PlannedCopy | None = None  # the step that ended a stretch, for the spot check

    def run(self, progress: Callable[[], None] = lambda: None, every: float = 0.0) -> Outcome:
        """Copy the plan, and return once nothing is in flight.

        `progress` is called as steps end, but only once in `every` seconds.
        """
        self._send_stretches(progress, every)
        while self._failures and self._wait_to_restart():
            self._watch.check()  # a reset or a failover may have come with other changes
            self._go_back_to_durable()
            self._send_stretches(progress, every)
        failure = self.failure
        if self._spot and failure and failure.kind == FailureKind.MISMATCH:
            here = Position(self._index, self.ledger.contiguous_done)
            return Outcome(failure, wrong_from=self._spot.fail(at=here))
        return Outcome(failure)

    def tasks(self) -> Iterator[Task[None]]:
        """Return the task of each step that is left. One that fails raises StepFailed."""
        return map(self.task, self._plan.steps(self.ledger.done))

    def task(self, step: PlannedCopy) -> Task[None]:
        """Carry out the next step, and enter its outcome in the ledger."""
        offset = self.ledger.begin(step.blocks)
        if self._plan.via == Via.HOST:
            result = yield from self._read_and_write(step, 0)
        else:
            result = yield from self._copy(step)
        self.ledger.end(offset, result.done, result.uncertain)
        if result.failure:
            self._failures[offset] = result.failure
            raise StepFailed(result.failure)

    @property
    def failure(self) -> Failure | None:
        """Why the plan is not done: the gravest failure, and among equals the lowest block's."""
        if self._failures:
            in_order = [failure for _, failure in sorted(self._failures.items())]
            return max(in_order, key=_gravity)
        return INTERRUPTED if self.ledger.done < self._plan.blocks else None

    @property
    def _must_stop(self) -> bool:
        return self._engine.stop.wanted or bool(self._failures)

    # Sending the steps in stretches.

    def _send_stretches(self, progress: Callable[[], None], every: float) -> None:
        steps = self._plan.steps(self.ledger.done)
        if self._spot:
            self._spot.begin(self._index, self._plan)

        def send(stretch: Iterable[PlannedCopy], depth: int) -> None:
            self._send(stretch, depth, progress, every)

        while self.ledger.done < self._plan.blocks and not self._must_stop:
            stretch = self._stretch(steps)
            # An empty stretch is not sent, since that could start threads for nothing.
            if first := next(stretch, None):
                send(chain([first], stretch), self._depth)
            if self._watch.due and not self._must_stop:
                self._watch.check()
            if self._spot and self._held and not self._must_stop:
                self._send_checked(self._spot, self._held, send)
            if self._checkpoint_due and not self._must_stop:
                self._checkpoint()

    @cached_property
    def _depth(self) -> int:
        if self._plan.zoned:
            return 1  # each command must find the write pointer where the last one left it
        return min(self._engine.depth(self._options.queue_depth), self._plan.command_count)

    def _stretch(self, steps: Iterator[PlannedCopy]) -> Iterator[PlannedCopy]:
        """Yield steps until a checkpoint, a spot check or a look at the namespaces is due."""
        self._checkpoint_due = False
        self._watch_due = False
        self._held = None
        for step in steps:
            if self._spot and self._spot.is_due(step):
                self._held = step
                return
            yield step
            if self._checkpoint_due or self._watch_due:
                return

    def _send(
        self, steps: Iterable[PlannedCopy], depth: int, progress: Callable[[], None], every: float
    ) -> None:
        def tick() -> None:
            self._checkpoint_due = time.monotonic() >= self._checkpoint_at
            self._watch_due = self._watch.due
            if not self._failures:
                progress()

        interval = min(every, self._checkpoint_interval, _NOTICE_SECONDS)
        with suppress(StepFailed):  # `task` has noted it, and any others that failed in flight
            self._engine.run(map(self.task, steps), depth, tick, interval)

    def _send_checked(
        self, spot: SpotChecker, step: PlannedCopy, send: Callable[[list[PlannedCopy], int], None]
    ) -> None:
        """Send a step alone. Its blocks stay done only if the spot check finds no fault."""
        offset = self.ledger.done
        recoveries_before = self._recoveries
        passed = False
        try:
            samples = spot.prepare(step)
            send([step], 1)
            if any(failure.may_lose_cache for failure in self._failures.values()):
                return  # wrong blocks would now prove no false success
            first_try = self._recoveries == recoveries_before
            if fault := spot.judge(samples, self.ledger.done, first_try=first_try):
                self._failures[offset] = Failure.mismatch(fault)
            else:
                passed = True
        except DeviceError as error:  # one of the spot check's Reads may have met a reset
            self._reset_status = error.status
            self._failures[offset] = Failure.from_error(error)
        finally:
            if not passed and self.ledger.done > offset:
                self.ledger.doubt(offset)

    def _checkpoint(self) -> None:
        # The end of the plan is the caller's to record, since it may want to verify first.
        if self._checkpointer and self.ledger.done < self._plan.blocks:
            self._checkpointer.checkpoint(Position(self._index, self.ledger.done))
            self._checkpoint_at = time.monotonic() + self._checkpoint_interval
            self._restarts = 0

    # Starting again after a reset. This takes the place of a retry, because the controller may have
    # come back without its write cache.

    @property
    def _durable(self) -> Position:
        return self._checkpointer.durable if self._checkpointer else Position(self._index)

    def _wait_to_restart(self) -> bool:
        """Pause and return True if all that failed may have met a reset, and can be sent again."""
        if self._reset_status is None or self._restarts == RETRIES:
            return False
        if not all(each.may_lose_cache and each.dnr is False for each in self._failures.values()):
            return False
        # A zone cannot be written twice, and an earlier copy may have lost its source.
        if self._plan.zoned or self._durable.job < self._index:
            return False
        pause = retry_pause(self._device, self._reset_status, self._restarts)
        return not self._engine.stop.wait(pause)

    def _go_back_to_durable(self) -> None:
        self._engine.say(
            f"Retrying after {self._reset_status}. The write cache may be lost, so the blocks that "
            "were not flushed are copied again."
        )
        self.ledger.doubt(self._durable.blocks)
        self._restarts += 1
        self._failures.clear()

    # Carrying out one step.

    def _copy(self, step: PlannedCopy) -> Task[_StepResult]:
        request = Request(step.sqe, data=step.descriptors)
        try:
            response = yield request
        except TransportError as error:
            uncertain = step.blocks if error.sent else 0
            return _StepResult(0, uncertain, Failure.from_error(error, step.origins[0]))
        if response.status.ok:
            return _StepResult(step.blocks)
        self._recoveries += 1
        return (yield from self._recover(step, request, response))

    def _recover(
        self, step: PlannedCopy, request: Request, response: Response
    ) -> Task[_StepResult]:
        """Retry a failed Copy, or finish it through the host, as far as its status allows."""
        plan = self._plan

        def blocks_done(response: Response) -> int:
            return copy_completion.blocks_done(step.ranges, response.status, response.dw0)

        def harmless(response: Response) -> bool:
            # A Copy that has moved a zone's write pointer cannot be sent again.
            return plan.via != Via.RAW and not (plan.zoned and blocks_done(response))

        try:
            response, retries = yield from self._retry(request, response, harmless)
        except TransportError as error:
            return _StepResult(0, step.blocks, Failure.from_error(error, step.origins[0]))
        status = response.status
        if status.ok:
            return _StepResult(step.blocks)
        done = blocks_done(response)
        if status.code == Code.FAST_COPY_NOT_POSSIBLE and status.dnr and self._host_takes_over:
            self._engine.say(f"Copying through the host where the controller answers {status}.")
            rest = yield from self._read_and_write(step, done)
            # The failed Copy may have written any of the blocks that the host did not get to.
            return replace(rest, uncertain=step.blocks - rest.done)
        failure = failures.copy_failure(plan, step, response, retries)
        return _StepResult(done, step.blocks - done, failure)

    @cached_property
    def _host_takes_over(self) -> bool:
        if self._options.via != Via.AUTO:
            return False
        try:
            check_host_can(self._device, self._plan)
        except InputError as error:
            self._engine.say(f"The host path cannot take over. {error}")
            return False
        return True

    def _read_and_write(self, step: PlannedCopy, done: int) -> Task[_StepResult]:
        """Copy the step's blocks after the first `done` through the host."""
        for chunk in chunks(self._device, self._plan, step, done):
            write = chunk.write
            if self._restore:
                blocks: Blocks | Failure = self._restore(write.slba, write.count)
            else:
                blocks = yield from self._read(chunk)
            if isinstance(blocks, Failure):
                return _StepResult(done, 0, blocks)
            if self._engine.halted:
                break
            if self._save:
                self._save(write.slba, blocks)
            else:
                written = yield from self._block_command(write, chunk.origin, blocks)
                if isinstance(written, Failure):
                    return _StepResult(done, write.count, written)
            done += write.count
        return _StepResult(done)

    def _read(self, chunk: Chunk) -> Task[Blocks | Failure]:
        """Read and check a chunk's sources, and return what its Write is to carry."""
        parts = []
        for read, origin in chunk.reads:
            part = yield from self._block_command(read, origin)
            if isinstance(part, Failure):
                return part
            parts.append(part)
        try:
            return assemble(self._plan, chunk, parts)
        except PiError as error:
            return failures.pi_failure(error, chunk)

    def _block_command(
        self, command: BlockCommand, origin: int, blocks: Blocks | None = None
    ) -> Task[Blocks | Failure]:
        """Send a Read or a Write for the user's range `origin`, and return what it read."""
        namespace = self._plan.namespaces[command.nsid]
        request = request_for(self._device, namespace, command, blocks)
        try:
            response = yield request
            if response.status.ok:
                return blocks_from(namespace, command, response)
            response, retries = yield from self._retry(request, response)
        except TransportError as error:
            return Failure.from_error(error, origin)
        if response.status.ok:
            return blocks_from(namespace, command, response)
        return failures.block_failure(self._plan, command, origin, response.status, retries)

    def _retry(
        self,
        request: Request,
        response: Response,
        harmless: Callable[[Response], bool] = lambda _: True,
    ) -> Task[tuple[Response, int]]:
        """Send a failed command again while that may help. Returns the end, and the retries."""
        for retries in range(RETRIES):
            status = response.status
            final = status.ok or status.dnr or status.code == Code.INSUFFICIENT_RESOURCES
            if final or not self._options.retry or not harmless(response):
                return response, retries
            if may_have_lost_cache(self._device, status):
                # This command might then succeed, and hide that earlier blocks are lost.
                self._reset_status = status
                return response, retries
            self._engine.say(f"Retrying after {status}.")
            try:
                response = yield Retry(request, retry_pause(self._device, status, retries))
            except RetryCancelled:
                return response, retries
        return response, RETRIES


def retry_pause(device: Device, status: Status, retries: int) -> float:
    """Return the seconds to wait before a retry: at least the controller's Command Retry Delay."""
    controller = device.controller
    tenths = (0, controller.crdt1, controller.crdt2, controller.crdt3)[status.crd]
    return min(max(tenths / 10, _FIRST_PAUSE * 2**retries), _LONGEST_PAUSE)


def _gravity(failure: Failure) -> tuple[bool, bool]:
    """Rank a failure by how much it puts in doubt."""
    return failure.kind == FailureKind.TRANSPORT, failure.may_lose_cache
