"""What one line of the shell sent, and which of it the user meant."""

from __future__ import annotations

import threading
from collections import deque
from typing import NamedTuple

from nvmecopy.capture.interpret import live_record
from nvmecopy.capture.record import Record
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.admin import Cns, GetLogPage, Identify
from nvmecopy.protocol.commands.copy import TagOrder
from nvmecopy.protocol.identify.facts import Facts
from nvmecopy.protocol.logs import Log
from nvmecopy.protocol.opcodes import Admin, Io, opcode_name
from nvmecopy.transport.base import Request, Response

KEPT = 200  # of one line's commands
_MAX_DATA = 16 << 10  # more than the longest list of descriptors

_FEATURES = (Admin.GET_FEATURES, Admin.SET_FEATURES)
# Commands that are there to show Identify data, and the structure that each shows.
_IDENTIFIES = {
    "id-ctrl": Cns.CONTROLLER,
    "id-ns": Cns.NAMESPACE,
    "nvm-id-ns": Cns.COMMAND_SET_NAMESPACE,
}
# A copy is verified by Reads, and a write may be followed by a Flush.
_IO_WEIGHTS: dict[int, int] = {
    Io.COPY: 3,
    Io.READ: 1,
    Io.FLUSH: 1,
    Io.ZONE_MANAGEMENT_RECEIVE: 0,
    Io.RESERVATION_REPORT: 0,
}


class SentCommand(NamedTuple):
    """One command that the shell sent, with its completion."""

    device: Device
    sqe: bytes
    admin: bool
    data: bytes  # never users' blocks
    response: Response | None

    @property
    def failed(self) -> bool:
        return self.response is None or not self.response.status.ok

    @property
    def outcome(self) -> str:
        status = self.response.status if self.response else "no completion"
        return f"{opcode_name(self.sqe[0], admin=self.admin)}: {status}"

    def weight(self, command: str) -> int:
        """Rate how likely this is to be the point of `command`. Housekeeping rates 0."""
        opcode = self.sqe[0]
        if command == "passthru":
            return 1
        if not self.admin:
            return _IO_WEIGHTS.get(opcode, 2)
        if opcode == Admin.IDENTIFY:
            return int(_IDENTIFIES.get(command) == Identify.decode(self.sqe).cns)
        if opcode == Admin.GET_LOG_PAGE and GetLogPage.decode(self.sqe).lid == Log.ANA:
            return int(command == "get-log")
        if opcode in _FEATURES:
            return (command == "host-behavior") * (1 + (opcode == Admin.SET_FEATURES))
        return 2

    def record(self, facts: Facts | None, tag_order: TagOrder) -> Record:
        answer = self.response
        return live_record(
            self.sqe,
            self.admin,
            self.data,
            status=answer.status if answer else None,
            dw0=answer.dw0 if answer else None,
            cqe=answer.cqe if answer else None,
            facts=facts,
            tag_order=tag_order,
        )


class Traffic:
    """The exchanges of one line. Its memory is bounded, however long the job."""

    def __init__(self, command: str = "") -> None:
        self.command = command
        self.tag_order: TagOrder = "big"
        self.count = 0
        self.recent: deque[SentCommand] = deque(maxlen=KEPT)
        self.unanswered = False
        self.reshaped = False  # whether namespaces may have changed
        self.meant: SentCommand | None = None
        self._first_failure: SentCommand | None = None
        self._lock = threading.Lock()

    def add(self, device: Device, request: Request, response: Response | None) -> None:
        described = request.admin or request.sqe[0] in (Io.COPY, Io.DATASET_MANAGEMENT)
        data = b""
        if described and request.data:
            data = request.data
        elif described and response:
            data = response.data
        bare = response and response._replace(data=b"", metadata=b"")
        exchange = SentCommand(device, request.sqe, request.admin, data[:_MAX_DATA], bare)
        weight = exchange.weight(self.command)
        with self._lock:
            self.count += 1
            self.recent.append(exchange)
            self.unanswered |= response is None
            self.reshaped |= request.admin and exchange.weight("") > 0
            if weight and (self.meant is None or weight >= self.meant.weight(self.command)):
                self.meant = exchange
            if weight and exchange.failed and self._first_failure is None:
                self._first_failure = exchange

    def end(self, *, stopped_by_device: bool) -> None:
        """Close the record of a line. What stopped it outranks all else that it sent."""
        if stopped_by_device:
            failures = (each for each in reversed(self.recent) if each.failed)
            self.meant = self._first_failure or self.meant or next(failures, None)
