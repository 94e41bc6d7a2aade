"""A controller as one host sees it over a fabric: properties, queues, keep-alive and events."""

from __future__ import annotations

import threading
import time
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from nvmecopy.protocol.commands.admin import (
    Cns,
    Feature,
    GetFeatures,
    GetLogPage,
    Identify,
    SetFeatures,
)
from nvmecopy.protocol.commands.io import BlockCommand
from nvmecopy.protocol.entries import ALL_NAMESPACES, Cqe, Sqe
from nvmecopy.protocol.fabrics import commands
from nvmecopy.protocol.fabrics.commands import (
    Capabilities,
    Configuration,
    Connect,
    ConnectData,
    ControllerStatus,
    FabricsCode,
    Property,
    PropertyGet,
    PropertySet,
)
from nvmecopy.protocol.identify.controller import PAGE_SIZE, IdentifyController
from nvmecopy.protocol.logs import Log
from nvmecopy.protocol.opcodes import FABRICS, Admin, Io
from nvmecopy.protocol.status import Code, Status
from nvmecopy.sim.controller import Controller, Reply
from nvmecopy.sim.server import settings
from nvmecopy.sim.server.notices import Notice, Notices
from nvmecopy.sim.state.shared import Changes

_CHANGES_NAMESPACES = (Admin.FORMAT_NVM, Admin.NAMESPACE_MANAGEMENT, Admin.NAMESPACE_ATTACHMENT)
_TRANSFERS = (Io.READ, Io.WRITE, Io.COMPARE, Io.ZONE_APPEND)
_SEVERAL_CONTROLLERS = 1 << 1  # in CMIC
_LONG_HOST_ID = 1 << 0  # in CTRATT
_SGLS = 1 << 0 | 1 << 18 | 1 << 20 | 1 << 21  # SGLs, longer than the data, offsets, transport ones
_KAS = 10  # steps of a second
# The features that only a fabric has, with their defaults.
_OWN_FEATURES = {
    Feature.NUMBER_OF_QUEUES: (settings.IO_QUEUES - 1) << 16 | (settings.IO_QUEUES - 1),
    Feature.ASYNCHRONOUS_EVENT_CONFIGURATION: 0,
    Feature.KEEP_ALIVE_TIMER: 0,
}
_CHANGEABLE = 1 << 2  # a feature's capabilities


class Answer(NamedTuple):
    """The outcome of a command, before it has a place in a queue."""

    status: Status = Status()
    dw0: int = 0
    dw1: int = 0
    data: bytes = b""


def refusal(code: int, dw0: int = 0) -> Answer:
    """Make a failure that a retry would not change."""
    return Answer(Status(code, dnr=True), dw0)


class Backend(Protocol):
    """A simulated controller, or a discovery controller."""

    @property
    def cntlid(self) -> int: ...
    def execute(self, sqe: bytes, *, admin: bool, data: bytes = b"") -> Reply: ...
    def reset(self) -> None: ...
    def close(self) -> None: ...


class QueueConnection(Protocol):
    """The connection that carries a queue."""

    peer: str
    local: tuple[str, int]

    @property
    def tls_nqns(self) -> tuple[str, str] | None:
        """The host and the subsystem that its TLS identity names."""

    def drop(self) -> None: ...
    def post(self, cid: int, answer: Answer) -> None: ...


class ServedSubsystem(Protocol):
    """What a controller needs of the subsystem that it shares."""

    controller: IdentifyController

    def block_size(self, nsid: int) -> int: ...
    def namespaces_changed(self, by: Association) -> None: ...
    def note_changes(self, changes: Changes) -> None: ...
    def flush(self) -> None: ...


class Seat(NamedTuple):
    """What Connect made of a connection."""

    association: Association
    line: QueueConnection
    qid: int
    size: int
    flow_control: bool


class Association:
    """One host's controller, from the Connect of its admin queue until that queue ends."""

    def __init__(
        self,
        backend: Backend,
        line: QueueConnection,
        host: ConnectData,
        kato: int,
        owner: ServedSubsystem,
    ) -> None:
        self.host = host
        self.cntlid = backend.cntlid
        self.discovery = host.subnqn == commands.DISCOVERY_NQN
        self.name = f"{'disc' if self.discovery else 'ctrl'} {self.cntlid}"
        self._backend = backend
        self._line = line
        self._owner = owner
        self._capped = not 0 < owner.controller.mdts <= settings.MAX_MDTS  # by us, not the drive
        self.closed = False
        self._lock = threading.Lock()  # of the queues, which other threads reach
        self._queues: dict[int, QueueConnection] = {}
        self._cc = Configuration()
        self._csts = ControllerStatus()
        self._features = _OWN_FEATURES | {Feature.KEEP_ALIVE_TIMER: kato}
        self._alive = time.monotonic()
        self._notices = Notices()

    @property
    def ready(self) -> bool:
        return self._csts.rdy and not self._csts.shst

    @property
    def expired(self) -> bool:
        """Whether the host has been silent for its keep-alive timeout, and one step more."""
        kato = self._features[Feature.KEEP_ALIVE_TIMER] / 1000
        return bool(kato) and time.monotonic() - self._alive > kato + _KAS / 10

    def attach(self, qid: int, line: QueueConnection) -> bool:
        """Take an I/O queue on, and say whether its identifier was free."""
        with self._lock:
            free = qid <= settings.IO_QUEUES and qid not in self._queues and self.ready
            if free:
                self._queues[qid] = line
            return free

    def detach(self, qid: int, line: QueueConnection) -> None:
        with self._lock:
            if self._queues.get(qid) is line:
                del self._queues[qid]

    def close(self) -> None:
        """End the controller and its queues. Any thread may call it, any number of times."""
        self.closed = True
        self._line.drop()
        self._disable()
        self._backend.close()  # which also ends an injected delay

    def _disable(self) -> None:
        with self._lock:
            self._csts = ControllerStatus()
            queues = self._queues
            self._queues = {}
        self._notices.drop_requests()
        for line in queues.values():
            line.drop()

    def io(self, batch: Sequence[tuple[bytes, bytes]]) -> list[Answer]:
        """Run the first of these SQEs with their data, and as many more as one commit takes."""
        if refused := self._refuse_io(batch[0][0]):
            return [refused]
        assert isinstance(self._backend, Controller)  # a discovery controller has no I/O queue
        allowed = []
        for sqe, data in batch:
            if self._refuse_io(sqe):
                break  # it is refused as the first of the next batch
            allowed.append((sqe, data, b""))
        completions = self._backend.execute_batch(allowed)
        self._owner.note_changes(self._backend.changes)
        return [Answer(status, dw0, dw1, data) for status, dw0, dw1, data, _ in completions]

    def _refuse_io(self, sqe: bytes) -> Answer | None:
        if sqe[0] == FABRICS:
            return refusal(Code.INVALID_OPCODE)
        if not self.ready:
            return refusal(Code.COMMAND_SEQUENCE_ERROR)
        if self._capped and sqe[0] in _TRANSFERS:
            command = BlockCommand.decode(sqe)
            length = command.count * self._owner.block_size(command.nsid)
            if length > PAGE_SIZE << settings.MAX_MDTS:
                return refusal(Code.INVALID_FIELD)
        return None

    def admin(self, sqe: bytes, data: bytes) -> Answer | None:
        """Run an admin command. Returns None for one that completes later."""
        opcode = sqe[0]
        if opcode == FABRICS:
            return self._fabrics(sqe)
        if opcode == Admin.KEEP_ALIVE and self._csts.rdy:
            self._alive = time.monotonic()
            return Answer()
        if not self.ready:
            return refusal(Code.COMMAND_SEQUENCE_ERROR)
        if opcode == Admin.ASYNCHRONOUS_EVENT_REQUEST:
            return self._request_event(Sqe.decode(sqe).cid)
        if opcode in (Admin.GET_FEATURES, Admin.SET_FEATURES):
            return self._feature(sqe, data)
        if opcode == Admin.GET_LOG_PAGE:
            return self._log(sqe)
        if opcode == Admin.IDENTIFY and Identify.decode(sqe).cns == Cns.CONTROLLER:
            return self._identify(sqe)
        answer = self._forward(sqe, data)
        if opcode in _CHANGES_NAMESPACES and answer.status.ok:
            self._owner.namespaces_changed(self)
        return answer

    def _forward(self, sqe: bytes, data: bytes = b"") -> Answer:
        reply = self._backend.execute(sqe, admin=True, data=data)
        cqe = Cqe.decode(reply.cqe)
        return Answer(cqe.status, cqe.dw0, cqe.dw1, reply.data)

    def _log(self, sqe: bytes) -> Answer:
        command = GetLogPage.decode(sqe)
        if command.lid == Notice.NAMESPACES.lid:
            return self._changed_namespaces(command)
        answer = self._forward(sqe)
        if command.lid == Notice.LBA_STATUS.lid and answer.status.ok:
            self._notices.read_log(Notice.LBA_STATUS, retain=command.rae)
        if command.lid != Log.EFFECTS:
            return answer
        log = bytearray(answer.data)
        for opcode in (Admin.ASYNCHRONOUS_EVENT_REQUEST, Admin.KEEP_ALIVE):
            at = opcode * 4 - command.lpo  # each opcode has a dword
            if 0 <= at < len(log):
                log[at] |= 1  # supported
        return answer._replace(data=bytes(log))

    def _identify(self, sqe: bytes) -> Answer:
        """Return the drive's Identify Controller data, with what the fabric adds and limits."""
        answer = self._forward(sqe)
        if not answer.status.ok:
            return answer
        own = IdentifyController.decode(answer.data)
        notices = own.oaes & Notice.LBA_STATUS.bit
        if own.nn:
            notices |= Notice.NAMESPACES.bit
        served = own.replace(
            subnqn=self.host.subnqn,
            cmic=own.cmic | _SEVERAL_CONTROLLERS,
            mdts=min(own.mdts or settings.MAX_MDTS, settings.MAX_MDTS),
            oaes=notices,
            ctratt=own.ctratt | _LONG_HOST_ID,
            aerl=settings.EVENT_REQUESTS - 1,
            kas=_KAS,
            maxcmd=settings.QUEUE_SIZE,
            sgls=_SGLS,
            ioccsz=(Sqe.SIZE + settings.IN_CAPSULE) // 16,
            iorcsz=Cqe.SIZE // 16,
            msdbd=1,
        )
        return answer._replace(data=bytes(served))

    def _fabrics(self, sqe: bytes) -> Answer:
        command = commands.decode_fabrics(sqe)
        if isinstance(command, Connect):
            return refusal(FabricsCode.CONTROLLER_BUSY)
        if not isinstance(command, PropertyGet | PropertySet):
            return refusal(Code.INVALID_OPCODE)
        eight_bytes = command.ofst == Property.CAP  # the others have four
        if command.attrib != int(eight_bytes):
            return refusal(Code.INVALID_FIELD)
        if isinstance(command, PropertyGet):
            return self._property(command.ofst)
        if command.ofst != Property.CC:
            return refusal(Code.INVALID_FIELD)
        self._configure(Configuration.from_bits(command.value & 0xFFFF_FFFF))
        return Answer()

    def _property(self, offset: int) -> Answer:
        if offset == Property.CAP:
            cap = Capabilities(mqes=settings.QUEUE_SIZE - 1, cqr=True, to=15, ncss=True, iocss=True)
            return Answer(dw0=cap.bits & 0xFFFF_FFFF, dw1=cap.bits >> 32)
        if offset == Property.VS:
            if self.discovery:
                return Answer(dw0=settings.DISCOVERY_VERSION)
            return Answer(dw0=self._owner.controller.ver)
        if offset == Property.CC:
            return Answer(dw0=self._cc.bits)
        if offset == Property.CSTS:
            return Answer(dw0=self._csts.bits)
        return refusal(Code.INVALID_FIELD)

    def _configure(self, cc: Configuration) -> None:
        before = self._cc
        self._cc = cc
        if before.en and not cc.en:
            self._disable()
            self._backend.reset()
        elif cc.en and not before.en:
            usable = not cc.mps and not cc.ams and cc.css in (0, commands.ALL_COMMAND_SETS)
            self._csts = ControllerStatus(rdy=usable, cfs=not usable)
            self._alive = time.monotonic()
        if cc.shn and not before.shn:
            if not self.discovery:
                self._owner.flush()  # after a shutdown the power may go
            self._csts = self._csts.replace(shst=commands.SHUTDOWN_COMPLETE)

    def _feature(self, sqe: bytes, data: bytes) -> Answer:
        get = GetFeatures.decode(sqe)
        command = SetFeatures.decode(sqe)
        if command.fid not in _OWN_FEATURES:
            return self._forward(sqe, data)
        fid = Feature(command.fid)
        if command.opcode == Admin.GET_FEATURES:
            default = _OWN_FEATURES[fid]
            by_select = (self._features[fid], default, default, _CHANGEABLE)  # none is saved
            if get.sel >= len(by_select):
                return refusal(Code.INVALID_FIELD)
            return Answer(dw0=by_select[get.sel])
        if command.sv:
            return refusal(Code.FEATURE_NOT_SAVEABLE)
        if fid != Feature.NUMBER_OF_QUEUES:
            self._features[fid] = command.cdw11
            self._alive = time.monotonic()
            return Answer()
        queue_counts = (command.cdw11 >> 16, command.cdw11 & 0xFFFF)
        if 0xFFFF in queue_counts:  # 65,536 queues, which no controller can have
            return refusal(Code.INVALID_FIELD)
        if self._queues:
            return refusal(Code.COMMAND_SEQUENCE_ERROR)
        return Answer(dw0=self._features[fid])

    def announce(self, notice: Notice) -> None:
        """Tell this host of a change, from any thread, once it has asked to hear of such."""
        self._notices.add(notice)
        self._post_notices()

    def _request_event(self, cid: int) -> Answer | None:
        if not self._notices.add_request(cid):
            return refusal(Code.AER_LIMIT)
        self._post_notices()
        return None

    def _post_notices(self) -> None:
        configuration = self._features[Feature.ASYNCHRONOUS_EVENT_CONFIGURATION]
        for cid, notice in self._notices.take_due(configuration):
            self._line.post(cid, Answer(dw0=notice.dw0))

    def _changed_namespaces(self, command: GetLogPage) -> Answer:
        """Return the log. FFFFFFFFh in its first entry tells the host to look at them all."""
        changed = self._notices.read_log(Notice.NAMESPACES, retain=command.rae)
        first = ALL_NAMESPACES if changed else 0
        return log_page(first.to_bytes(4, "little").ljust(4096, b"\0"), command)


def log_page(log: bytes, command: GetLogPage) -> Answer:
    """Return the part of a log that a command asks for."""
    length = (command.numd + 1) * 4
    if command.lpo > len(log) or command.lpo % 4 or length > settings.MAX_DATA:
        return refusal(Code.INVALID_FIELD)
    return Answer(data=log[command.lpo : command.lpo + length].ljust(length, b"\0"))
