"""Who may connect to what, and the controllers that exist now."""

from __future__ import annotations

import threading
from collections.abc import Collection

from nvmecopy.errors import NvmeCopyError
from nvmecopy.protocol.fabrics import commands
from nvmecopy.protocol.fabrics.commands import Connect, ConnectData, FabricsCode, offset_of
from nvmecopy.protocol.opcodes import FABRICS
from nvmecopy.protocol.status import Code
from nvmecopy.sim.server.association import (
    Answer,
    Association,
    Backend,
    QueueConnection,
    Seat,
    refusal,
)
from nvmecopy.sim.server.discovery import DiscoveryController
from nvmecopy.sim.server.notices import Notice
from nvmecopy.sim.server.security import Security
from nvmecopy.sim.server.settings import DEFAULT_NQN, IO_QUEUES, QUEUE_SIZE, ServerLog
from nvmecopy.sim.state.shared import Changes
from nvmecopy.sim.subsystem import Subsystem
from nvmecopy.text.wording import quote

_MAX_CNTLID = 0xFFEF


class _Refused(Exception):
    """A Connect that fails. The message says why, for the log."""

    def __init__(self, reason: str, code: int, dw0: int = 0) -> None:
        super().__init__(reason)
        self.answer = refusal(code, dw0)


def _invalid(name: str, reason: str) -> _Refused:
    """Make a refusal that names a field of the Connect command, or of its data."""
    if name in ConnectData.FIELDS:
        where = commands.IN_CONNECT_DATA | offset_of(ConnectData, name)
    else:
        where = offset_of(Connect, name)
    return _Refused(reason, FabricsCode.INVALID_PARAMETERS, where)


class Fabric:
    """A simulated subsystem under an NQN, and a discovery subsystem that lists it."""

    def __init__(
        self,
        subsystem: Subsystem,
        nqn: str = DEFAULT_NQN,
        hosts: Collection[str] = (),
        log: ServerLog | None = None,
        security: Security | None = None,
    ) -> None:
        """Serve `subsystem` to the host NQNs in `hosts`, or to all if that is empty."""
        self.subsystem = subsystem
        self.nqn = nqn
        self.hosts = hosts
        self.log = log or ServerLog()
        self.security = security or Security()
        self.ports: list[int] = []  # the TCP port of each portal, by port identifier from 1
        self._lock = threading.Lock()
        self._associations: list[Association] = []
        self._last_discovery_cntlid = 0
        with subsystem.transaction as drive:
            self.controller = drive.controller
            self._changes = drive.changes

    def connect(self, line: QueueConnection, sqe: bytes, data: bytes) -> tuple[Answer, Seat | None]:
        """Run the first command on a queue, which must be Connect."""
        command = commands.decode_fabrics(sqe) if sqe[0] == FABRICS else None
        try:
            if not isinstance(command, Connect):
                raise _Refused("its first command is not Connect", Code.COMMAND_SEQUENCE_ERROR)
            if len(data) != ConnectData.SIZE:
                raise _Refused(f"its Connect has {len(data)} bytes of data", Code.DATA_SGL_LENGTH)
            if command.recfmt:
                reason = f"its Connect has record format {command.recfmt}"
                raise _Refused(reason, FabricsCode.INCOMPATIBLE_FORMAT)
            if not 0 < command.sqsize < QUEUE_SIZE:
                reason = f"a queue has 2 to {QUEUE_SIZE} entries, not {command.sqsize + 1}"
                raise _invalid("sqsize", reason)
            host = ConnectData.decode(data)
            if line.tls_nqns not in (None, (host.hostnqn, host.subnqn)):
                reason = "its Connect names another host or subsystem than its TLS identity"
                raise _Refused(reason, FabricsCode.INVALID_HOST)
            if command.qid:
                association = self._join(line, command, host)
            else:
                association = self._create(line, command, host)
        except _Refused as refused:
            self.log.note(f"Refused {line.peer}: {refused}.")
            return refused.answer, None
        flow_control = not command.cattr & commands.NO_FLOW_CONTROL
        seat = Seat(association, line, command.qid, command.sqsize + 1, flow_control)
        return Answer(dw0=association.cntlid), seat

    def leave(self, seat: Seat) -> None:
        """Forget a connection that has ended. With the admin queue goes the controller."""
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
        """End every controller of the subsystem, as a loss of power would."""
        for association in self._served():
            association.close()

    def block_size(self, nsid: int) -> int:
        """Return a namespace's block size, or 0 if it is not active."""
        with self.subsystem.transaction as drive:
            namespace = drive.active.get(nsid)
            return namespace.facts.format.data_size if namespace else 0

    def flush(self) -> None:
        # Not a Flush command, which would spring a fault that was meant for a host's.
        with self.subsystem.transaction as drive:
            drive.flush_cache()
        self.subsystem.transaction.sync()

    def _served(self) -> list[Association]:
        with self._lock:
            return [each for each in self._associations if not each.discovery]

    def namespaces_changed(self, by: Association) -> None:
        """Tell the other controllers' hosts that a command has changed the namespaces."""
        for association in self._served():
            if association is not by:
                association.announce(Notice.NAMESPACES)

    def note_changes(self, changes: Changes) -> None:
        """Tell every host of what faults have changed, the first time that a command meets it."""
        with self._lock:
            known = self._changes
            if changes == known:
                return
            self._changes = Changes(*map(max, known, changes))  # another thread may be ahead
        for association in self._served():
            if changes.replaced_namespaces > known.replaced_namespaces:
                association.announce(Notice.NAMESPACES)
            if changes.lost_blocks > known.lost_blocks:
                association.announce(Notice.LBA_STATUS)

    def _create(self, line: QueueConnection, command: Connect, host: ConnectData) -> Association:
        """Make a controller for the Connect of an admin queue."""
        if host.subnqn not in (self.nqn, commands.DISCOVERY_NQN):
            raise _invalid("subnqn", f"{quote(host.subnqn, 223)} is not served here")
        if host.cntlid != commands.DYNAMIC_CONTROLLER:
            raise _invalid("cntlid", f"it asks for controller {host.cntlid}, not for any (FFFFh)")
        if len(host.hostnqn.encode()) > 223:  # an empty one will do, as SPDK's benchmark sends
            raise _invalid("hostnqn", "its host NQN has more than 223 bytes")
        try:
            backend = self._backend(line, host)
            association = Association(backend, line, host, command.kato, self)
        except (NvmeCopyError, OSError) as error:
            reason = f"the simulator could not add a controller: {error}".removesuffix(".")
            raise _Refused(reason, FabricsCode.CONTROLLER_BUSY) from None
        with self._lock:
            self._associations.append(association)
        if not association.discovery:
            self.log.note(f"Controller {association.cntlid} is for the host {host.hostnqn!r}.")
        return association

    def _backend(self, line: QueueConnection, host: ConnectData) -> Backend:
        admitted = not self.hosts or host.hostnqn in self.hosts
        if host.subnqn == commands.DISCOVERY_NQN:
            with self._lock:
                cntlid = self._last_discovery_cntlid % _MAX_CNTLID + 1
                self._last_discovery_cntlid = cntlid
            nqns = [self.nqn] if admitted else []
            tls = bool(self.security.keys.tls)
            return DiscoveryController(cntlid, line.local[0], self.ports, nqns, tls=tls)
        if not admitted:
            reason = f"no --allow-host names the host {host.hostnqn!r}"
            raise _Refused(reason, FabricsCode.INVALID_HOST)
        port = self.ports.index(line.local[1]) + 1
        return self.subsystem.connect(host.hostid, nqn=self.nqn, port=port)

    def _join(self, line: QueueConnection, command: Connect, host: ConnectData) -> Association:
        """Add an I/O queue to the controller that its Connect names."""
        if host.subnqn != self.nqn:
            raise _invalid("subnqn", f"{quote(host.subnqn, 223)} has no I/O queues here")
        for association in self._served():
            if association.cntlid == host.cntlid and association.host.hostnqn == host.hostnqn:
                break
        else:
            raise _invalid("cntlid", f"the host {host.hostnqn!r} has no controller {host.cntlid}")
        if any(host.hostid) and host.hostid != association.host.hostid:
            raise _invalid("hostid", "its host identifier is not that of its admin queue")
        if not association.ready:
            raise _Refused(f"controller {host.cntlid} is not enabled", Code.COMMAND_SEQUENCE_ERROR)
        if not association.attach(command.qid, line):
            raise _invalid("qid", f"queue {command.qid} is in use, or above {IO_QUEUES}")
        return association
