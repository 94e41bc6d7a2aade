"""One operation on a run of blocks of any length. It knows at every moment how far it got."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from nvmecopy.errors import DeviceError, InputError, NvmeCopyError, TransportError
from nvmecopy.host.blocks.io import blocks_in
from nvmecopy.host.device import Device
from nvmecopy.protocol import copy_rules
from nvmecopy.protocol.commands.admin import Cns
from nvmecopy.protocol.commands.io import MAX_BLOCKS, DatasetManagement, DatasetRange
from nvmecopy.protocol.entries import Command
from nvmecopy.protocol.identify.controller import PAGE_SIZE, NvmController
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.status import Code
from nvmecopy.protocol.wire import Wire
from nvmecopy.text.wording import describe_extent


class BlockStep(NamedTuple):
    """One command, and the blocks that it covers."""

    command: Command
    slba: int
    length: int
    payload: tuple[Wire, ...] = ()  # what it carries, where that is not blocks


class BlockOperation(ABC):
    VERB = ""  # as in "LBAs 0-7 were ..."
    WRITES = False

    def __init__(self, device: Device, namespace: Namespace, slba: int, count: int) -> None:
        self.device, self.namespace = device, namespace
        self.slba, self.count = slba, count
        self.notes: list[str] = []  # what was chosen for the user
        self.warnings: list[str] = []
        self.done = 0
        self.command_count = 0
        self.seconds = 0.0
        self._reached = 0  # blocks from `done` up to here may or may not have been changed
        check_extent(namespace, slba, count, writes=self.WRITES)

    @property
    def place(self) -> str:
        return f"{describe_extent(self.slba, self.count)} of namespace {self.namespace.nsid}"

    @abstractmethod
    def steps(self) -> Iterator[BlockStep]:
        """The commands that cover the run, in order."""

    @abstractmethod
    def perform(self, step: BlockStep) -> None:
        """Send one, inside `sending`."""

    def run(
        self, *, force: bool = False, before: Callable[[BlockStep], None] | None = None
    ) -> None:
        """Any error or interrupt that escapes says how far it got."""
        nsids = [self.namespace.nsid]
        claim = self.device.transport.claim
        with claim(reads=nsids, writes=nsids * self.WRITES, force=force), self._accounting():
            for step in self.steps():
                if before:
                    before(step)
                self.perform(step)
                self.done += step.length

    @contextmanager
    def sending(self, step: BlockStep) -> Iterator[None]:
        """Surrounds the moment in which a step is with the controller."""
        start = time.perf_counter()
        self._reached = self.done + step.length
        self.command_count += 1
        try:
            yield
        except DeviceError as error:
            error.args = (f"{error} {self.advise(step, error.status.code)}".rstrip(),)
            raise
        except (InputError, TransportError) as error:
            if not getattr(error, "sent", False):
                self._reached = self.done
                self.command_count -= 1
            raise
        finally:
            self.seconds += time.perf_counter() - start

    def advise(self, step: BlockStep, status: int) -> str:
        if status == Code.INVALID_OPCODE:
            return "The controller lacks this command; 'nvmecopy id-ctrl' lists its own under ONCS."
        if status == Code.INVALID_NAMESPACE and self.namespace.format.needs_lbafee:
            return "This format needs LBAFEE: see 'nvmecopy host-behavior --lbafee'."
        return ""

    def to_json(self) -> dict[str, Any]:
        return {
            "nsid": self.namespace.nsid,
            "slba": self.slba,
            "blocks_total": self.count,
            "blocks_done": self.done,
            "blocks_uncertain": self._uncertain,
            "command_count": self.command_count,
            "seconds": self.seconds,
        }

    def account(self) -> str:
        """How far it got, in words."""
        parts = [(self.done, self.VERB)]
        if self.WRITES:
            rest = self.count - self.done - self._uncertain
            parts += [(self._uncertain, "uncertain"), (rest, "untouched")]
        else:
            parts.append((self.count - self.done, f"not {self.VERB}"))
        words, slba = [], self.slba
        for count, state in parts:
            if count:
                words.append(f"{state.capitalize()}: {describe_extent(slba, count)}.")
            slba += count
        return " ".join(words)

    @property
    def _uncertain(self) -> int:
        return max(self._reached - self.done, 0) if self.WRITES else 0

    @contextmanager
    def _accounting(self) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(self.account())
            raise
        except NvmeCopyError as error:
            message = f"{error}\n{self.account()}".rstrip()
            if isinstance(error, InputError) and self.WRITES and self._reached:
                # An InputError promises that nothing was written.
                raise TransportError(message) from None
            error.args = (message,)
            raise


def check_extent(namespace: Namespace, slba: int, count: int, *, writes: bool) -> None:
    check = copy_rules.write_violations if writes else copy_rules.bounds_violations
    for violation in check(namespace, slba, count):
        raise InputError(f"Nothing was sent: {violation.message}.")


def command_limits(device: Device) -> NvmController:
    """A controller before NVMe 2.0 reports none."""
    try:
        return NvmController.decode(device.identify(Cns.COMMAND_SET_CONTROLLER))
    except DeviceError:
        return NvmController()


def blocks_within(limit: int, namespace: Namespace) -> int:
    """The most blocks that VSL or WZSL allows."""
    return blocks_in(PAGE_SIZE << limit, namespace) if limit else MAX_BLOCKS


class Deallocation(BlockOperation):
    VERB = "deallocated"
    WRITES = True

    def steps(self) -> Iterator[BlockStep]:
        # Past these limits a controller may skip blocks and still report success.
        limits = command_limits(self.device)
        most = min(filter(None, (limits.dmrsl, limits.dmsl, 0xFFFF_FFFF)))
        command, end = DatasetManagement(nsid=self.namespace.nsid, ad=True), self.slba + self.count
        for slba in range(self.slba, end, most):
            length = min(most, end - slba)
            yield BlockStep(command, slba, length, (DatasetRange(slba=slba, llb=length),))

    def perform(self, step: BlockStep) -> None:
        with self.sending(step):
            response = self.device.send(step.command, b"".join(map(bytes, step.payload)))
            if not response.status.ok:
                extent = describe_extent(step.slba, step.length)
                raise self.device.failure(step.command, response, f" of {extent}")
