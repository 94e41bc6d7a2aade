"""One host's queue: PDUs in, commands to its controller, PDUs out."""

from __future__ import annotations

import socket
import time
from collections import deque
from contextlib import suppress
from typing import NamedTuple

from nvmecopy.errors import NvmeCopyError, TransportError
from nvmecopy.protocol.entries import Cqe
from nvmecopy.protocol.fabrics import commands
from nvmecopy.protocol.fabrics.commands import FabricsCode
from nvmecopy.protocol.fabrics.pdu import (
    LAST_PDU,
    MAX_ALIGNMENT,
    SUCCESS,
    DataHeader,
    Encoder,
    Fes,
    Framer,
    Header,
    IcReq,
    IcResp,
    Pdu,
    PduError,
    PduType,
    field_error,
    looks_like_tls,
    termination,
)
from nvmecopy.protocol.fabrics.tls import TlsError
from nvmecopy.protocol.opcodes import returns_data, sends_data
from nvmecopy.protocol.status import Code
from nvmecopy.protocol.wire import packer
from nvmecopy.sim.server.association import Answer, Association, Seat, refusal
from nvmecopy.sim.server.fabric import Fabric
from nvmecopy.sim.server.security import Authenticator, TlsTarget
from nvmecopy.sim.server.settings import IN_CAPSULE, MAX_DATA, MAXH2CDATA, QUEUE_SIZE

# For a host to connect and authenticate, finish a PDU, send asked-for data, or read ours.
STALL_SECONDS = 30.0
_TICK_SECONDS = 0.5
_EVENT_TICK_SECONDS = 0.01  # once a host waits for events, which another thread may post
_CHUNK = 1 << 16
_CQE = packer(Cqe, "dw0", "dw1", "sqhd", "sqid", "cid", "p sf")
_NO_HEAD = 0xFFFF  # as SQHD, without flow control


class _Ended(Exception):
    """Why the connection is over, if that is worth saying."""


class _Waiting(NamedTuple):
    """A command whose data an R2T has asked for."""

    sqe: bytes
    length: int
    data: bytearray


class Connection:
    """One TCP connection, which only its own thread reads and writes.

    Commands run one at a time, in the order in which their data is complete.
    """

    def __init__(self, peer: socket.socket, fabric: Fabric) -> None:
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        peer.settimeout(_TICK_SECONDS)
        self._fabric = fabric
        self.peer = "{} port {}".format(*peer.getpeername())
        self.local: tuple[str, int] = peer.getsockname()[:2]
        key = fabric.security.keys.tls
        compat = fabric.security.tls_compat
        self._tls = TlsTarget(key, fabric.nqn, compat=compat) if key else None
        self._socket = peer
        self._authenticator: Authenticator | None = None  # once Connect has asked for it
        self._admitted = False  # connected, and authenticated if need be
        self._framer = Framer(MAXH2CDATA)
        self._encoder: Encoder | None = None  # once ICReq has come
        self._seat: Seat | None = None  # once Connect has succeeded
        self._head = 0
        self._waiting: dict[int, _Waiting] = {}  # by command identifier, which is also the TTAG
        self._batch: list[tuple[bytes, bytes]] = []  # I/O commands to run, with their data
        self._output = bytearray()
        self._events: deque[tuple[int, Answer]] = deque()
        self._dropped = False
        self._heard = time.monotonic()

    @property
    def tls_nqns(self) -> tuple[str, str] | None:
        return self._tls.nqns if self._tls else None

    def drop(self) -> None:
        """End the connection, from any thread."""
        self._dropped = True
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def post(self, cid: int, answer: Answer) -> None:
        """Complete an Asynchronous Event Request within a tick, from any thread."""
        self._events.append((cid, answer))

    def serve(self) -> None:
        """Serve the host until the connection ends, and log why it did."""
        try:
            self._run()
        except PduError as error:
            self._note(f"it sent {error}")
            self._output += termination(PduType.C2H_TERM_REQ, error)
        except _Ended as reason:
            self._note(str(reason))
        except TlsError as error:
            self._note(self._tls_failure(str(error)))
        except OSError:
            pass  # hosts end a connection with a reset as a matter of course
        finally:
            with suppress(OSError, _Ended):
                self._flush()
            self.drop()
            if self._seat is not None:
                self._fabric.leave(self._seat)
            self._socket.close()

    def _tls_failure(self, reason: str) -> str:
        if self._tls is None or self._encoder:
            return f"TLS failed ({reason})"
        if reason == "wrong version number":
            return "it did not start with TLS, which this target requires"
        return f"TLS failed ({reason}): {self._tls.doubt}"

    def _note(self, reason: str) -> None:
        if reason and not self._dropped:
            self._fabric.log.note(f"Dropped {self.peer}: {reason}.")

    def _run(self) -> None:
        while not self._dropped:
            while self._events and self._encoder:
                cid, answer = self._events.popleft()
                self._output += self._encoder.response(self._cqe(cid, answer))
                self._flush()
            try:
                chunk = self._socket.recv(_CHUNK)
            except TimeoutError:
                self._check_timers()
                continue
            if not chunk:
                if self._authenticator and not self._admitted:
                    raise _Ended("it left without authenticating")
                return
            self._framer.feed(self._tls.session.decrypt(chunk) if self._tls else chunk)
            if self._encoder is None and looks_like_tls(self._framer.unframed):
                raise _Ended("it asked for TLS, and this target has no --tls-key")
            self._work()
            if self._tls and self._tls.session.ended:
                self._tls.session.check()
                return
            if self._admitted:
                self._heard = time.monotonic()
            else:
                self._check_timers()

    def _work(self) -> None:
        """Act on the PDUs that have come, and run their I/O commands as a batch."""
        try:
            while not self._dropped and (pdu := self._framer.take()):
                self._receive(pdu)
        except PduError:
            self._run_batch()  # the commands before it were sound
            raise
        self._run_batch()
        self._flush()

    def _check_timers(self) -> None:
        if self._seat is not None and self._seat.qid == 0 and self._seat.association.expired:
            raise _Ended("its keep-alive timer ran out")
        owing = not self._admitted or self._waiting or self._framer.unframed
        if owing and time.monotonic() - self._heard > STALL_SECONDS:
            if self._admitted:
                what = "finish a command"
            elif self._seat is None:
                what = "send Connect"
            else:
                what = "authenticate"
            raise _Ended(f"it did not {what} within {STALL_SECONDS:g} s")

    def _flush(self) -> None:
        """Send the waiting PDUs, and whatever TLS itself has to say."""
        output = bytes(self._output)
        self._output.clear()
        if self._tls:
            if output:
                self._tls.session.encrypt(output)
            output = self._tls.session.outgoing()
        self._send(output)

    def _send(self, raw: bytes) -> None:
        rest = memoryview(raw)
        moved = time.monotonic()
        while rest:
            try:
                rest = rest[self._socket.send(rest) :]
                moved = time.monotonic()
            except TimeoutError:
                if time.monotonic() - moved > STALL_SECONDS:
                    raise _Ended(f"it read nothing for {STALL_SECONDS:g} s") from None

    def _receive(self, pdu: Pdu) -> None:
        if not pdu.from_host:
            raise field_error(f"{pdu.name}, a target's PDU", pdu.header_bytes, Header, "type")
        if pdu.type == PduType.H2C_TERM_REQ:
            raise _Ended(f"it reported: {pdu.header}")
        is_first = self._encoder is None
        if (pdu.type == PduType.IC_REQ) != is_first:
            raise PduError(f"{pdu.name} out of turn", Fes.SEQUENCE_ERROR, pdu.header_bytes)
        if not pdu.data_digest_ok:
            message = f"{pdu.name} with a bad data digest"
            raise PduError(message, Fes.SEQUENCE_ERROR, pdu.header_bytes)
        if self._encoder is None:
            self._initialize(pdu)
        elif pdu.type == PduType.CAPSULE_CMD:
            self._take_command(pdu, self._encoder)
        else:
            self._take_data(pdu, self._encoder)

    def _initialize(self, pdu: Pdu) -> None:
        request = IcReq.decode(pdu.raw)
        if request.pfv or request.hpda > MAX_ALIGNMENT:
            name = "pfv" if request.pfv else "hpda"
            message = f"ICReq with {name.upper()} {getattr(request, name)}"
            raise field_error(message, pdu.raw, IcReq, name, Fes.UNSUPPORTED_PARAMETER)
        self._framer.digests = request.digests
        self._encoder = Encoder(request.digests, request.hpda)
        self._output += bytes(
            IcResp(hdgst=request.hdgst, ddgst=request.ddgst, maxh2cdata=MAXH2CDATA)
        )

    def _take_command(self, pdu: Pdu, encoder: Encoder) -> None:
        """Check a capsule, and then run its command or ask for its data."""
        sqe = pdu.entry
        data = pdu.data
        cid, offset, length, kind = commands.addressing(sqe)
        if len(data) > IN_CAPSULE:
            message = f"{len(data)} bytes in a capsule that holds {IN_CAPSULE}"
            raise PduError(message, Fes.DATA_LIMIT_EXCEEDED, pdu.header_bytes)
        if cid in self._waiting or len(self._waiting) >= QUEUE_SIZE:
            message = f"command {cid:04X}h twice, or to a full queue"
            raise PduError(message, Fes.SEQUENCE_ERROR, pdu.header_bytes)
        if self._seat is not None:
            self._head = (self._head + 1) % self._seat.size
        inbound = sends_data(commands.direction(sqe))
        if length and (code := _sgl_fault(inbound, offset, length, kind, len(data))):
            self._answer(encoder, sqe, b"", refusal(code))
        elif length > IN_CAPSULE and not self._admitted:
            # Nothing that is allowed yet is so long, and a stranger gets no buffer.
            code = FabricsCode.AUTHENTICATION_REQUIRED if self._seat else Code.DATA_SGL_LENGTH
            self._answer(encoder, sqe, b"", refusal(code))
        elif length and inbound and kind == commands.SGL_TRANSPORT:
            self._waiting[cid] = _Waiting(sqe, length, bytearray())
            self._output += encoder.r2t(cid, cid, 0, length)
        else:
            self._execute(encoder, sqe, data[offset : offset + length])

    def _take_data(self, pdu: Pdu, encoder: Encoder) -> None:
        """Add H2CData to the command that waits for it, and run the command once it has all."""
        cid, ttag, offset, length = pdu.transfer
        waiting = self._waiting.get(cid)
        header = pdu.header_bytes
        if waiting is None or ttag != cid:
            message = f"H2CData for command {cid:04X}h and tag {ttag:04X}h, which no R2T named"
            raise field_error(message, header, DataHeader, "ttag" if waiting else "cccid")
        if offset != len(waiting.data):
            message = f"H2CData for offset {offset}, where {len(waiting.data)} was next"
            raise field_error(message, header, DataHeader, "datao")
        if length > waiting.length - offset:
            message = f"H2CData of {length} bytes, where {waiting.length - offset} were left"
            raise PduError(message, Fes.DATA_OUT_OF_RANGE, header)
        waiting.data.extend(pdu.data)
        if len(waiting.data) == waiting.length:
            del self._waiting[cid]
            self._execute(encoder, waiting.sqe, bytes(waiting.data))
        elif pdu.flags & LAST_PDU:
            raise field_error("the last H2CData too early", header, Header, "flags")

    def _execute(self, encoder: Encoder, sqe: bytes, data: bytes) -> None:
        """Run a command whose data is complete. An I/O command only joins the batch."""
        if self._seat is None:
            self._connect(encoder, sqe, data)
        elif self._authenticator and (own := self._authenticator.answer(sqe, data)):
            self._answer(encoder, sqe, data, own)
            self._review(self._authenticator, self._seat)
        elif self._seat.qid:
            self._batch.append((sqe, data))
        else:
            self._flush()  # a delay or a power loss must not catch the completions before it
            try:
                answer = self._seat.association.admin(sqe, data)
            except (NvmeCopyError, OSError) as error:
                answer = self._failed(self._seat.association, error)
            if answer is not None:
                self._answer(encoder, sqe, data, answer)
            else:
                self._socket.settimeout(_EVENT_TICK_SECONDS)

    def _connect(self, encoder: Encoder, sqe: bytes, data: bytes) -> None:
        answer, self._seat = self._fabric.connect(self, sqe, data)
        self._head = 1  # Connect was the queue's first entry
        security = self._fabric.security
        if self._seat and security.keys.host:
            host = self._seat.association.host
            self._authenticator = Authenticator(security.keys.host, security, host)
            answer = answer._replace(dw0=answer.dw0 | commands.ATR)
        elif self._seat:
            self._admitted = True
        self._answer(encoder, sqe, data, answer)

    def _review(self, authenticator: Authenticator, seat: Seat) -> None:
        """Act on a step of authentication. A host that fails is told, and then dropped."""
        transactions = authenticator.transactions
        host = seat.association.host.hostnqn
        if authenticator.finished:
            raise _Ended(f"authentication failed: the host {host!r} {transactions.error}")
        if transactions.authenticated and not self._admitted and not seat.qid:
            self._fabric.log.note(f"The host {host!r} has authenticated.")
        self._admitted = transactions.authenticated

    def _run_batch(self) -> None:
        """Run the I/O commands that wait. None is answered before it has been committed."""
        batch = self._batch
        self._batch = []
        while batch and self._seat and self._encoder and not self._dropped:
            self._flush()  # as for an admin command
            try:
                answers = self._seat.association.io(batch)
            except (NvmeCopyError, OSError) as error:
                answers = [self._failed(self._seat.association, error)] * len(batch)
            for (sqe, data), answer in zip(batch, answers, strict=False):
                self._answer(self._encoder, sqe, data, answer)
            del batch[: len(answers)]

    def _failed(self, association: Association, error: Exception) -> Answer:
        """Return the answer to a command that raised, or end all connections if it has none."""
        if not isinstance(error, TransportError):
            self._fabric.log.note(f"A command failed inside the simulator: {error}")
            return refusal(Code.INTERNAL_ERROR)
        if not association.closed:
            self._fabric.log.note(f"Dropped every host. {error}")
            self._fabric.drop_all()
        raise _Ended from None

    def _answer(self, encoder: Encoder, sqe: bytes, sent: bytes, answer: Answer) -> None:
        """Queue a command's data and completion for sending, and log the command."""
        cid, _, length, _ = commands.addressing(sqe)
        data = b""
        if returns_data(commands.direction(sqe)) and answer.status.ok:
            if len(answer.data) > length:
                answer = refusal(Code.DATA_SGL_LENGTH)
            else:
                data = answer.data.ljust(length, b"\0")  # Linux counts on its whole buffer
        seat = self._seat
        cqe = self._cqe(cid, answer)
        # SUCCESS stands for a completion of all zeros, so it cannot carry a queue head.
        if data and seat and not seat.flow_control and not answer.dw0 and not answer.dw1:
            self._output += encoder.c2h_data(cid, 0, data, LAST_PDU | SUCCESS)
        else:
            if data:
                self._output += encoder.c2h_data(cid, 0, data, LAST_PDU)
            self._output += encoder.response(cqe)
        name = seat.association.name if seat else "ctrl -"
        qid = seat.qid if seat else 0
        self._fabric.log.command(name, qid, sqe, sent, cqe)

    def _cqe(self, cid: int, answer: Answer) -> bytes:
        seat = self._seat
        head = self._head if seat is None or seat.flow_control else _NO_HEAD
        qid = seat.qid if seat else 0
        return _CQE.pack(answer.dw0, answer.dw1, head, qid, cid, answer.status.field << 1)


def _sgl_fault(inbound: bool, offset: int, length: int, kind: int, in_capsule: int) -> int:
    """Return the status for a data pointer that cannot be followed, or 0."""
    if kind == commands.SGL_TRANSPORT:
        return Code.INVALID_FIELD if length > MAX_DATA else 0
    if kind != commands.SGL_IN_CAPSULE or not inbound:
        return Code.SGL_TYPE
    if offset > in_capsule:
        return Code.SGL_OFFSET
    return Code.DATA_SGL_LENGTH if offset + length > in_capsule else 0
