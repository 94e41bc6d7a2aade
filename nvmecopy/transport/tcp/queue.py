"""One queue pair, which is one TCP connection, with many commands in flight.

The queue has no thread of its own. Whoever waits for a command takes turns at the socket: a turn
waits for it, handles every PDU that has arrived, and sends what the socket takes. The socket never
blocks, so reading goes on while a target is slow to take our data. When several threads wait, one
takes the turns and wakes the others.

Timeouts run on a clock that stops while nobody takes turns. A caller that was held up, as by a full
pipe, therefore does not blame the target for completions that it had not looked at.
"""

from __future__ import annotations

import math
import struct
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic, sleep

from nvmecopy.errors import TransportError
from nvmecopy.protocol.entries import Cqe
from nvmecopy.protocol.fabrics.pdu import (
    DDGSTF,
    DIGEST_SIZE,
    LAST_PDU,
    PLAIN_RESPONSE,
    SUCCESS,
    DataHeader,
    Fes,
    Header,
    Pdu,
    PduError,
    PduType,
    digest,
    field_error,
    termination,
)
from nvmecopy.protocol.status import Status
from nvmecopy.protocol.wire import packer
from nvmecopy.transport.base import Outcome, Request, Response
from nvmecopy.transport.interrupt import HeldInterrupt
from nvmecopy.transport.tcp.link import Link, describe_termination

# A command identifier is a slot and, above it, a count of the slot's uses. A completion that comes
# twice then matches nothing, instead of finishing the slot's next command.
_NEXT_USE = 0x100
_TURN = 0.05  # seconds that one turn waits at most
_LONGEST_STEP = 0.25  # seconds that the clock moves at once; in a longer gap nobody listened
_IDLE = 0.001  # seconds after which we look for a hang-up before we send
_OK = Status()

# The layouts that `_take_successes` reads. A CapsuleResp and a C2HData header are equally long.
_PLAIN = struct.Struct(f"{Header.SIZE}s{Cqe.SIZE}s")  # a CapsuleResp without a digest
_CQE = packer(Cqe, "dw0", "dw1", "cid", "p sf")
_DATA_HEADER = packer(DataHeader, "type flags hlen pdo", "plen", "cccid", "datao", "datal")
# The first four bytes of a command's last C2HData, without digests or padding.
_LAST_DATA = Header(type=PduType.C2H_DATA, flags=LAST_PDU, hlen=_PLAIN.size, pdo=_PLAIN.size).bits


class _Transfer:
    """The data of a command, where it travels apart from the capsule."""

    moved = 0  # bytes asked for by R2Ts, or received
    data_end = 0  # where the data that was asked for ends, in the stream that we send
    ended = False  # the last C2HData has come

    def __init__(self, owed: bytes, read_length: int) -> None:
        self.owed = owed  # data that waits for R2Ts
        self.read_length = read_length
        self.pieces: list[bytes] = []


_NO_TRANSFER = _Transfer(b"", 0)  # shared, and never changed: any data for it is out of range


@dataclass(slots=True)
class _InFlight:
    """A command, from when it takes a slot until its completion."""

    number: int  # the caller's
    outcomes: list[tuple[int, Outcome]]  # the list that its outcome joins
    position: int  # of its capsule, in the stream that we send
    started: float  # by the queue's clock
    timeout: float
    transfer: _Transfer


class Queue:
    """A submission queue and its completion queue. Any number of threads may `execute`."""

    def __init__(
        self,
        name: str,
        link: Link,
        depth: int,
        lock: threading.RLock,
        on_failure: Callable[[str], None],
    ) -> None:
        """`on_failure` is told why the connection ended, unless `close` ended it.

        It is called with `lock` held, so queues that end each other must share that lock.
        """
        self._name = name
        self.link = link
        self._stream = link.stream
        self._on_failure = on_failure
        self._lock = lock
        self._turn_over = threading.Condition(lock)
        self._in_turn = False
        self._waiters = 0
        self._failure: str | None = None
        self._free = list(reversed(range(depth)))
        self._pending: dict[int, _InFlight] = {}  # oldest first
        self._abandoned: set[int] = set()  # command identifiers
        self._reaped: list[tuple[int, Outcome]] = []
        self._queued = link.stream.written  # bytes given to the stream, since the start
        self._clock = 0.0
        self._ticked = monotonic()

    def execute(self, request: Request, in_capsule: int, timeout: float) -> Response:
        """Send one command and wait for it. Ctrl-C ends the wait, and leaves the queue usable.

        Data of up to `in_capsule` bytes goes with the command; more waits to be asked for.
        """
        outcomes: list[tuple[int, Outcome]] = []
        with HeldInterrupt() as interrupt, self._lock:
            while self._unsettled() or self._full():
                self._turn(_TURN)
                interrupt.deliver()
            self._start([(0, request)], outcomes, in_capsule, timeout)
            # A turn checks only the oldest command, which may have been given longer.
            deadline = self._clock + timeout
            try:
                while not outcomes:
                    interrupt.deliver()
                    if self._clock > deadline:
                        self._time_out(timeout)
                    self._turn(_TURN)
            except BaseException:
                self._abandon(outcomes)
                raise
        outcome = outcomes[0][1]
        if isinstance(outcome, TransportError):
            raise outcome
        return outcome

    def submit(self, batch: Iterable[tuple[int, Request]], in_capsule: int, timeout: float) -> None:
        """Start commands, in one send if the socket has room. `reap` returns their outcomes."""
        with HeldInterrupt() as interrupt, self._lock:
            while self._unsettled():
                self._turn(_TURN)
                interrupt.deliver()
            self._start(batch, self._reaped, in_capsule, timeout)

    def reap(self, seconds: float) -> list[tuple[int, Outcome]]:
        """Return the outcomes of submitted commands, waiting up to `seconds` for the first."""
        reaped = self._reaped
        with HeldInterrupt() as interrupt, self._lock:
            end = monotonic() + seconds
            try:
                while not reaped and self._failure is None:
                    self._turn(min(seconds, _TURN))
                    interrupt.deliver()
                    seconds = end - monotonic()
                    if seconds <= 0:
                        break
            except BaseException:
                self._abandon(reaped)
                raise
            outcomes = reaped.copy()
            reaped.clear()
        if not outcomes and seconds > 0:
            sleep(seconds)  # the connection has ended, but the caller counts on the wait
        return outcomes

    def leave_waiting(self, request: Request, outcomes: list[tuple[int, Outcome]]) -> None:
        """Start a command that may never complete. Any turn may add its outcome to `outcomes`."""
        with HeldInterrupt(), self._lock:
            self._start([(0, request)], outcomes, 0, math.inf)

    def poll(self) -> None:
        """Act on what has arrived, without waiting."""
        with HeldInterrupt(), self._lock:
            self._turn(0)

    def close(self, reason: str) -> None:
        """End the connection. Commands in flight, and all later ones, fail with `reason`."""
        with self._lock:
            self._end(reason, failed=False)

    def _abandon(self, outcomes: list[tuple[int, Outcome]]) -> None:
        """Note the commands that Ctrl-C leaves in flight. A write could land on later data."""
        for cid, command in self._pending.items():
            if command.outcomes is outcomes and not command.transfer.read_length:
                self._abandoned.add(cid)
        if self._abandoned:
            threading.Thread(target=self._settle, name="tcp-settle", daemon=True).start()

    def _full(self) -> bool:
        """Whether a command has to wait for a slot. On an ended connection it fails at once."""
        return not self._free and self._failure is None

    def _unsettled(self) -> bool:
        """Whether a command that Ctrl-C left behind is still in flight. None may overtake it."""
        if self._abandoned:
            self._abandoned &= self._pending.keys()
        return bool(self._abandoned)

    def _settle(self) -> None:
        """See those commands through, since the target may still ask for their data."""
        with self._lock:
            while self._unsettled():
                self._turn(_TURN)

    def _start(
        self,
        batch: Iterable[tuple[int, Request]],
        outcomes: list[tuple[int, Outcome]],
        in_capsule: int,
        timeout: float,
    ) -> None:
        """Give each command a slot, and send the capsules together."""
        if monotonic() - self._ticked > _IDLE:
            self._turn(0)  # a command for a connection that has ended is then known to be unsent
        parts: list[bytes] = []
        try:
            for number, request in batch:
                while self._full():
                    self._send(parts)
                    self._turn(_TURN)
                if self._failure is not None:
                    outcomes.append((number, self._error(sent=False)))
                    continue
                cid = self._free.pop()
                data = request.data
                length = len(data) or request.read_length
                transfer = _NO_TRANSFER
                if request.read_length or length > in_capsule:
                    transfer = _Transfer(data, request.read_length)
                    data = b""
                self._pending[cid] = _InFlight(
                    number, outcomes, self._queued, self._clock, timeout, transfer
                )
                capsule = self.link.encoder.capsule(request.sqe, cid, length, data)
                parts.append(capsule)
                self._queued += len(capsule)
            self._send(parts)
        except BaseException:
            self._interrupted()
            raise

    def _send(self, parts: list[bytes]) -> None:
        """Send `parts`, and empty that list."""
        if parts and self._failure is None:
            self._stream.unsent.append(b"".join(parts))
            parts.clear()
            try:
                self._stream.flush()
            except OSError:
                self._turn(0)  # meets the same fault, after any reason that the target gave

    def _turn(self, seconds: float) -> None:
        """Wait up to `seconds` for the socket, and move what can be moved. The lock is held."""
        if self._failure is not None:
            return
        if self._in_turn:
            self._waiters += 1
            try:
                self._turn_over.wait(seconds)
            finally:
                self._waiters -= 1
            return
        try:
            self._in_turn = True
            self._lock.release()
            ready = self._stream.wait(seconds)
        finally:
            self._lock.acquire()
            self._in_turn = False
            if self._waiters:
                self._turn_over.notify_all()
        if ready and self._failure is None:
            self._exchange()
        now = monotonic()
        self._clock += min(now - self._ticked, _LONGEST_STEP)
        self._ticked = now
        oldest = self._oldest()
        if oldest and oldest.started + oldest.timeout < self._clock:
            self._time_out(oldest.timeout)

    def _oldest(self) -> _InFlight | None:
        """Return the oldest command in flight, of those that are expected to complete."""
        for command in self._pending.values():
            if command.timeout < math.inf:
                return command
        return None

    def _time_out(self, timeout: float) -> None:
        """End the connection, as a driver resets. The target may still carry the command out."""
        self._end(f"the target gave no answer in {timeout:g} s. Check it, or raise --timeout.")

    def _exchange(self) -> None:
        """Take what has arrived, and send what that asks for. Any fault ends the connection."""
        stream = self._stream
        try:
            if not stream.fill():
                self._end("the target closed the connection. Check it, and connect again.")
                return
            self._take_pdus()
            if stream.unsent:
                stream.flush()
        except PduError as error:
            if not stream.unsent:  # or it would follow data that we have given up on
                stream.unsent.append(termination(PduType.H2C_TERM_REQ, error))
                with suppress(OSError):
                    stream.flush()
            self._end(f"the target sent {error}. Check the target and the network.")
        except OSError as error:
            self._end(f"the connection broke: {error.strerror or error}. Connect again.")
        except BaseException:
            self._interrupted()
            raise

    def _interrupted(self) -> None:
        """End a connection on which an exception may have left half a PDU, sent or taken."""
        self._stream.written = self._queued
        self._end("the connection was interrupted within a command. Connect again.")

    def _end(self, reason: str, *, failed: bool = True) -> None:
        if self._failure is not None:
            return
        self._failure = reason
        # Without `discard`, a write that we gave up on could land whenever the network comes back.
        self._stream.close(discard=self._oldest() is not None)
        for command in self._pending.values():
            error = self._error(sent=self._was_sent(command))
            command.outcomes.append((command.number, error))
        self._pending.clear()
        if failed:
            self._on_failure(reason)

    def _was_sent(self, command: _InFlight) -> bool:
        """Whether the system has taken any of a command's capsule."""
        return command.position < self._stream.written

    def _error(self, *, sent: bool) -> TransportError:
        return TransportError(f"{self._name}: {self._failure}", sent=sent)

    def _take_pdus(self) -> None:
        """Act on every whole PDU that has been received."""
        stream = self._stream
        framer = self.link.framer
        received = stream.received
        at = stream.start
        end = stream.end
        while at < end and self._failure is None:
            if not framer.digests:
                at = self._take_successes(at)
                if at == end:
                    break
            rest = received[at:end]
            fields = framer.peek(rest)
            if fields is None:
                break
            kind, flags, hlen, pdo, plen = fields
            if kind == PduType.C2H_DATA:
                self._take_data(Pdu(kind, flags, hlen, pdo, bytes(rest[:hlen])), rest[pdo:plen])
            else:
                self._take_other(Pdu(kind, flags, hlen, pdo, bytes(rest[:plen])))
            at += plen
        stream.start = at

    def _take_successes(self, at: int) -> int:
        """Take plain, successful completions from `at`, and return where they end.

        A read's data may come just before its completion, if it is all in one PDU. Nearly all PDUs
        are like this, so here are `_take_response` and `_take_data` without their framing, calls
        and special cases. That saves about 60% of the time to take a completion, and 70% with a
        small Read's data. Whatever differs in any field is left to them.
        """
        received = self._stream.received
        end = self._stream.end
        while at + _PLAIN.size <= end:
            response_at = at
            length = 0  # of the data that comes first
            header, cqe = _PLAIN.unpack_from(received, at)
            if header != PLAIN_RESPONSE:
                start, plen, data_cid, offset, length = _DATA_HEADER.unpack_from(received, at)
                if start != _LAST_DATA or offset or not length or plen != _PLAIN.size + length:
                    break
                response_at = at + plen
                if response_at + _PLAIN.size > end:
                    break
                header, cqe = _PLAIN.unpack_from(received, response_at)
            dw0, dw1, cid, field = _CQE.unpack(cqe)
            command = self._pending.get(cid)
            if header != PLAIN_RESPONSE or field > 1 or command is None:  # bit 0 is the phase tag
                break
            transfer = command.transfer
            if not self._was_sent(command) or (transfer.owed and self._owes(transfer)):
                break
            if not length:
                data = b"".join(transfer.pieces)
            elif cid == data_cid and length == transfer.read_length and not transfer.moved:
                data = received[at + _PLAIN.size : response_at].tobytes()
            else:
                break
            self._complete(cid, Response(_OK, dw0, dw1, data, b"", cqe))
            at = response_at + _PLAIN.size
        return at

    def _take_other(self, pdu: Pdu) -> None:
        if pdu.type == PduType.CAPSULE_RESP:
            self._take_response(pdu.header_bytes)
        elif pdu.type == PduType.R2T:
            self._give_data(pdu)
        elif pdu.type == PduType.C2H_TERM_REQ:
            self._end(describe_termination(pdu))
        else:
            raise field_error(f"an unexpected {pdu.name}", pdu.header_bytes, Header, "type")

    def _transfer_of(self, name: str, header: bytes, cid: int) -> _Transfer:
        """Return the transfer of the command that a PDU names, which must be in flight."""
        command = self._pending.get(cid)
        if command is not None and self._was_sent(command):
            return command.transfer
        message = f"{name} for command {cid:04X}h, which is not in flight"
        raise PduError(message, Fes.SEQUENCE_ERROR, header)

    def _take_response(self, header: bytes) -> None:
        dw0, dw1, cid, field = _CQE.unpack_from(header, Header.SIZE)
        transfer = self._transfer_of("CapsuleResp", header, cid)
        status = _OK
        data = b""
        if field > 1:  # bit 0 is the phase tag
            status = Status.from_field(field >> 1)
        if not status.code:
            if self._owes(transfer):
                message = "a success for a command whose data it had not taken"
                raise PduError(message, Fes.SEQUENCE_ERROR, header)
            data = b"".join(transfer.pieces)
        self._complete(cid, Response(status, dw0, dw1, data, b"", header[Header.SIZE :]))

    def _owes(self, transfer: _Transfer) -> bool:
        """Whether some of a command's data has not been asked for, or has not left yet."""
        return transfer.moved < len(transfer.owed) or transfer.data_end > self._stream.written

    def _take_data(self, pdu: Pdu, body: memoryview) -> None:
        """Take C2HData. `pdu` is only its header, so that the data is copied just once."""
        cid, _, offset, length = pdu.transfer
        transfer = self._transfer_of("C2HData", pdu.raw, cid)
        _advance(pdu, transfer, offset, length, 0 if transfer.ended else transfer.read_length)
        data = bytes(body[:length])
        if pdu.flags & DDGSTF and digest(data) != body[-DIGEST_SIZE:]:
            raise PduError("C2HData with a bad data digest", Fes.SEQUENCE_ERROR, pdu.raw)
        transfer.pieces.append(data)
        transfer.ended = bool(pdu.flags & LAST_PDU)
        if pdu.flags & SUCCESS:
            if not transfer.ended:
                message = "the success flag on C2HData that is not the last"
                raise field_error(message, pdu.raw, Header, "flags")
            self._complete(cid, Response(_OK, data=b"".join(transfer.pieces)))

    def _give_data(self, pdu: Pdu) -> None:
        """Answer an R2T, in pieces that the target takes."""
        cid, ttag, offset, length = pdu.transfer
        transfer = self._transfer_of("R2T", pdu.header_bytes, cid)
        _advance(pdu, transfer, offset, length, len(transfer.owed))
        owed = memoryview(transfer.owed)
        end = offset + length
        step = self.link.maxh2cdata
        for at in range(offset, end, step):
            piece = owed[at : min(at + step, end)]
            flags = LAST_PDU if at + step >= end else 0
            parts = self.link.encoder.h2c_parts(cid, ttag, at, piece, flags)
            self._stream.unsent += parts
            self._queued += sum(map(len, parts))
        transfer.data_end = self._queued

    def _complete(self, cid: int, response: Response) -> None:
        command = self._pending[cid]
        command.outcomes.append((command.number, response))
        del self._pending[cid]
        self._free.append((cid + _NEXT_USE) & 0xFFFF)


def _advance(pdu: Pdu, transfer: _Transfer, offset: int, length: int, size: int) -> None:
    """Account for a transfer. Data moves in order, once, and within the command's buffer."""
    if offset != transfer.moved:
        message = f"{pdu.name} for offset {offset}, where {transfer.moved} was next"
        raise field_error(message, pdu.header_bytes, DataHeader, "datao")
    if not 0 < length <= size - offset:
        message = f"{pdu.name} for {length} bytes, where {max(size - offset, 0)} were left"
        raise PduError(message, Fes.DATA_OUT_OF_RANGE, pdu.header_bytes)
    transfer.moved += length
