"""An operation that carries out each of its steps as a task of the engine.

Tasks begin in order, so input files are read in order. One that must end in order waits for its
turn.
"""

from __future__ import annotations

import time
from abc import abstractmethod
from collections.abc import Callable
from itertools import islice

from nvmecopy.errors import DeviceError, InputError, TransportError
from nvmecopy.host.blocks import io
from nvmecopy.host.blocks.operation import Before, BlockOperation, FalseSuccessError
from nvmecopy.host.blocks.options import BlockStep
from nvmecopy.host.blocks.spot_check import SpotOutcome, false_success, wants_spot_check
from nvmecopy.host.engine.loop import Engine, Task
from nvmecopy.protocol.commands.io import BlockCommand
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.transport.base import Request, Response


class TaskOperation(BlockOperation):
    """A subclass says in `perform` what one step takes, which may be several commands."""

    spot_checks = False  # whether the first command's blocks will be read back
    _in_flight = 0
    _busy_since = 0.0

    @abstractmethod
    def perform(self, step: BlockStep) -> Task[None]:
        """Carry out one step, through `transfer` or `send`."""

    def send_all(self, engine: Engine, depth: int, before: Before | None) -> None:
        tasks = (self._task(step, before) for step in self.steps())
        if self.spot_checks:
            engine.run(islice(tasks, 1), 1)
        engine.run(tasks, depth)

    def transfer(self, step: BlockStep, blocks: Blocks | None = None) -> Task[Blocks]:
        """Send a step's Read, Write or the like, with `blocks`, and return what it read."""
        command = step.command
        assert isinstance(command, BlockCommand)
        request = io.request_for(self.device, self.namespace, command, blocks)
        response = yield from self.send(step, request)
        return io.blocks_from(self.namespace, command, response)

    def send(self, step: BlockStep, request: Request) -> Task[Response]:
        """Send a step's command, and raise DeviceError unless it succeeds."""
        offset = step.slba - self.extent.slba
        if self.WRITES:  # other commands leave no block in doubt
            self._ledger.end(offset, 0, step.length)
        self.command_count += 1
        self._count_in_flight(+1)
        try:
            response = yield request
        except (InputError, TransportError) as error:
            if not error.lost:
                self._ledger.end(offset, 0, 0)
                self.command_count -= 1
            raise
        finally:
            self._count_in_flight(-1)
        if response.status.code:
            raise self.failure(step, response)
        return response

    def want_spot_check(self) -> None:
        """Have `check_edges` read the first command back, if the user or the default says so."""
        self.spot_checks = wants_spot_check(self.device, self.options.spot_check)

    def check_edges(
        self, step: BlockStep, judge: Callable[[int, Blocks], str | None], hint: str
    ) -> None:
        """If this is the first step, ask `judge` what is wrong with its first and last block."""
        if not self.spot_checks or self.spot_check:
            return
        device = self.device
        namespace = self.namespace
        why = ""
        for lba in sorted({step.slba, step.slba + step.length - 1}):
            try:
                fault = judge(lba, io.read_blocks(device, namespace, lba, 1))
            except DeviceError as failure:
                fault = None
                why = str(failure)
            except InputError:
                fault = None
                why = f"{device.name} cannot carry the metadata."
            if fault:
                self.spot_check = SpotOutcome.FAILED
                error = FalseSuccessError(false_success(namespace.nsid, lba, fault))
                error.hint = hint
                raise error
        self.spot_check = SpotOutcome.UNCHECKED if why else SpotOutcome.PASSED
        if why:
            self.warnings.append(f"The host could not spot-check the PI. {why}")

    def _task(self, step: BlockStep, before: Before | None) -> Task[None]:
        if before:
            before(step)
        offset = self._ledger.begin(step.length, sent=False)
        yield from self.perform(step)
        self._ledger.end(offset, step.length)

    def _count_in_flight(self, change: int) -> None:
        now = time.perf_counter()
        if self._in_flight:
            self.seconds += now - self._busy_since
        self._in_flight = self._in_flight + change
        self._busy_since = now
