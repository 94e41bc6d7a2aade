"""Carrying out one planned command on the engine: as a Copy, or with Read and Write."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from nvmecopy.errors import InputError, TransportError
from nvmecopy.host.blocks.io import blocks_from, request_for
from nvmecopy.host.copy.host_path import Chunk, PiError, assemble, chunks
from nvmecopy.host.copy.prepare import check_host_can
from nvmecopy.host.copy.result import Failure, FailureKind, may_follow_reset
from nvmecopy.host.device import Device
from nvmecopy.host.engine.loop import Engine, Retry, RetryCancelled, Task, Work
from nvmecopy.host.progress import Ledger
from nvmecopy.host.status_hints import Situation, explain
from nvmecopy.plan.plan import Plan, PlannedCopy, Via
from nvmecopy.protocol import copy_completion
from nvmecopy.protocol.commands.copy import source_nsid
from nvmecopy.protocol.commands.io import BlockCommand
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.opcodes import Io, opcode_name
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.protocol.status import Code, Status
from nvmecopy.transport.base import Request, Response

RETRIES = 3
_FIRST_PAUSE = 0.01  # seconds; it doubles with each retry
_LONGEST_PAUSE = 10.0
_new = tuple.__new__  # a NamedTuple's own constructor takes twice as long

_Begun = tuple[int, PlannedCopy]  # a step, after its offset in the ledger


def has_volatile_cache(device: Device) -> bool:
    return bool(device.controller.vwc & 1)


def retry_pause(device: Device, status: Status, retries: int) -> float:
    """Return the seconds to wait before a retry: at least the controller's Command Retry Delay."""
    controller = device.controller
    asked = (0, controller.crdt1, controller.crdt2, controller.crdt3)[status.crd] / 10
    return min(max(asked, _FIRST_PAUSE * (1 << retries)), _LONGEST_PAUSE)


class StepResult(NamedTuple):
    """The state in which one planned command left its blocks."""

    done: int  # the step's first blocks
    uncertain: int = 0  # those after them; the rest are untouched
    failure: Failure | None = None


class Executor:
    """Carries out the steps of one plan on the engine, and enters their outcomes in the ledger.

    For Copy commands it is the engine's `Commands`, and on the host path it makes a task a step.
    A step that fails is noted in `failures`, under its offset, and asks the engine to stop.
    """

    def __init__(
        self, engine: Engine, plan: Plan, ledger: Ledger, *, fall_back: bool, retry: bool = True
    ) -> None:
        self.failures: dict[int, Failure] = {}
        self.reset_status = Status()  # the last that was not retried for fear of a lost cache
        self.recoveries = 0  # the Copy commands that did not succeed at the first try
        self._engine = engine
        self._device = engine.device
        self._plan = plan
        self._ledger = ledger
        self._fall_back = fall_back
        self._retries = retry

    def work(self, steps: Iterable[PlannedCopy]) -> Work:
        """Return what the engine must run to carry out the steps."""
        self._steps = iter(steps)
        return map(self.through_host, self._steps) if self._plan.via == Via.HOST else self

    def begin(self, count: int) -> list[tuple[_Begun, Request]]:
        begin = self._ledger.begin
        begun = []
        for step in list(islice(self._steps, count)):  # none begins if planning one raises
            request = _new(Request, (step.sqe, False, step.descriptors, b"", 0, 0))
            begun.append(((begin(step.blocks), step), request))
        return begun

    def succeed(self, commands: list[_Begun]) -> None:
        end = self._ledger.end
        for offset, step in commands:
            end(offset, step.blocks)

    def follow(self, command: _Begun, request: Request) -> Task[None]:
        offset, step = command
        try:
            response = yield request
        except TransportError as error:
            failure = Failure.from_error(error, step.origins[0])
            self._end(offset, StepResult(0, step.blocks if error.sent else 0, failure))
            return
        self.recoveries += 1
        self._end(offset, (yield from self._recover(step, request, response)))

    def through_host(self, step: PlannedCopy) -> Task[None]:
        """Carry the step out with Read and Write."""
        offset = self._ledger.begin(step.blocks)
        self._end(offset, (yield from self._read_and_write(step, 0)))

    def _end(self, offset: int, result: StepResult) -> None:
        self._ledger.end(offset, result.done, result.uncertain)
        if result.failure:
            self.failures[offset] = result.failure
            self._engine.stop.wanted = True

    def _recover(self, step: PlannedCopy, request: Request, response: Response) -> Task[StepResult]:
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
            return StepResult(0, step.blocks, Failure.from_error(error, step.origins[0]))
        status, done = response.status, blocks_done(response)
        if status.ok:
            return StepResult(step.blocks)
        if status.code == Code.FAST_COPY_NOT_POSSIBLE and status.dnr and self._host_takes_over:
            self._engine.say(f"Copying through the host where the controller answers {status}.")
            rest = yield from self._read_and_write(step, done)
            return rest._replace(uncertain=step.blocks - rest.done)
        return StepResult(done, step.blocks - done, _copy_failure(plan, step, response, retries))

    @cached_property
    def _host_takes_over(self) -> bool:
        if self._fall_back:
            try:
                check_host_can(self._device, self._plan)
            except InputError as error:
                self._engine.say(f"The host path cannot take over. {error}")
                return False
        return self._fall_back

    def _read_and_write(self, step: PlannedCopy, done: int) -> Task[StepResult]:
        """Copy the step's blocks after the first `done` through the host."""
        for chunk in chunks(self._device, self._plan, step, done):
            parts = []
            for read, origin in chunk.reads:
                part = yield from self._block_command(read, origin)
                if isinstance(part, Failure):
                    return StepResult(done, 0, part)
                parts.append(part)
            if self._engine.stop.wanted:
                break
            try:
                blocks = assemble(self._plan, chunk, parts)
            except PiError as error:
                return StepResult(done, 0, _pi_failure(error, chunk))
            written = yield from self._block_command(chunk.write, chunk.reads[0][1], blocks)
            if isinstance(written, Failure):
                return StepResult(done, chunk.write.count, written)
            done += chunk.write.count
        return StepResult(done)

    def _block_command(
        self, command: BlockCommand, origin: int, blocks: Blocks | None = None
    ) -> Task[Blocks | Failure]:
        namespace = self._plan.namespaces[command.nsid]
        request = request_for(self._device, namespace, command, blocks)
        try:
            response = yield request
            if not response.status.ok:
                response, retries = yield from self._retry(request, response)
                if not response.status.ok:
                    return _block_failure(self._plan, command, origin, response.status, retries)
        except TransportError as error:
            return Failure.from_error(error, origin)
        return blocks_from(namespace, command, response)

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
            if final or not self._retries or not harmless(response):
                return response, retries
            if may_follow_reset(status) and has_volatile_cache(self._device):
                # This command might then succeed, and hide that earlier blocks are lost.
                self.reset_status = status
                return response, retries
            self._engine.say(f"Retrying after {status}.")
            try:
                response = yield Retry(request, retry_pause(self._device, status, retries))
            except RetryCancelled:
                return response, retries
        return response, RETRIES


def _tries(retries: int) -> str:
    return f" {retries + 1} times" if retries else ""


def _copy_failure(plan: Plan, step: PlannedCopy, response: Response, retries: int) -> Failure:
    status = response.status
    dw0 = response.dw0
    index = copy_completion.failed_range(step.ranges, status, dw0)
    situation = Situation(plan.via)
    if destination := plan.namespaces.get(plan.nsid):
        lba = step.copy.sdlba + copy_completion.blocks_done(step.ranges, status, dw0)
        situation = situation._replace(destination=(destination, lba))
    if index is None:
        where = f"Dword 0 is {dw0}, which names no range here."
    else:
        source = step.ranges[index]
        place = plan.job.place(step.origins[index])
        extent = Extent(source.slba, source.count)
        situation = situation._replace(source=(source_nsid(step.copy, source), extent))
        where = f"Dword 0 is {dw0}: the first source not copied is {extent}, of {place}."
        if not dw0 and len(step.ranges) > 1:
            where += " It is 0 whenever nothing was written, so a later source may be at fault."
    meaning, mend = explain(status, situation)
    return Failure(
        kind=FailureKind.DEVICE,
        message=f"Copy failed{_tries(retries)} with {status}. {meaning} {where}",
        mend=mend,
        status=status.code,
        dnr=status.dnr,
        dw0=dw0,
        range=None if index is None else step.origins[index],
    )


def _pi_failure(error: PiError, chunk: Chunk) -> Failure:
    reads = [read for read, origin in chunk.reads if origin == error.origin]
    source = reads[0].nsid, Extent(reads[0].slba, sum(read.count for read in reads))
    _, mend = explain(error.status, Situation(Via.HOST, source))
    return replace(Failure.from_error(error, error.origin), mend=mend)


def _block_failure(
    plan: Plan, command: BlockCommand, origin: int, status: Status, retries: int
) -> Failure:
    namespace = plan.namespaces[command.nsid]
    extent = Extent(command.slba, command.count)
    if command.opcode == Io.READ:
        situation = Situation(Via.HOST, source=(command.nsid, extent))
    else:
        situation = Situation(Via.HOST, destination=(namespace, command.slba))
    meaning, mend = explain(status, situation)
    return Failure(
        kind=FailureKind.DEVICE,
        message=f"{opcode_name(command.opcode)} of {extent} "
        f"in namespace {command.nsid}, for {plan.job.place(origin)}, failed{_tries(retries)} "
        f"with {status}. {meaning}".rstrip(),
        mend=mend,
        status=status.code,
        dnr=status.dnr,
        range=origin,
    )
