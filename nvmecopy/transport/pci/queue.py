"""A submission queue and its completion queue, as rings in memory. No I/O.

The host writes a command at the submission queue's tail, and tells the controller by writing the
new tail to a doorbell register. The controller writes each completion into the next entry of the
other ring, with a phase tag that flips on every pass, so that a new entry differs from an old one.
The host says how far it has read through a second doorbell. This class keeps the rings and the
buffers of the commands in flight; its caller writes the doorbells and keeps the time.
"""

from __future__ import annotations

import struct
from typing import NamedTuple

from nvmecopy.errors import TransportError
from nvmecopy.protocol.entries import Cqe, Sqe
from nvmecopy.protocol.fabrics.commands import offset_of
from nvmecopy.protocol.opcodes import Admin
from nvmecopy.protocol.status import Code, Status
from nvmecopy.protocol.wire import packer
from nvmecopy.transport.base import Outcome, Request, Response
from nvmecopy.transport.pci.memory import DmaBuffer, DmaPool

Outcomes = list[tuple[int, Outcome]]
CREATE_QUEUE = (Admin.CREATE_IO_SQ, Admin.CREATE_IO_CQ)

_CID = struct.Struct("<H")
_POINTERS = struct.Struct("<3Q")
_RESULT = packer(Cqe, "dw0", "dw1")
_CID_OFFSET = offset_of(Sqe, "cid")
_POINTERS_OFFSET = offset_of(Sqe, "mptr")
_CIDS = 0xFFFF  # FFFFh itself means "no command" in the error log
_SUCCESS = Status()
_NOT_READY_PAUSE = 0.05  # seconds


class _Outstanding(NamedTuple):
    """A command in flight. Its outcome will be appended to `outcomes`, with `number`."""

    request: Request
    data: DmaBuffer | None
    metadata: DmaBuffer | None
    sent_at: float
    seconds: float  # its timeout
    number: int
    outcomes: Outcomes


class QueuePair:
    """Two rings of `entries` entries each, which hold one command fewer than that."""

    def __init__(self, qid: int, entries: int, pool: DmaPool) -> None:
        self.qid = qid
        self.entries = entries
        self.submissions = pool.allocate(entries * Sqe.SIZE)
        self.completions = pool.allocate(entries * Cqe.SIZE)
        self.tail = 0  # of the submission queue
        self.head = 0  # of the completion queue
        self.announced = 0  # the tail as the controller last heard it
        self._dwords = self.completions.memory.cast("I")
        self._phase = 1
        self._pool = pool
        self._outstanding: dict[int, _Outstanding] = {}  # by command identifier, oldest first
        self._cid = 0
        # Until this time, a command that meets a namespace which is still starting is sent again.
        self.not_ready_until = 0.0
        self._turned_away: list[_Outstanding] = []
        self._send_again_at = 0.0

    @property
    def full(self) -> bool:
        return len(self._outstanding) + len(self._turned_away) >= self.entries - 1

    @property
    def busy(self) -> bool:
        return bool(self._outstanding or self._turned_away)

    def overdue(self, now: float) -> bool:
        """Tell whether the oldest command is past its deadline."""
        for oldest in self._outstanding.values():
            return oldest.sent_at + oldest.seconds < now
        return False

    def push(
        self, request: Request, now: float, seconds: float, number: int, outcomes: Outcomes
    ) -> None:
        """Put a command at the tail of a queue that is not full."""
        sqe, _, data, metadata, length, metadata_length = request
        data_buffer = None
        metadata_buffer = None
        mptr = prp1 = prp2 = 0  # nothing is mapped at 0, so the IOMMU stops a stray transfer
        if not self.qid and sqe[0] in CREATE_QUEUE:
            prp1 = Sqe.decode(sqe).dptr  # only the driver sends these, and names a ring
        if length := max(len(data), length):
            data_buffer = self._pool.take(data, length)
            prp1 = data_buffer.address
            prp2 = data_buffer.second_prp(length)
        if metadata or metadata_length:
            metadata_buffer = self._pool.take(metadata, max(len(metadata), metadata_length))
            mptr = metadata_buffer.address
        # Identifiers go round, so that a completion that comes twice meets no other command.
        cid = (self._cid + 1) % _CIDS
        while cid in self._outstanding:
            cid = (cid + 1) % _CIDS
        ring = self.submissions.memory
        start = self.tail * Sqe.SIZE
        ring[start : start + Sqe.SIZE] = sqe
        _CID.pack_into(ring, start + _CID_OFFSET, cid)
        _POINTERS.pack_into(ring, start + _POINTERS_OFFSET, mptr, prp1, prp2)
        command = _Outstanding(
            request, data_buffer, metadata_buffer, now, seconds, number, outcomes
        )
        self._cid = cid
        self._outstanding[cid] = command
        self.tail = (self.tail + 1) % self.entries

    def collect(self, now: float) -> bool:
        """Deliver the completions that have arrived, and tell whether there were any.

        Raises TransportError for a completion of no command in flight.
        """
        found = False
        # Dword 3 comes first, in one access: the rest, and the data, are valid once its phase is.
        while (last := self._dwords[self.head * 4 + 3]) >> 16 & 1 == self._phase:
            start = self.head * Cqe.SIZE
            cid = last & 0xFFFF
            cqe = bytes(self.completions.memory[start : start + Cqe.SIZE])
            if cid not in self._outstanding:
                raise TransportError(f"it completed command {cid}, which was not in flight")
            command = self._outstanding.pop(cid)
            self.head = (self.head + 1) % self.entries
            if not self.head:
                self._phase ^= 1
            response = self._response(command, cqe, last >> 17)
            if now < self.not_ready_until and _is_starting(response.status):
                self._turned_away.append(command)
                self._send_again_at = now + _NOT_READY_PAUSE
            else:
                command.outcomes.append((command.number, response))
            found = True
        return found

    def send_again(self, now: float) -> bool:
        """Push the commands whose namespace was not ready, after a pause. Tell whether any were."""
        if not self._turned_away or now < self._send_again_at:
            return False
        commands = self._turned_away
        self._turned_away = []
        for command in commands:
            self.push(command.request, now, command.seconds, command.number, command.outcomes)
        return True

    def abandon(self, message: str) -> None:
        """End every command in flight with an error. Their buffers are never used again."""
        for command in [*self._outstanding.values(), *self._turned_away]:
            command.outcomes.append((command.number, TransportError(message)))
        self._outstanding.clear()
        self._turned_away.clear()

    def _response(self, command: _Outstanding, cqe: bytes, status_field: int) -> Response:
        status = Status.from_field(status_field) if status_field else _SUCCESS
        request = command.request
        data = b""
        metadata = b""
        if buffer := command.data:
            if request.read_length and status.ok:
                data = bytes(buffer.memory[: request.read_length])
            self._pool.give_back(buffer)
        if buffer := command.metadata:
            if request.read_metadata_length and status.ok:
                metadata = bytes(buffer.memory[: request.read_metadata_length])
            self._pool.give_back(buffer)
        dw0, dw1 = _RESULT.unpack_from(cqe)
        return Response(status, dw0, dw1, data, metadata, cqe)


def _is_starting(status: Status) -> bool:
    """Whether a command was not carried out only because its namespace is not ready yet."""
    return status.code == Code.NAMESPACE_NOT_READY and not status.dnr
