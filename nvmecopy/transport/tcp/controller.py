"""A controller over NVMe/TCP: brought up, kept alive and shut down as a driver would."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cached_property
from typing import TYPE_CHECKING

from nvmecopy.errors import InputError, TransportError
from nvmecopy.protocol.commands.admin import Cns, Feature, GetFeatures, Identify, SetFeatures
from nvmecopy.protocol.entries import Command, Sqe
from nvmecopy.protocol.fabrics import commands
from nvmecopy.protocol.fabrics.commands import (
    Capabilities,
    Configuration,
    Connect,
    ConnectData,
    ControllerStatus,
    FabricsCode,
    FabricsCommand,
    Property,
    PropertyGet,
    PropertySet,
)
from nvmecopy.protocol.fabrics.keys import Keys
from nvmecopy.protocol.fabrics.pdu import ADMIN_CAPSULE_DATA
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.protocol.identify.controller import ELBAS, PAGE_SIZE, IdentifyController
from nvmecopy.protocol.identify.namespace import decode_nsid_list
from nvmecopy.protocol.opcodes import Admin, opcode_name, sends_data
from nvmecopy.transport.base import Options, Request, Response, Transport
from nvmecopy.transport.tcp.address import Address, host_identity
from nvmecopy.transport.tcp.link import MAX_DATA, Dialer
from nvmecopy.transport.tcp.queue import MAX_DEPTH, Queue

if TYPE_CHECKING:
    from nvmecopy.transport.ioctl.local_disks import LocalDisks

# Seconds. The first two are Linux's.
IO_TIMEOUT, ADMIN_TIMEOUT, SETUP_TIMEOUT, SHUTDOWN_TIMEOUT = 30.0, 60.0, 10.0, 5.0
KATO = 30.0
_LONGEST_TIMEOUT = 2_000_000.0  # the system counts milliseconds in 31 bits
_WITHOUT_IO_QUEUES = (2, 3)  # CNTRLTYPE: discovery and administrative controllers
_CLOSED = "the connection is closed."
_AUTHENTICATION = (
    "the target requires in-band authentication (DH-HMAC-CHAP). Give the host's secret with "
    "--dhchap-secret @FILE."
)


class TcpTransport(Transport):
    """A controller with one admin and one I/O queue.

    When either fails both end, and nothing reconnects: a new connection is a new controller, with
    other features and no memory of what was in flight.
    """

    separate_metadata = False
    fresh_controller = True
    can_submit = True

    def __init__(self, address: Address, options: Options, keys: Keys, name: str = "") -> None:
        self._address = address._replace(port=address.port or commands.IO_PORT)
        self.name = name or str(self._address)
        self.identity = host_identity(options)
        self._options = options._replace(timeout=min(options.timeout or 0, _LONGEST_TIMEOUT))
        self._setup_timeout = self._options.timeout or SETUP_TIMEOUT
        self._io_timeout = self._options.timeout or IO_TIMEOUT
        self._keys = keys
        self._dialer = Dialer(self._address, self.identity.nqn, options, keys.tls)
        self.authenticated = False  # whether the admin queue has run DH-HMAC-CHAP
        self._cntlid = commands.DYNAMIC_CONTROLLER
        self._queues: list[Queue] = []  # by queue identifier
        self._lock = threading.RLock()  # of both queues
        self._in_capsule = 0  # on the I/O queue
        self._enabled: Configuration | None = None
        self._ended = threading.Event()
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
            timeout = self._options.timeout or ADMIN_TIMEOUT
            return self._queues[0].execute(request, ADMIN_CAPSULE_DATA, timeout)
        return self._io_queue().execute(request, self._in_capsule, self._io_timeout)

    def submit(self, batch: Sequence[tuple[int, Request]]) -> None:
        """Start a batch. If the fabric cannot carry one command, InputError says so and none go."""
        for _, request in batch:
            sqe, _, data, metadata, read_length, read_metadata_length = request
            if (  # a quick look, which passes nearly all commands
                len(sqe) != Sqe.SIZE
                or (read_length if sqe[0] & 1 else data)
                or (read_length or len(data)) > MAX_DATA
                or metadata
                or read_metadata_length
            ):
                self._check(request)
        self._io_queue().submit(batch, self._in_capsule, self._io_timeout)

    def reap(self, seconds: float) -> list[tuple[int, Response | TransportError]]:
        return self._queues[-1].reap(seconds)

    def _check(self, request: Request) -> None:
        """Refuse a command that the fabric cannot carry."""
        sqe, _, data, metadata, read_length, read_metadata_length = request
        if metadata or read_metadata_length:
            raise InputError(
                f"{self.name}: NVMe/TCP has no metadata buffer. Put the metadata in the data, as "
                "extended blocks."
            )
        if len(sqe) != Sqe.SIZE:
            raise InputError(f"A command is {Sqe.SIZE} bytes, but this one is {len(sqe)}.")
        outbound = sends_data(commands.direction(sqe))
        if read_length if outbound else data:
            raise InputError(
                f"{self.name}: over NVMe/TCP the opcode sets the direction, and {sqe[0]:02X}h "
                f"{'sends' if outbound else 'does not send'} data to "
                "the controller. Check the opcode and the buffer."
            )
        if (read_length or len(data)) > MAX_DATA:
            raise InputError(f"{self.name}: one command carries at most {MAX_DATA >> 20} MiB.")

    def _io_queue(self) -> Queue:
        if len(self._queues) < 2:
            raise InputError(f"{self.name} takes only admin commands. Name an NVM subsystem.")
        return self._queues[1]

    def claim(
        self, *, reads: Collection[int] = (), writes: Collection[int] = (), force: bool = False
    ) -> AbstractContextManager[object]:
        if sys.platform != "linux":
            return nullcontext()
        return self._local_disks.claim(reads, writes, force)

    @cached_property
    def _local_disks(self) -> LocalDisks:
        from nvmecopy.transport.ioctl.kernel import Kernel  # noqa: PLC0415 (Linux only)
        from nvmecopy.transport.ioctl.local_disks import LocalDisks  # noqa: PLC0415 (Linux only)

        return LocalDisks(Kernel(), self._controller)

    def close(self) -> None:
        try:
            enabled, self._enabled = self._enabled, None
            if enabled is not None and not self._ended.is_set():
                self._setup_timeout = min(self._setup_timeout, SHUTDOWN_TIMEOUT)
                # Every completion has been reported, so a failure here loses nothing.
                with suppress(TransportError):
                    self._shut_down(enabled)
        finally:
            self._end(_CLOSED)

    def _shut_down(self, enabled: Configuration) -> None:
        for queue in self._queues[1:]:
            queue.close(_CLOSED)
        self._require(PropertySet(ofst=Property.CC, value=enabled.replace(shn=1).bits))
        self._await(lambda csts: csts.shst == commands.SHUTDOWN_COMPLETE, self._setup_timeout)

    def _end(self, reason: str) -> None:
        self._ended.set()
        for queue in reversed(self._queues):
            queue.close(reason)

    def _start(self) -> None:
        discovery = self._address.nqn == commands.DISCOVERY_NQN
        self._cntlid = self._connect(commands.ADMIN_QUEUE_SIZE - 1, 0 if discovery else KATO)
        cap = self._enable()
        if not discovery:
            threading.Thread(target=self._keep_alive, name="tcp-keep-alive", daemon=True).start()
        raw = self._require(Identify(cns=Cns.CONTROLLER), read=IdentifyController.SIZE).data
        controller = self._controller = IdentifyController.decode(raw)
        mdts = PAGE_SIZE << cap.mpsmin << controller.mdts if controller.mdts else MAX_DATA
        self.max_transfer = min(mdts, MAX_DATA)
        if discovery or controller.cntrltype in _WITHOUT_IO_QUEUES:
            return
        if controller.ctratt & ELBAS:
            self._enable_extended_formats()
        if not controller.icdoff:
            self._in_capsule = controller.ioccsz * 16 - Sqe.SIZE
        # A queue of N entries holds N - 1 commands, so the 0's based sizes are also the depths.
        self.max_depth = max(1, min(MAX_DEPTH, cap.mqes, (controller.maxcmd or 0x10000) - 1))
        self._require(SetFeatures(fid=Feature.NUMBER_OF_QUEUES))
        self._connect(self.max_depth, 0)
        listed = self._send(Identify(cns=Cns.ACTIVE_NAMESPACES), read=PAGE_SIZE).data
        nsids = decode_nsid_list(listed) if len(listed) == PAGE_SIZE else []
        self.nsid = nsids[0] if len(nsids) == 1 else None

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
        from nvmecopy.transport.tcp.authentication import authenticate  # noqa: PLC0415 (start-up)

        def execute(request: Request) -> Response:
            return queue.execute(request, ADMIN_CAPSULE_DATA, self._setup_timeout)

        if self._keys.host is None:
            raise TransportError(f"{self.name}: {_AUTHENTICATION}")
        nqns = self.identity.nqn, self._address.nqn
        authenticate(self.name, execute, nqns, self._keys.host, self._keys.controller)
        self.authenticated = True

    def _refuse_unauthenticated(self) -> None:
        """Stop if the user gave a secret and the target does not authenticate.

        Few discovery services ever do, so there only a demand for the target's proof counts.
        """
        discovery = self._address.nqn == commands.DISCOVERY_NQN
        key = self._keys.controller if discovery else self._keys.host
        if key:
            peer = "discovery service" if discovery else "target"
            spared = " Newer Linux does not under TLS." if self._keys.tls else ""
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
            if self._address.nqn == commands.DISCOVERY_NQN:
                return "this port has no discovery service. Try another port, or name the NQN."
            portal = self._address._replace(nqn="")
            return f"there is no such subsystem. 'nvmecopy discover {portal}' lists them."
        meaning = commands.explain_connect(response.status, response.dw0)
        return (
            f"Connect failed with {commands.describe_status(response.status)}"
            f"{f': {meaning}' if meaning else ''}. Check the target's log."
        )

    def _enable(self) -> Capabilities:
        response = self._require(PropertyGet(ofst=Property.CAP, attrib=1))
        cap = Capabilities.from_bits((response.dw1 or 0) << 32 | response.dw0)
        css = commands.ALL_COMMAND_SETS if cap.iocss else 0
        enabled = Configuration(en=True, css=css, mps=cap.mpsmin, iosqes=6, iocqes=4)
        self._require(PropertySet(ofst=Property.CC, value=enabled.bits))
        self._await(lambda csts: csts.rdy, self._options.timeout or (cap.to + 1) / 2)
        self._enabled = enabled
        return cap

    def _await(self, reached: Callable[[ControllerStatus], bool], seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while True:
            csts = ControllerStatus.from_bits(self._require(PropertyGet(ofst=Property.CSTS)).dw0)
            if reached(csts) and not csts.cfs:
                return
            if csts.cfs or time.monotonic() > deadline:
                state = (
                    "reports a fatal status" if csts.cfs else f"is not ready after {seconds:g} s"
                )
                raise TransportError(
                    f"{self.name}: the controller {state}. Check the target's log."
                )
            time.sleep(0.01)

    def _enable_extended_formats(self) -> None:
        """Set LBAFEE unless it is set. Linux's passthru target refuses any change."""
        feature, size = Feature.HOST_BEHAVIOR_SUPPORT, HostBehavior.SIZE
        current = self._send(GetFeatures(fid=feature), read=size).data
        behavior = HostBehavior.decode(current) if len(current) == size else HostBehavior()
        if not behavior.lbafee:
            # A refusal costs only the namespaces with such formats, whose commands will say so.
            self._send(SetFeatures(fid=feature), bytes(behavior.replace(lbafee=1)))

    def _keep_alive(self) -> None:
        request = Request(bytes(Sqe(opcode=Admin.KEEP_ALIVE)))
        timeout = max(self._options.timeout or 0, ADMIN_TIMEOUT)
        with suppress(TransportError):  # the next command reports it
            while not self._ended.wait(KATO / 3):
                self._queues[0].execute(request, 0, timeout)

    def _send(
        self, command: Command | FabricsCommand, data: bytes = b"", read: int = 0
    ) -> Response:
        request = Request(bytes(command), data=data, read_length=read)
        return self._queues[0].execute(request, ADMIN_CAPSULE_DATA, self._setup_timeout)

    def _require(self, command: Command | FabricsCommand, read: int = 0) -> Response:
        response = self._send(command, read=read)
        if response.status.ok and len(response.data) == read:
            return response
        if response.status.code == FabricsCode.AUTHENTICATION_REQUIRED:
            raise TransportError(f"{self.name}: {_AUTHENTICATION}")
        if isinstance(command, FabricsCommand):
            name = commands.FCTYPE_NAMES[command.fctype]
        else:
            name = opcode_name(command.opcode, admin=True)
        short = f"returned {len(response.data)} of {read} bytes"
        outcome = short if response.status.ok else f"failed with {response.status}"
        raise TransportError(f"{self.name}: {name} {outcome} in set-up. Check the target's log.")
