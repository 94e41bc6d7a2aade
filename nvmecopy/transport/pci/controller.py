"""The transport: a small polling NVMe driver with one admin and one I/O queue.

Opening resets the controller, and closing shuts it down in good order. A command that times out
cannot be taken back, and the controller may still use its buffers. So after a timeout, a fatal
status or a completion that makes no sense, the controller is disabled and loses its access to
memory, and only then do the commands in flight fail. The transport stays unusable from there on.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, suppress
from typing import Protocol

from nvmecopy.errors import InputError, TransportError
from nvmecopy.protocol.commands.admin import Cns, Feature, Identify, SetFeatures
from nvmecopy.protocol.entries import Command, Sqe
from nvmecopy.protocol.fabrics.commands import (
    ALL_COMMAND_SETS,
    SHUTDOWN_COMPLETE,
    Capabilities,
    Configuration,
    ControllerStatus,
    Property,
)
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.protocol.identify.controller import ELBAS, PAGE_SIZE, IdentifyController
from nvmecopy.protocol.identify.namespace import decode_nsid_list
from nvmecopy.protocol.opcodes import Admin, opcode_name
from nvmecopy.protocol.wire import bits
from nvmecopy.transport.base import Options, Request, Response, Transport
from nvmecopy.transport.ioctl.kernel import Kernel
from nvmecopy.transport.ioctl.local_disks import LocalDisks
from nvmecopy.transport.pci.memory import MAX_TRANSFER, DmaPool, DmaRegion
from nvmecopy.transport.pci.queue import Outcomes, QueuePair

# Seconds. The first two are Linux's, and the third is nvme-cli's.
IO_TIMEOUT, ADMIN_TIMEOUT, FORMAT_TIMEOUT, SHUTDOWN_TIMEOUT = 30.0, 60.0, 600.0, 5.0
# A wait polls without a pause for this long, and then sleeps between looks. Spinning for longer
# takes the processor from an emulated controller.
_SPIN, _LONGEST_SLEEP = 0.0005, 0.005
_ADMIN_ENTRIES, _IO_ENTRIES = 32, 128

# The registers that only PCIe has, by offset.
_INTMS, _AQA, _ASQ, _ACQ, _DOORBELLS = 0x0C, 0x24, 0x28, 0x30, 0x1000
_ALL_ONES = 0xFFFF_FFFF  # what every register of a removed device reads as
_CONTIGUOUS = 1  # in Dword 11 of both commands that create a queue
_PSDT = 0xC0  # in byte 1 of a command


class PciCapabilities(Capabilities):
    """The register CAP, with the field that fabrics lack."""

    dstrd: int = bits(0, 35, 32, "Doorbell Stride")


class PciAccess(Protocol):
    """What the driver needs of a PCI function. VFIO provides it, and tests stand in for it."""

    def read(self, offset: int) -> int:
        """Read a 32-bit register of BAR 0."""

    def write(self, offset: int, value: int) -> None:
        """Write a 32-bit register of BAR 0."""

    def allocate(self, size: int, page_size: int) -> DmaRegion:
        """Map whole pages of new memory for the controller, until `close`."""

    def allow_dma(self, allowed: bool) -> None:
        """Switch bus mastering, without which the function cannot reach memory."""

    def close(self) -> None: ...


class PciTransport(Transport):
    """A controller that this process drives. It owns `access`, and closes it."""

    can_submit = True
    fresh_controller = True
    resets_controller = True

    def __init__(self, name: str, access: PciAccess, options: Options, kernel: Kernel) -> None:
        self.name = name
        self._access = access
        self._timeout: float | None = None  # --timeout is meant for the user's commands only
        self._lock = threading.RLock()
        self._queues: list[QueuePair] = []
        self._outcomes: Outcomes = []  # for `reap`
        self._unusable = ""  # the reason, once the controller has been stopped
        self._closed = False
        self._ready_seconds = self._shutdown_seconds = SHUTDOWN_TIMEOUT
        try:
            self._enable()
            self._local = LocalDisks(kernel, self._prepare())
        except BaseException as error:
            self.close()
            if isinstance(error, TransportError):
                error.sent = False  # none of the user's commands was
            raise
        self._timeout = options.timeout

    def execute(self, request: Request) -> Response:
        self._check(request)
        return self._execute(request)

    def submit(self, batch: Sequence[tuple[int, Request]]) -> None:
        self._start(self._queues[1], batch, self._outcomes)

    def reap(self, seconds: float) -> Outcomes:
        self._wait(self._outcomes, seconds)
        with self._lock:
            ended = self._outcomes[:]
            self._outcomes.clear()
        return ended

    def claim(
        self, *, reads: Collection[int] = (), writes: Collection[int] = (), force: bool = False
    ) -> AbstractContextManager[object]:
        # The kernel may still have a namespace through another port of the same drive.
        return self._local.claim(reads, writes, force)

    def close(self) -> None:
        with self._lock:
            if self._closed:
                return
            self._closed = True
            try:
                if self._queues and not self._unusable:
                    # Every completion has been reported, and a reset follows in any case.
                    with suppress(TransportError):
                        self._shut_down()
                self._stop("the device was closed")
            finally:
                self._unusable = "the device has been closed. Open it again."
                self._access.close()

    def _check(self, request: Request) -> None:
        sqe, _, data, metadata, read_length, read_metadata_length = request
        if len(sqe) != Sqe.SIZE:
            raise InputError(f"A command is {Sqe.SIZE} bytes, but this one is {len(sqe)}.")
        if sqe[1] & _PSDT:
            raise InputError(f"{self.name} uses PRPs and no SGLs. Set PSDT to 0.")
        if max(len(data), len(metadata), read_length, read_metadata_length) > MAX_TRANSFER:
            raise InputError(f"{self.name} moves at most {MAX_TRANSFER} bytes. Transfer less.")

    def _execute(self, request: Request, prp1: int = 0) -> Response:
        outcomes: Outcomes = []
        self._start(self._queues[0 if request.admin else 1], [(0, request)], outcomes, prp1)
        self._wait(outcomes)
        outcome = outcomes[0][1]
        if isinstance(outcome, TransportError):
            raise outcome
        return outcome

    def _require(self, command: Command, read: int = 0, prp1: int = 0) -> bytes:
        """Send one of the driver's own admin commands, which must succeed."""
        response = self._execute(Request(bytes(command), True, read_length=read), prp1)
        if not response.status.ok:
            name = opcode_name(command.opcode, admin=True)
            raise TransportError(f"{self.name}: {name} failed with {response.status}.")
        return response.data

    def _start(
        self,
        queue: QueuePair,
        batch: Sequence[tuple[int, Request]],
        outcomes: Outcomes,
        prp1: int = 0,
    ) -> None:
        """Queue the commands, and ring once. One that cannot be sent gets its outcome at once."""
        with self._lock:
            now = time.monotonic()
            try:
                for number, request in batch:
                    try:
                        if queue.full and not self._unusable:
                            self._ring(queue)
                            now = self._wait_for_room(queue)
                        if self._unusable:
                            raise TransportError(f"{self.name}: {self._unusable}")
                        self._check(request)
                        queue.push(request, now + self._seconds(request), number, outcomes, prp1)
                    except (InputError, TransportError) as error:
                        outcomes.append((number, TransportError(str(error), sent=False)))
            finally:
                # After Ctrl-C too: a command left unannounced would go out with a later one.
                self._ring(queue)

    def _seconds(self, request: Request) -> float:
        if self._timeout or not request.admin:
            return self._timeout or IO_TIMEOUT
        return FORMAT_TIMEOUT if request.sqe[0] == Admin.FORMAT_NVM else ADMIN_TIMEOUT

    def _ring(self, queue: QueuePair) -> None:
        if queue.announced != queue.tail and not self._unusable:
            self._access.write(_DOORBELLS + 2 * queue.qid * self._stride, queue.tail)
            queue.announced = queue.tail

    def _wait_for_room(self, queue: QueuePair) -> float:
        while queue.full:
            time.sleep(_SPIN)
            self._poll(time.monotonic(), True)
        return time.monotonic()

    def _wait(self, outcomes: Outcomes, seconds: float = float("inf")) -> None:
        """Poll until `outcomes` has an entry, or the time is up."""
        began = now = time.monotonic()
        while True:
            waited = now - began
            with self._lock:
                self._poll(now, waited > _SPIN)
            if outcomes or waited >= seconds:
                return
            if waited > _SPIN:
                time.sleep(min(waited / 16, _LONGEST_SLEEP))
            now = time.monotonic()

    def _poll(self, now: float, read_status: bool) -> None:
        """Collect completions, and stop a controller that has failed.

        `now` is from before the look, so a process that was suspended sees no false timeout.
        """
        if self._unusable:
            return
        try:
            for queue in self._queues:
                if queue.collect():
                    self._access.write(_DOORBELLS + (2 * queue.qid + 1) * self._stride, queue.head)
                if queue.overdue(now):
                    self._stop("a command timed out", "A slow command needs a longer --timeout.")
                    return
            if read_status and not self._status().rdy:
                raise TransportError("it is no longer ready")
        except TransportError as error:
            self._stop(f"the controller failed: {error}", "See dmesg.")

    def _status(self) -> ControllerStatus:
        status = ControllerStatus.from_bits(self._access.read(Property.CSTS))
        if status.cfs:
            gone = status.bits == _ALL_ONES
            raise TransportError("it does not answer" if gone else "it reports a fatal status")
        return status

    def _stop(self, cause: str, mend: str = "") -> None:
        """Disable the controller and cut it off from memory, and then fail what is in flight."""
        if self._unusable:
            return
        self._unusable = f"the controller was stopped, because {cause}. Open the device again."
        result = "The controller has been stopped."
        try:
            self._disable()
        except TransportError:
            result = "The controller did not confirm its reset, and was cut off from memory."
        finally:
            self._access.allow_dma(False)
            for queue in self._queues:
                queue.abandon(f"{self.name}: {cause}. {result} {mend}".rstrip())

    def _disable(self) -> None:
        self._access.write(Property.CC, 0)

        def stopped() -> bool:  # a fatal status may stand until the reset is done
            return not ControllerStatus.from_bits(self._access.read(Property.CSTS)).rdy

        gone = self._access.read(Property.CSTS) == _ALL_ONES
        self._await("reset", stopped, 0 if gone else self._ready_seconds)

    def _await(self, step: str, reached: Callable[[], bool], seconds: float) -> None:
        deadline = time.monotonic() + seconds
        try:
            while True:
                late = time.monotonic() > deadline
                if reached():
                    return
                if late:
                    raise TransportError(f"it took more than {seconds:g} s")
                time.sleep(0.001)
        except TransportError as error:
            raise TransportError(
                f"{self.name}: the controller did not {step}: {error}. See dmesg."
            ) from None

    def _enable(self) -> None:
        """Reset the controller, and start it with an admin queue."""
        access = self._access
        cap = PciCapabilities.from_bits(access.read(Property.CAP) | access.read(4) << 32)
        self._ready_seconds = (cap.to + 1) / 2
        self._stride, self._page_size = 4 << cap.dstrd, PAGE_SIZE << cap.mpsmin
        self._io_entries = max(2, min(_IO_ENTRIES, cap.mqes + 1))
        self._disable()
        self._pool = DmaPool(lambda size: access.allocate(size, self._page_size), self._page_size)
        admin = QueuePair(0, _ADMIN_ENTRIES, self._pool)
        access.write(_AQA, (_ADMIN_ENTRIES - 1) << 16 | _ADMIN_ENTRIES - 1)
        for offset, ring in ((_ASQ, admin.submissions), (_ACQ, admin.completions)):
            access.write(offset, ring.address & _ALL_ONES)
            access.write(offset + 4, ring.address >> 32)
        access.allow_dma(True)
        css = ALL_COMMAND_SETS if cap.iocss else 0
        self._configuration = Configuration(en=True, css=css, mps=cap.mpsmin, iosqes=6, iocqes=4)
        access.write(Property.CC, self._configuration.bits)
        self._await("start", lambda: self._status().rdy, self._ready_seconds)
        access.write(_INTMS, _ALL_ONES)  # the admin queue cannot be made without an interrupt
        self._queues.append(admin)

    def _prepare(self) -> IdentifyController:
        """Do what a driver does before the first I/O, and return the controller's identity."""
        identity = self._require(Identify(cns=Cns.CONTROLLER), IdentifyController.SIZE)
        controller = IdentifyController.decode(identity)
        mdts = self._page_size << controller.mdts if controller.mdts else MAX_TRANSFER
        self.max_transfer = min(mdts, MAX_TRANSFER)
        self._shutdown_seconds = max(SHUTDOWN_TIMEOUT, min(controller.rtd3e / 1e6, ADMIN_TIMEOUT))
        if controller.ctratt & ELBAS:
            # A refusal costs only the namespaces with such formats, whose commands will say so.
            behavior = SetFeatures(fid=Feature.HOST_BEHAVIOR_SUPPORT)
            self.execute(Request(bytes(behavior), True, bytes(HostBehavior(lbafee=1))))
        self._require(SetFeatures(fid=Feature.NUMBER_OF_QUEUES))
        self._create_io_queue()
        active = Request(bytes(Identify(cns=Cns.ACTIVE_NAMESPACES)), True, read_length=PAGE_SIZE)
        nsids = decode_nsid_list(self.execute(active).data)
        self.nsid = nsids[0] if len(nsids) == 1 else None
        return controller

    def _create_io_queue(self) -> None:
        queue = QueuePair(1, self._io_entries, self._pool)
        create = Sqe(cdw10=(queue.entries - 1) << 16 | queue.qid, cdw11=_CONTIGUOUS)
        self._require(create.replace(opcode=Admin.CREATE_IO_CQ), prp1=queue.completions.address)
        create = create.replace(opcode=Admin.CREATE_IO_SQ, cdw11=queue.qid << 16 | _CONTIGUOUS)
        self._require(create, prp1=queue.submissions.address)
        self._queues.append(queue)
        self.max_depth = queue.entries - 1

    def _shut_down(self) -> None:
        """Delete the I/O queue, and let the controller save its cache."""
        self._timeout = self._shutdown_seconds
        with suppress(TransportError):
            for queue in self._queues[1:]:
                for opcode in (Admin.DELETE_IO_SQ, Admin.DELETE_IO_CQ):
                    self._require(Sqe(opcode=opcode, cdw10=queue.qid))
        if not self._unusable:
            self._access.write(Property.CC, self._configuration.replace(shn=1).bits)
            seconds = self._shutdown_seconds
            self._await("shut down", lambda: self._status().shst == SHUTDOWN_COMPLETE, seconds)
