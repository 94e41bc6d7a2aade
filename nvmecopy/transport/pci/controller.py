"""The transport: a small polling NVMe driver with one admin and one I/O queue.

Opening resets the controller, and closing shuts it down in good order. A command that times out
cannot be taken back, and the controller may still use its buffers. So after a timeout, a fatal
status or a completion that makes no sense, the controller is disabled and loses its access to
memory, and only then do the commands in flight fail. The transport stays unusable from there on.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

from nvmecopy.errors import InputError, TransportError
from nvmecopy.protocol.entries import Sqe
from nvmecopy.protocol.fabrics.commands import (
    Capabilities,
    Configuration,
    ControllerStatus,
    Property,
)
from nvmecopy.protocol.identify.controller import PAGE_SIZE
from nvmecopy.protocol.opcodes import Admin
from nvmecopy.transport.base import Options, Request, Response
from nvmecopy.transport.driver import (
    ADMIN_TIMEOUT,
    ALL_ONES,
    SHUTDOWN_TIMEOUT,
    Driver,
    describe_fault,
    stated_seconds,
)
from nvmecopy.transport.interrupt import HeldInterrupt
from nvmecopy.transport.pci.memory import MAX_TRANSFER, DmaPool, DmaRegion
from nvmecopy.transport.pci.queue import CREATE_QUEUE, Outcomes, QueuePair

# A wait polls without a pause for this long, and then sleeps between looks. Spinning for longer
# takes the processor from an emulated controller.
_SPIN = 0.0005
_LONGEST_SLEEP = 0.005
_ADMIN_ENTRIES = 32

# The registers that only PCIe has, by offset.
_INTMS = 0x0C
_AQA = 0x24
_ASQ = 0x28
_ACQ = 0x30
_DOORBELLS = 0x1000
_CONTIGUOUS = 1  # in Dword 11 of both commands that create a queue
_CRWMT = 0xFFFF  # in CRTO: the time to be ready with media
_PSDT = 0xC0  # in byte 1 of a command
_KEEP_MEMORY = (*CREATE_QUEUE, Admin.DOORBELL_BUFFER_CONFIG)  # they use it after they complete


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


class PciTransport(Driver[QueuePair]):
    """A controller on the PCI bus. It owns `access`, and closes it."""

    _advice = "See dmesg."

    def __init__(self, name: str, access: PciAccess, options: Options) -> None:
        # --timeout may lengthen the driver's own waits, but cuts short only the user's commands.
        super().__init__(name, None)
        self._patience = options.timeout or 0
        self.traits = self.traits._replace(resets_controller=True, busy_waits=True)
        self._access = access
        self._lock = threading.RLock()
        self._outcomes: Outcomes = []  # for `reap`
        self._unusable = ""  # the reason, once the controller has been stopped
        self._interrupted = False  # Ctrl-C has left commands in flight
        self._closed = False
        self._reset_seconds = SHUTDOWN_TIMEOUT
        self._shutdown_seconds = SHUTDOWN_TIMEOUT
        try:
            self._bring_up()
        except BaseException as error:
            self.close()
            if isinstance(error, TransportError):
                error.sent = False  # none of the user's commands was
            raise
        self._timeout = options.timeout

    def execute(self, request: Request) -> Response:
        self._check(request)
        if request.admin and request.sqe[0] in _KEEP_MEMORY:
            raise InputError(
                f"{self.name}: after admin command {request.sqe[0]:02X}h the controller would "
                "keep using a buffer that later commands need. Only the driver sets up queues."
            )
        return self._execute(request)

    def submit(self, batch: Sequence[tuple[int, Request]]) -> None:
        with HeldInterrupt() as interrupt:
            self._start(self._io_queue(), batch, self._outcomes, interrupt)

    def reap(self, seconds: float) -> Outcomes:
        with HeldInterrupt() as interrupt:
            self._wait(self._outcomes, interrupt, seconds)
            with self._lock:
                ended = self._outcomes[:]
                self._outcomes.clear()
        return ended

    def close(self) -> None:
        with self._lock:
            if self._closed:
                return
            self._closed = True
            self._interrupted = False  # deleting a queue aborts its commands
            try:
                if self._queues and not self._unusable:
                    self._retire()
                self._stop("the device was closed")
            finally:
                self._unusable = "the device has been closed. Open it again."
                self._access.close()

    def _check(self, request: Request) -> None:
        super()._check(request)
        sqe, _, data, metadata, read_length, read_metadata_length = request
        if sqe[1] & _PSDT:
            raise InputError(f"{self.name} uses PRPs and no SGLs. Set PSDT to 0.")
        if max(len(data), len(metadata), read_length, read_metadata_length) > MAX_TRANSFER:
            raise InputError(f"{self.name} moves at most {MAX_TRANSFER} bytes. Transfer less.")

    def _execute(self, request: Request) -> Response:
        outcomes: Outcomes = []
        queue = self._queues[0] if request.admin else self._io_queue()
        with HeldInterrupt() as interrupt:
            self._start(queue, [(0, request)], outcomes, interrupt)
            self._wait(outcomes, interrupt)
        outcome = outcomes[0][1]
        if isinstance(outcome, TransportError):
            raise outcome
        return outcome

    def _start(
        self,
        queue: QueuePair,
        batch: Sequence[tuple[int, Request]],
        outcomes: Outcomes,
        interrupt: HeldInterrupt,
    ) -> None:
        """Queue the commands, and ring once. One that cannot be sent gets its outcome at once."""
        with self._lock:
            # A write that Ctrl-C has left in flight could land on later data.
            while self._interrupted and any(each.busy for each in self._queues):
                self._pause()
                interrupt.deliver()
            self._interrupted = False
            now = time.monotonic()
            try:
                for number, request in batch:
                    while queue.full:
                        self._ring(queue)
                        self._pause()
                        now = time.monotonic()
                    try:
                        if self._unusable:
                            raise TransportError(f"{self.name}: {self._unusable}")
                        self._check(request)
                        queue.push(request, now, self._seconds(request), number, outcomes)
                    except (InputError, TransportError) as error:
                        outcomes.append((number, TransportError(str(error), sent=False)))
            finally:
                # A command left unannounced would go out with a later one.
                self._ring(queue)

    def _ring(self, queue: QueuePair) -> None:
        if queue.announced != queue.tail and not self._unusable:
            self._access.write(self._tail_doorbell(queue), queue.tail)
            queue.announced = queue.tail

    def _tail_doorbell(self, queue: QueuePair) -> int:
        """Each queue pair has two doorbells: the submission tail, then the completion head."""
        return _DOORBELLS + 2 * queue.qid * self._stride

    def _head_doorbell(self, queue: QueuePair) -> int:
        return self._tail_doorbell(queue) + self._stride

    def _pause(self) -> None:
        time.sleep(_SPIN)
        self._poll(time.monotonic(), read_status=True)

    def _wait(
        self, outcomes: Outcomes, interrupt: HeldInterrupt, seconds: float = float("inf")
    ) -> None:
        """Poll until `outcomes` has an entry, or the time is up."""
        began = now = time.monotonic()
        try:
            while True:
                waited = now - began
                with self._lock:
                    self._poll(now, read_status=waited > _SPIN)
                interrupt.deliver()
                if outcomes or waited >= seconds:
                    return
                if waited > _SPIN:
                    time.sleep(min(waited / 16, _LONGEST_SLEEP))
                now = time.monotonic()
        except BaseException:
            self._interrupted = True
            raise

    def _poll(self, now: float, read_status: bool) -> None:
        """Collect completions, and stop a controller that has failed.

        `now` is from before the look, so a process that was suspended sees no false timeout.
        """
        if self._unusable:
            return
        try:
            for queue in self._queues:
                if queue.collect(now):
                    self._access.write(self._head_doorbell(queue), queue.head)
                if queue.send_again(now):
                    self._ring(queue)
                if queue.overdue(now):
                    self._stop("a command timed out", "A slow command needs a longer --timeout.")
                    return
            if read_status and ((status := self._read_status()).cfs or not status.rdy):
                raise TransportError(describe_fault(status) or "it is no longer ready")
        except TransportError as error:
            self._stop(f"the controller failed: {error}", self._advice)

    def _read_status(self) -> ControllerStatus:
        return ControllerStatus.from_bits(self._access.read(Property.CSTS))

    def _write_configuration(self, value: int) -> None:
        self._access.write(Property.CC, value)

    def _stop(self, cause: str, advice: str = "") -> None:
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
                queue.abandon(f"{self.name}: {cause}. {result} {advice}".rstrip())

    def _disable(self) -> None:
        self._configure(Configuration())
        self._await("reset", lambda status: not status.rdy, self._reset_seconds)

    def _bring_up(self) -> None:
        """Reset the controller, and start it with an admin queue."""
        access = self._access
        cap = self._read_capabilities()
        self._reset_seconds = max(stated_seconds(cap.to), self._patience)
        self._stride = 4 << cap.dstrd
        page_size = PAGE_SIZE << cap.mpsmin
        self._disable()
        self._pool = DmaPool(lambda size: access.allocate(size, page_size), page_size)
        admin = QueuePair(0, _ADMIN_ENTRIES, self._pool)
        access.write(_AQA, (_ADMIN_ENTRIES - 1) << 16 | _ADMIN_ENTRIES - 1)
        for offset, ring in ((_ASQ, admin.submissions), (_ACQ, admin.completions)):
            access.write(offset, ring.address & ALL_ONES)
            access.write(offset + 4, ring.address >> 32)
        access.allow_dma(True)
        self._enable(cap)
        access.write(_INTMS, ALL_ONES)  # the admin queue cannot be made without an interrupt
        self._queues.append(admin)
        self._prepare(cap, MAX_TRANSFER)
        for queue in self._queues[1:]:
            # Namespaces may need as long again as the controller did.
            queue.not_ready_until = time.monotonic() + self._start_seconds(cap)
        stated = self._controller.rtd3e / 1e6  # RTD3E counts microseconds
        self._shutdown_seconds = max(SHUTDOWN_TIMEOUT, min(stated, ADMIN_TIMEOUT), self._patience)

    def _read_capabilities(self) -> Capabilities:
        low = self._access.read(Property.CAP)
        high = self._access.read(Property.CAP + 4)
        return Capabilities.from_bits(high << 32 | low)

    def _start_seconds(self, cap: Capabilities) -> float:
        # As in Linux: CAP.TO can change once CC is written, and it ends at 127.5 s. CRTO should
        # never be the shorter of the two, but on some drives it is.
        cap = self._read_capabilities()
        units = cap.to
        if cap.crwms:
            units = max(units, self._access.read(Property.CRTO) & _CRWMT)
        return max(stated_seconds(units), self._patience)

    def _create_io_queue(self) -> None:
        queue = QueuePair(1, self.traits.max_depth + 1, self._pool)
        create = Sqe(cdw10=self.traits.max_depth << 16 | queue.qid, cdw11=_CONTIGUOUS)
        self._require(create.replace(opcode=Admin.CREATE_IO_CQ, dptr=queue.completions.address))
        create = create.replace(opcode=Admin.CREATE_IO_SQ, cdw11=queue.qid << 16 | _CONTIGUOUS)
        self._require(create.replace(dptr=queue.submissions.address))
        self._queues.append(queue)

    def _retire(self) -> None:
        """Delete the I/O queue, and shut the controller down. A reset follows in any case."""
        self._timeout = self._shutdown_seconds
        with suppress(TransportError):
            for queue in self._queues[1:]:
                for opcode in (Admin.DELETE_IO_SQ, Admin.DELETE_IO_CQ):
                    self._require(Sqe(opcode=opcode, cdw10=queue.qid))
        risk = "It was reset instead, which can lose writes that were not flushed."
        if self._unusable:  # it failed while its queue was being deleted
            self.close_warning = f"{self.name}: the controller could not be shut down. {risk}"
            return
        try:
            self._shut_down(self._shutdown_seconds)
        except TransportError as error:
            self.close_warning = f"{error} {risk}"
