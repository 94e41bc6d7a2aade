"""A controller over NVMe/TCP: brought up, kept alive and shut down as a driver would."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from contextlib import suppress

from nvmecopy.errors import InputError, TransportError
from nvmecopy.protocol.entries import Sqe
from nvmecopy.protocol.fabrics import commands
from nvmecopy.protocol.fabrics.commands import (
    Capabilities,
    Connect,
    ConnectData,
    ControllerStatus,
    FabricsCode,
    Property,
    PropertyGet,
    PropertySet,
)
from nvmecopy.protocol.fabrics.keys import Keys
from nvmecopy.protocol.fabrics.pdu import ADMIN_CAPSULE_DATA
from nvmecopy.protocol.opcodes import FABRICS, Admin, sends_data
from nvmecopy.transport.base import Options, Outcome, Request, Response
from nvmecopy.transport.driver import ADMIN_TIMEOUT, IO_TIMEOUT, SHUTDOWN_TIMEOUT, Driver
from nvmecopy.transport.tcp.address import Address, host_identity
from nvmecopy.transport.tcp.authentication import authenticate
from nvmecopy.transport.tcp.link import MAX_DATA, Dialer
from nvmecopy.transport.tcp.notices import NAMESPACE_NOTICES, NamespaceNotices
from nvmecopy.transport.tcp.queue import Queue

SETUP_TIMEOUT = 10.0  # seconds, for each step of connecting
KATO = 30.0  # seconds of silence after which the target may end our controller
_LONGEST_TIMEOUT = 2_000_000.0  # the system counts milliseconds in 31 bits
_CLOSED = "the connection is closed."
_AUTHENTICATION = (
    "the target requires in-band authentication (DH-HMAC-CHAP). Give the host's secret with "
    "--dhchap-secret @FILE."
)


def _plainly_fits(request: Request) -> bool:
    """Pass the usual I/O command at a glance, in half the time of the full check.

    It passes nothing that `TcpTransport._check` would refuse, and leaves all doubts to that.
    """
    sqe, _, data, metadata, read_length, read_metadata_length = request
    if len(sqe) != Sqe.SIZE or sqe[0] == FABRICS or metadata or read_metadata_length:
        return False
    if sqe[0] & 1:  # the opcode's bit for data to the controller
        return not read_length and len(data) <= MAX_DATA
    return not data and read_length <= MAX_DATA


class TcpTransport(Driver[Queue]):
    """A controller whose queues are TCP connections.

    When either fails both end, and nothing reconnects: a new connection is a new controller, with
    other features and no memory of what was in flight.
    """

    _advice = "Check the target's log."

    def __init__(self, address: Address, options: Options, keys: Keys, name: str = "") -> None:
        self._address = address._replace(port=address.port or commands.IO_PORT)
        super().__init__(name or str(self._address), min(options.timeout or 0, _LONGEST_TIMEOUT))
        self.traits = self.traits._replace(separate_metadata=False)
        self.identity = host_identity(options)
        self._options = options
        self.keys = keys
        self._setup_timeout = self._timeout or SETUP_TIMEOUT
        self._discovery = address.nqn == commands.DISCOVERY_NQN
        self._dialer = Dialer(self._address, self.identity.nqn, options, keys.tls)
        self.authenticated = False  # whether the admin queue has run DH-HMAC-CHAP
        self._cntlid = commands.DYNAMIC_CONTROLLER
        self._lock = threading.RLock()  # of both queues
        self._in_capsule = 0  # on the I/O queue
        self._ended = threading.Event()
        self._notices: NamespaceNotices | None = None  # once a job has asked for them
        try:
            self._start()
        except BaseException as error:
            self._end(_CLOSED)
            if isinstance(error, TransportError):
                error.sent = False  # of the caller's commands, none
            raise

    def execute(self, request: Request) -> Response:
        self._check(request)
        if request.admin:
            return self._queues[0].execute(request, ADMIN_CAPSULE_DATA, self._seconds(request))
        return self._io_queue().execute(request, self._in_capsule, self._seconds(request))

    def submit(self, batch: Sequence[tuple[int, Request]]) -> None:
        """Start a batch. If the fabric cannot carry one command, InputError says so and none go."""
        for _, request in batch:
            if not _plainly_fits(request):
                self._check(request)
        self._io_queue().submit(batch, self._in_capsule, self._timeout or IO_TIMEOUT)

    def reap(self, seconds: float) -> list[tuple[int, Outcome]]:
        queue = self._queues[-1]
        outcomes = queue.reap(seconds)
        self.polled_seconds = queue.link.stream.polled_seconds
        return outcomes

    def namespace_notices(self) -> int:
        if self._notices is None:
            if not self._controller.oaes & NAMESPACE_NOTICES:
                return 0
            self._notices = NamespaceNotices(self._queues[0], self._send)
        return self._notices.count()

    def _check(self, request: Request) -> None:
        super()._check(request)
        sqe, _, data, metadata, read_length, read_metadata_length = request
        if metadata or read_metadata_length:
            raise InputError(
                f"{self.name}: NVMe/TCP has no metadata buffer. Put the metadata in the data, as "
                "extended blocks."
            )
        outbound = sends_data(commands.direction(sqe))
        against_the_direction = read_length if outbound else data
        if against_the_direction:
            raise InputError(
                f"{self.name}: over NVMe/TCP the opcode sets the direction, and {sqe[0]:02X}h "
                f"{'sends' if outbound else 'does not send'} data to "
                "the controller. Check the opcode and the buffer."
            )
        if (read_length or len(data)) > MAX_DATA:
            raise InputError(f"{self.name}: one command carries at most {MAX_DATA >> 20} MiB.")

    def close(self) -> None:
        try:
            if not self._ended.is_set():
                self._setup_timeout = min(self._setup_timeout, SHUTDOWN_TIMEOUT)
                for queue in self._queues[1:]:
                    queue.close(_CLOSED)
                # Every completion has been reported, so a failure here loses nothing.
                with suppress(TransportError):
                    self._shut_down(self._setup_timeout)
        finally:
            self._end(_CLOSED)

    def _end(self, reason: str) -> None:
        self._ended.set()
        for queue in reversed(self._queues):
            queue.close(reason)

    def _start(self) -> None:
        self._cntlid = self._connect(commands.ADMIN_QUEUE_SIZE - 1, 0 if self._discovery else KATO)
        response = self._require(PropertyGet(ofst=Property.CAP, attrib=1))
        cap = Capabilities.from_bits((response.dw1 or 0) << 32 | response.dw0)
        self._enable(cap)
        if not self._discovery:
            threading.Thread(target=self._keep_alive, name="tcp-keep-alive", daemon=True).start()
        self._prepare(cap, MAX_DATA, io=not self._discovery)

    def _create_io_queue(self) -> None:
        if not self._controller.icdoff:
            self._in_capsule = self._controller.ioccsz * 16 - Sqe.SIZE
        self._connect(self.traits.max_depth, 0)

    def _connect(self, depth: int, kato: float) -> int:
        """Add the next queue, and return the controller's identifier."""
        link = self._dialer.open(self.name, self._setup_timeout)
        command = Connect(qid=len(self._queues), sqsize=depth, kato=round(kato * 1000))
        data = ConnectData(
            hostid=self.identity.id,
            cntlid=self._cntlid,
            subnqn=self._address.nqn,
            hostnqn=self.identity.nqn,
        )
        queue = Queue(self.name, link, depth, self._lock, self._end)
        self._queues.append(queue)
        request = Request(bytes(command), data=bytes(data))
        response = queue.execute(request, data.SIZE, self._setup_timeout)
        if not response.status.ok:
            raise TransportError(f"{self.name}: {self._refusal(response)}")
        if response.dw0 & commands.ASCR:
            raise TransportError(
                f"{self.name}: the target requires authentication and then TLS with a key made "
                "from it (secure channel concatenation), which nvmecopy cannot do. Use a port that "
                "takes --tls-key."
            )
        if response.dw0 & commands.ATR:
            self._authenticate(queue)
        elif not command.qid:  # a target may spare the I/O queues, as newer Linux does
            self._refuse_unauthenticated()
        return response.dw0 & 0xFFFF

    def _authenticate(self, queue: Queue) -> None:
        def execute(request: Request) -> Response:
            return queue.execute(request, ADMIN_CAPSULE_DATA, self._setup_timeout)

        if self.keys.host is None:
            raise TransportError(f"{self.name}: {_AUTHENTICATION}")
        nqns = self.identity.nqn, self._address.nqn
        authenticate(self.name, execute, nqns, self.keys.host, self.keys.controller)
        self.authenticated = True

    def _refuse_unauthenticated(self) -> None:
        """Stop if the user gave a secret and the target does not authenticate.

        Few discovery services ever do, so there only a demand for the target's proof counts.
        """
        key = self.keys.controller if self._discovery else self.keys.host
        if key and not key.optional:
            peer = "discovery service" if self._discovery else "target"
            spared = " Newer Linux does not under TLS." if self.keys.tls else ""
            raise TransportError(
                f"{self.name}: the {peer} does not authenticate the host {self.identity.nqn}, so "
                f"the secret in {key.place} would go unused.{spared} Check --hostnqn and the "
                "target, or connect without that secret."
            )

    def _refusal(self, response: Response) -> str:
        code = response.status.code
        if code == FabricsCode.AUTHENTICATION_REQUIRED:
            return _AUTHENTICATION
        if code == FabricsCode.INVALID_HOST:
            return (
                f"the subsystem does not admit the host {self.identity.nqn}. Allow that NQN on the "
                "target, or give another with --hostnqn."
            )
        subnqn = commands.IN_CONNECT_DATA | commands.offset_of(ConnectData, "subnqn")
        if code == FabricsCode.INVALID_PARAMETERS and response.dw0 == subnqn:
            if self._discovery:
                return "this port has no discovery service. Try another port, or name the NQN."
            portal = self._address._replace(nqn="")
            return f"there is no such subsystem. 'nvmecopy discover {portal}' lists them."
        failure = commands.describe_status(response.status)
        if meaning := commands.explain_connect(response.status, response.dw0):
            failure += f": {meaning}"
        return f"Connect failed with {failure}. {self._advice}"

    def _read_status(self) -> ControllerStatus:
        return ControllerStatus.from_bits(self._require(PropertyGet(ofst=Property.CSTS)).dw0)

    def _write_configuration(self, value: int) -> None:
        self._require(PropertySet(ofst=Property.CC, value=value))

    def _keep_alive(self) -> None:
        request = Request(bytes(Sqe(opcode=Admin.KEEP_ALIVE)))
        timeout = max(self._timeout or 0, ADMIN_TIMEOUT)
        with suppress(TransportError):  # the next command reports it
            while not self._ended.wait(KATO / 3):
                self._queues[0].execute(request, 0, timeout)

    def _execute(self, request: Request) -> Response:
        response = self._queues[0].execute(request, ADMIN_CAPSULE_DATA, self._setup_timeout)
        if response.status.code == FabricsCode.AUTHENTICATION_REQUIRED:
            raise TransportError(f"{self.name}: {_AUTHENTICATION}")
        return response
