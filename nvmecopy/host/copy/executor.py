"""Carrying out one step: as a Copy, or with Read and Write, with retries."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from typing import NamedTuple

from nvmecopy.errors import InputError, TransportError
from nvmecopy.host.copy.prepare import check_host_can
from nvmecopy.host.copy.result import Failure, Latencies
from nvmecopy.host.device import Device
from nvmecopy.host.signals import Stop
from nvmecopy.host.status_hints import explain
from nvmecopy.plan.plan import Plan, PlannedCopy
from nvmecopy.protocol import copy_completion
from nvmecopy.protocol.commands.io import BlockCommand
from nvmecopy.protocol.opcodes import opcode_name
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.protocol.status import Code, Status
from nvmecopy.text.wording import describe_extent
from nvmecopy.transport.base import Request, Response

RETRIES = 3
_FIRST_PAUSE = 0.01  # seconds; it doubles with each retry
_LONGEST_PAUSE = 10.0


class StepResult(NamedTuple):
    done: int  # the step's first blocks
    uncertain: int = 0  # those after them; the rest are untouched
    failure: Failure | None = None


class Executor:
    """Several threads may be in `execute` at once."""

    def __init__(self, device: Device, say: Callable[[str], None], *, fall_back: bool) -> None:
        self.device = device
        self.latencies = Latencies()
        self.stop = Stop()  # ends retries, and a host-path step before its next Write
        self._say = say
        self._fall_back = fall_back
        self._fit_for_host: Plan | None = None
        self._said: set[str] = set()
        self._lock = threading.Lock()

    def execute(self, plan: Plan, step: PlannedCopy) -> StepResult:
        return self._through_host(plan, step) if plan.via == "host" else self._offload(plan, step)

    def _offload(self, plan: Plan, step: PlannedCopy) -> StepResult:
        request = Request(bytes(step.copy), data=step.descriptors)
        zoned = plan.via != "raw" and plan.namespaces[plan.nsid].zone_size
        attempt = 0
        while True:
            started = time.perf_counter()
            try:
                response = self.device.execute(request)
            except TransportError as error:
                doubtful = error.sent or attempt
                return StepResult(0, step.blocks if doubtful else 0, _lost(error, step.origins[0]))
            self._timed(started, attempt)
            status = response.status
            if status.ok:
                return StepResult(step.blocks)
            done = copy_completion.blocks_done(step.ranges, status, response.dw0)
            # Sending a command again is harmless, unless it has moved a write pointer.
            if plan.via == "raw" or (zoned and done) or not self._pause(status, attempt):
                break
            attempt += 1
        if status.code == Code.FAST_COPY_NOT_POSSIBLE and status.dnr and self._falls_back(plan):
            self._say_once(f"Copying through the host where the controller answers {status}.")
            rest = self._through_host(plan, step, done)
            return rest._replace(uncertain=step.blocks - rest.done)
        return StepResult(done, step.blocks - done, _copy_failure(plan, step, response, attempt))

    def _falls_back(self, plan: Plan) -> bool:
        if self._fall_back and plan is not self._fit_for_host:
            try:
                check_host_can(self.device, plan)
            except InputError as error:
                self._say_once(f"The host path cannot take over. {error}")
                return False
            self._fit_for_host = plan
        return self._fall_back

    def _through_host(self, plan: Plan, step: PlannedCopy, done: int = 0) -> StepResult:
        from nvmecopy.host.copy.host_path import assemble, chunks

        for chunk in chunks(self.device, plan, step, done):
            parts = []
            for read, origin in chunk.reads:
                result = self._block_command(plan, read, origin)
                if isinstance(result, Failure):
                    return StepResult(done, 0, result)
                parts.append(result)
            if self.stop.wanted:
                break
            blocks = assemble(plan, chunk, parts)
            result = self._block_command(plan, chunk.write, chunk.reads[0][1], blocks)
            if isinstance(result, Failure):
                return StepResult(done, chunk.write.count, result)
            done += chunk.write.count
        return StepResult(done)

    def _block_command(
        self, plan: Plan, command: BlockCommand, origin: int, blocks: Blocks | None = None
    ) -> Blocks | Failure:
        from nvmecopy.host.blocks.io import send

        attempt = 0
        while True:
            started = time.perf_counter()
            try:
                response, read = send(self.device, plan.namespaces[command.nsid], command, blocks)
            except TransportError as error:
                return _lost(error, origin)
            self._timed(started, attempt)
            if response.status.ok:
                return read
            if not self._pause(response.status, attempt):
                return _block_failure(plan, command, origin, response.status, attempt)
            attempt += 1

    def _timed(self, started: float, attempt: int) -> None:
        seconds = time.perf_counter() - started
        if not attempt:
            with self._lock:
                self.latencies.add(seconds)

    def _pause(self, status: Status, attempt: int) -> bool:
        """Wait before a retry, and say whether there is to be one."""
        if status.dnr or status.code == Code.INSUFFICIENT_RESOURCES or attempt == RETRIES:
            return False
        self._say_once(f"Retrying after {status}.")
        controller = self.device.controller
        asked = (0, controller.crdt1, controller.crdt2, controller.crdt3)[status.crd] / 10
        return not self.stop.wait(min(max(asked, _FIRST_PAUSE * 2**attempt), _LONGEST_PAUSE))

    def _say_once(self, text: str) -> None:
        with self._lock:
            if text not in self._said:
                self._said.add(text)
                self._say(text)


def _lost(error: TransportError, origin: int | None) -> Failure:
    return Failure(kind="transport", message=str(error), range=origin)


def _tries(attempt: int) -> str:
    return f" {attempt + 1} times" if attempt else ""


def _copy_failure(plan: Plan, step: PlannedCopy, response: Response, attempt: int) -> Failure:
    status, dw0 = response.status, response.dw0
    meaning, mend = explain(status)
    index = copy_completion.failed_range(step.ranges, status, dw0)
    if index is None:
        where = f"Dword 0 is {dw0}, which names no range here."
    else:
        source, place = step.ranges[index], plan.job.place(step.origins[index])
        extent = describe_extent(source.slba, source.count)
        where = f"Dword 0 is {dw0}: the first source not copied is {extent}, of {place}."
        if not dw0 and len(step.ranges) > 1:
            where += " It is 0 whenever nothing was written, so a later range may be at fault."
    return Failure(
        kind="device",
        message=f"Copy failed{_tries(attempt)} with {status}. {meaning} {where}",
        mend=mend,
        status=status.code,
        dnr=status.dnr,
        dw0=dw0,
        range=None if index is None else step.origins[index],
    )


def _block_failure(
    plan: Plan, command: BlockCommand, origin: int, status: Status, attempt: int
) -> Failure:
    # What the command-level statuses mean for a Copy does not hold for Read and Write.
    general = status.sct == 2 or status.code in (Code.RESERVATION_CONFLICT, Code.READ_ONLY_RANGE)
    meaning, mend = explain(status) if general else ("", "'nvme error-log' may say more.")
    return Failure(
        kind="device",
        message=f"{opcode_name(command.opcode)} of {describe_extent(command.slba, command.count)} "
        f"in namespace {command.nsid}, for {plan.job.place(origin)}, failed{_tries(attempt)} "
        f"with {status}. {meaning}".rstrip(),
        mend=mend,
        status=status.code,
        dnr=status.dnr,
        range=origin,
    )
