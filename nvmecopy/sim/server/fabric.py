"""Who may connect to what, and the controllers that exist now."""

from __future__ import annotations

import threading
from collections.abc import Collection

from nvmecopy.errors import NvmeCopyError
from nvmecopy.protocol.fabrics import commands
from nvmecopy.protocol.fabrics.commands import Connect, ConnectData, FabricsCode, offset_of
from nvmecopy.protocol.opcodes import FABRICS
from nvmecopy.protocol.status import Code
from nvmecopy.sim.server.association import Answer, Association, Backend, Line, Seat, refusal
from nvmecopy.sim.server.discovery import DiscoveryController
from nvmecopy.sim.server.settings import DEFAULT_NQN, QUEUE_SIZE, ServerLog
from nvmecopy.sim.subsystem import Subsystem
from nvmecopy.text.wording import quote

_MAX_CNTLID = 0xFFEF


class _Refused(Exception):
    def __init__(self, code: int, dw0: int = 0) -> None:
        self.answer = refusal(code, dw0)


def _invalid(name: str) -> _Refused:
    """Names the field of the Connect command, or of its data."""
    if name in ConnectData.FIELDS:
        where = commands.IN_CONNECT_DATA | offset_of(ConnectData, name)
    else:
        where = offset_of(Connect, name)
    return _Refused(FabricsCode.INVALID_PARAMETERS, where)


class Fabric:
    """A simulated subsystem under an NQN, and a discovery subsystem that lists it."""

    def __init__(
        self,
        subsystem: Subsystem,
        nqn: str = DEFAULT_NQN,
        hosts: Collection[str] = (),
        log: ServerLog | None = None,
    ) -> None:
        """Only the host NQNs in `hosts` are admitted, unless it is empty."""
        self.subsystem = subsystem
        self.nqn = nqn
        self.hosts = hosts
        self.log = log or ServerLog()
        self._lock = threading.Lock()
        self._associations: list[Association] = []
        self._discoveries = 0
        with subsystem.transaction as drive:
            self.controller = drive.controller

    def connect(self, line: Line, sqe: bytes, data: bytes) -> tuple[Answer, Seat | None]:
        """The first command on a queue."""
        command = commands.decode_fabrics(sqe) if sqe[0] == FABRICS else None
        try:
            if not isinstance(command, Connect):
                raise _Refused(Code.COMMAND_SEQUENCE_ERROR)
            if len(data) != ConnectData.SIZE:
                raise _Refused(Code.DATA_SGL_LENGTH)
            if command.recfmt:
                raise _Refused(FabricsCode.INCOMPATIBLE_FORMAT)
            if not 0 < command.sqsize < QUEUE_SIZE:
                raise _invalid("sqsize")
            host = ConnectData.decode(data)
            association = (self._join if command.qid else self._create)(line, command, host)
        except _Refused as refused:
            return refused.answer, None
        flow_control = not command.cattr & commands.NO_FLOW_CONTROL
        seat = Seat(association, line, command.qid, command.sqsize + 1, flow_control)
        return Answer(dw0=association.cntlid), seat

    def leave(self, seat: Seat) -> None:
        """A connection has ended. With the admin queue goes the controller."""
        association = seat.association
        if seat.qid:
            association.detach(seat.qid, seat.line)
            return
        with self._lock:
            self._associations.remove(association)
        association.close()
        if not association.discovery:
            self.log.note(f"Controller {association.cntlid} has gone.")

    def drop_all(self) -> None:
        for association in self._served():
            association.close()

    def block_size(self, nsid: int) -> int:
        """0 for a namespace that is not active."""
        with self.subsystem.transaction as drive:
            return drive.active[nsid].facts.format.data_size if nsid in drive.active else 0

    def flush(self) -> None:
        # Not a Flush command, which would spring a fault that was meant for a host's.
        with self.subsystem.transaction as drive:
            drive.flush_cache()
        self.subsystem.transaction.sync()

    def _served(self) -> list[Association]:
        with self._lock:
            return [each for each in self._associations if not each.discovery]

    def namespaces_changed(self, by: Association) -> None:
        for association in self._served():
            if association is not by:
                association.announce_change()

    def _create(self, line: Line, command: Connect, host: ConnectData) -> Association:
        if host.subnqn not in (self.nqn, commands.DISCOVERY_NQN):
            self.log.note(f"A host asked for {quote(host.subnqn, 223)}, which is not served here.")
            raise _invalid("subnqn")
        if host.cntlid != commands.DYNAMIC_CONTROLLER:
            raise _invalid("cntlid")
        if not host.hostnqn or len(host.hostnqn.encode()) > 223:
            raise _invalid("hostnqn")
        try:
            backend = self._backend(line, host)
            association = Association(backend, line, host, command.kato, self)
        except (NvmeCopyError, OSError) as error:
            self.log.note(f"The simulator could not add a controller: {error}")
            raise _Refused(FabricsCode.CONTROLLER_BUSY) from None
        with self._lock:
            self._associations.append(association)
        if not association.discovery:
            self.log.note(f"Controller {association.cntlid} is for the host {host.hostnqn!r}.")
        return association

    def _backend(self, line: Line, host: ConnectData) -> Backend:
        admitted = not self.hosts or host.hostnqn in self.hosts
        if host.subnqn == commands.DISCOVERY_NQN:
            with self._lock:
                cntlid = self._discoveries = self._discoveries % _MAX_CNTLID + 1
            return DiscoveryController(cntlid, *line.local, [self.nqn] * admitted)
        if not admitted:
            self.log.note(f"Refused the host {host.hostnqn!r}: no --allow-host names it.")
            raise _Refused(FabricsCode.INVALID_HOST)
        return self.subsystem.connect(host.hostid, nqn=self.nqn)

    def _join(self, line: Line, command: Connect, host: ConnectData) -> Association:
        if host.subnqn != self.nqn:
            raise _invalid("subnqn")
        for association in self._served():
            if association.cntlid == host.cntlid and association.host.hostnqn == host.hostnqn:
                break
        else:
            raise _invalid("cntlid")
        if any(host.hostid) and host.hostid != association.host.hostid:
            raise _invalid("hostid")
        if not association.ready:
            raise _Refused(Code.COMMAND_SEQUENCE_ERROR)
        if not association.attach(command.qid, line):
            raise _invalid("qid")
        return association
