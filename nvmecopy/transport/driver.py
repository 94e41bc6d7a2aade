"""What the user-space drivers for TCP and PCIe share: how a controller is started and shut down."""

from __future__ import annotations

import sys
import time
from abc import abstractmethod
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Generic, TypeVar

from nvmecopy.errors import InputError, TransportError
from nvmecopy.protocol.commands.admin import Cns, Feature, GetFeatures, Identify, SetFeatures
from nvmecopy.protocol.entries import Command, Sqe
from nvmecopy.protocol.fabrics import commands
from nvmecopy.protocol.fabrics.commands import (
    Capabilities,
    Configuration,
    ControllerStatus,
    FabricsCommand,
)
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.protocol.identify.controller import ELBAS, PAGE_SIZE, IdentifyController
from nvmecopy.protocol.identify.namespace import decode_nsid_list
from nvmecopy.protocol.opcodes import Admin, opcode_name
from nvmecopy.transport.base import Request, Response, Traits, Transport
from nvmecopy.transport.ioctl.kernel import Kernel
from nvmecopy.transport.ioctl.local_disks import LocalDisks

# Seconds. The first two are Linux's, and the third is nvme-cli's.
IO_TIMEOUT = 30.0
ADMIN_TIMEOUT = 60.0
FORMAT_TIMEOUT = 600.0
SHUTDOWN_TIMEOUT = 5.0
ALL_ONES = 0xFFFF_FFFF  # what every register of a removed device reads as
_MAX_DEPTH = 127
_WITHOUT_IO_QUEUES = (2, 3)  # CNTRLTYPE: discovery and administrative controllers
_Q = TypeVar("_Q")


def stated_seconds(units: int) -> float:
    """Convert CAP.TO or CRTO, which count half seconds. Like Linux, this allows one more."""
    return (units + 1) / 2


def describe_fault(status: ControllerStatus) -> str:
    """Say what is wrong with a controller, or return "" if its status shows nothing."""
    if status.bits == ALL_ONES:
        return "it does not answer"
    return "it reports a fatal status" if status.cfs else ""


class Driver(Transport, Generic[_Q]):
    """A controller that this process drives itself, with one admin and one I/O queue."""

    _advice: str  # where a user can learn why the controller failed

    def __init__(self, name: str, timeout: float | None) -> None:
        self.name = name
        self.traits = Traits(can_submit=True, fresh_controller=True)
        self._timeout = timeout
        self._queues: list[_Q] = []  # by queue identifier
        self._configuration = Configuration()

    @abstractmethod
    def _execute(self, request: Request) -> Response:
        """Send one of the driver's own admin commands."""

    @abstractmethod
    def _read_status(self) -> ControllerStatus: ...

    @abstractmethod
    def _write_configuration(self, value: int) -> None: ...

    @abstractmethod
    def _create_io_queue(self) -> None:
        """Add a queue that holds `max_depth` commands."""

    def claim(
        self, *, reads: Collection[int] = (), writes: Collection[int] = (), force: bool = False
    ) -> AbstractContextManager[object]:
        # The kernel may have the same namespaces, through a connection or a port of its own.
        if sys.platform != "linux":
            return nullcontext()
        return self._local_disks.claim(reads, writes, force)

    @cached_property
    def _local_disks(self) -> LocalDisks:
        return LocalDisks(Kernel(), self._controller)

    def _check(self, request: Request) -> None:
        """Refuse a command that the transport cannot carry."""
        if len(request.sqe) != Sqe.SIZE:
            raise InputError(f"A command is {Sqe.SIZE} bytes, but this one is {len(request.sqe)}.")

    def _seconds(self, request: Request) -> float:
        """Return how long a command may take."""
        if self._timeout:
            return self._timeout
        if not request.admin:
            return IO_TIMEOUT
        if request.sqe[0] == Admin.FORMAT_NVM:
            return FORMAT_TIMEOUT
        return ADMIN_TIMEOUT

    def _io_queue(self) -> _Q:
        if len(self._queues) < 2:
            raise InputError(f"{self.name} takes only admin commands. Name an NVM subsystem.")
        return self._queues[1]

    def _enable(self, cap: Capabilities) -> None:
        css = commands.ALL_COMMAND_SETS if cap.iocss else 0
        self._configure(Configuration(en=True, css=css, mps=cap.mpsmin, iosqes=6, iocqes=4))
        self._await("start", lambda s: s.rdy and not s.cfs, self._start_seconds(cap))

    def _start_seconds(self, cap: Capabilities) -> float:
        """Return how long a controller that has just been enabled may take to be ready."""
        return self._timeout or stated_seconds(cap.to)

    def _prepare(self, cap: Capabilities, longest: int, *, io: bool = True) -> None:
        """Do what a driver does before the first I/O. `longest` is the transport's own MDTS."""
        raw = self._require(Identify(cns=Cns.CONTROLLER), IdentifyController.SIZE).data
        controller = self._controller = IdentifyController.decode(raw)
        if controller.mdts:
            smallest_page = PAGE_SIZE << cap.mpsmin
            longest = min(longest, smallest_page << controller.mdts)
        self.traits = self.traits._replace(max_transfer=longest)
        if not io or controller.cntrltype in _WITHOUT_IO_QUEUES:
            return
        if controller.ctratt & ELBAS:
            self._enable_extended_formats()
        # A queue of N entries holds N - 1 commands, so the 0's based sizes are also the depths.
        depth = min(_MAX_DEPTH, cap.mqes, (controller.maxcmd or 0x10000) - 1)
        self.traits = self.traits._replace(max_depth=max(1, depth))
        self._require(SetFeatures(fid=Feature.NUMBER_OF_QUEUES))
        self._create_io_queue()
        nsids = decode_nsid_list(self._send(Identify(cns=Cns.ACTIVE_NAMESPACES), PAGE_SIZE).data)
        self.nsid = nsids[0] if len(nsids) == 1 else None

    def _enable_extended_formats(self) -> None:
        """Set LBAFEE unless it is set. Linux's passthru target refuses any change."""
        feature = Feature.HOST_BEHAVIOR_SUPPORT
        current = b""
        # A reset is to clear the feature, but QEMU's keeps it.
        if not self.traits.resets_controller:
            current = self._send(GetFeatures(fid=feature), HostBehavior.SIZE).data
        behavior = HostBehavior.decode(current) if current else HostBehavior()
        if not behavior.lbafee:
            # A refusal costs only the namespaces with such formats, whose commands will say so.
            self._send(SetFeatures(fid=feature), data=bytes(behavior.replace(lbafee=1)))

    def _shut_down(self, seconds: float) -> None:
        """Let the controller save its cache."""
        self._configure(self._configuration.replace(shn=1))
        self._await("shut down", lambda s: s.shst == commands.SHUTDOWN_COMPLETE, seconds)

    def _configure(self, configuration: Configuration) -> None:
        self._configuration = configuration
        self._write_configuration(configuration.bits)

    def _await(
        self, step: str, reached: Callable[[ControllerStatus], bool], seconds: float
    ) -> None:
        deadline = time.monotonic() + seconds
        while True:
            late = time.monotonic() > deadline
            status = self._read_status()
            if reached(status):
                return
            # A fatal status may stand until a reset is done.
            if late or status.bits == ALL_ONES or (status.cfs and self._configuration.en):
                cause = describe_fault(status)
                cause = cause or f"it took more than {seconds:g} s, which --timeout can lengthen"
                raise TransportError(
                    f"{self.name}: the controller did not {step}: {cause}. {self._advice}"
                )
            time.sleep(0.002)

    def _send(
        self, command: Command | FabricsCommand, read: int = 0, data: bytes = b""
    ) -> Response:
        """Send a command of the driver's own. The response has all of its data, or none."""
        response = self._execute(Request(bytes(command), True, data, read_length=read))
        if len(response.data) != read:
            return response._replace(data=b"")
        return response

    def _require(self, command: Command | FabricsCommand, read: int = 0) -> Response:
        response = self._send(command, read)
        if response.status.ok and len(response.data) == read:
            return response
        if isinstance(command, FabricsCommand):
            name = commands.FCTYPE_NAMES[command.fctype]
        else:
            name = opcode_name(command.opcode, admin=True)
        if response.status.ok:
            outcome = f"returned fewer than {read} bytes"
        else:
            outcome = f"failed with {response.status}"
        raise TransportError(f"{self.name}: {name} {outcome} in set-up. {self._advice}")
