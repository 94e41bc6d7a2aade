"""One queue pair, which is one TCP connection, with many commands in flight.

Two threads own the socket: one writes and one reads. Callers only hand a command over and wait, so
neither Ctrl-C nor a timeout can leave half a PDU on a connection that lives on, and reading goes on
while a target is slow to take our data.
"""

from __future__ import annotations

import socket
import struct
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue

from nvmecopy.errors import TransportError
from nvmecopy.protocol.entries import Cqe
from nvmecopy.protocol.fabrics.commands import SGL_IN_CAPSULE, SGL_TRANSPORT, addressed
from nvmecopy.protocol.fabrics.pdu import (
    LAST_PDU,
    SUCCESS,
    DataHeader,
    Fes,
    Header,
    Pdu,
    PduError,
    PduType,
    field_error,
    termination,
)
from nvmecopy.protocol.status import Status
from nvmecopy.transport.base import Response
from nvmecopy.transport.tcp.link import RECEIVE_SIZE, Link, describe_termination

MAX_DEPTH = 127
# A command identifier is a slot and, above it, a count of the slot's uses. A completion that comes
# twice then matches nothing, instead of finishing the slot's next command.
_NEXT_USE = 0x100
_DISCARD = struct.pack("ii", 1, 0)  # as SO_LINGER: closing drops what is unsent
_PARTING_SECONDS = 0.2  # for a termination request to leave


class _Command:
    """A command from when it takes a slot until its completion."""

    def __init__(self, owed: bytes, read_length: int, timeout: float) -> None:
        self.timeout = timeout
        self.deadline = time.monotonic() + timeout
        self.owed = owed  # data that waits for R2Ts
        self.read_length = read_length
        self.moved = 0  # bytes asked for by R2Ts, or received
        self.ended = False  # the last C2HData has come
        self.pieces: list[bytes] = []
        self.sent = False
        self.response: Response | None = None
        self.done = threading.Lock()  # a much cheaper one-shot signal than an Event
        self.done.acquire()


class Queue:
    def __init__(
        self, name: str, link: Link, depth: int, on_failure: Callable[[str], None]
    ) -> None:
        """`on_failure` is told why the connection ended, unless `close` ended it."""
        self._name = name
        self._link = link
        self._on_failure = on_failure
        self._lock = threading.Lock()
        self._failure: str | None = None
        self._pending: dict[int, _Command] = {}
        self._abandoned: set[_Command] = set()
        self._free: SimpleQueue[int] = SimpleQueue()
        self._outbox: SimpleQueue[tuple[bytes, _Command | None] | None] = SimpleQueue()
        for cid in range(depth):
            self._free.put(cid)
        self._writer = threading.Thread(target=self._write, name="tcp-write", daemon=True)
        self._writer.start()
        threading.Thread(target=self._read, name="tcp-read", daemon=True).start()

    def execute(
        self, sqe: bytes, data: bytes, read_length: int, in_capsule: int, timeout: float
    ) -> Response:
        """Data of up to `in_capsule` bytes goes with the command; more waits to be asked for."""
        inline = 0 < len(data) <= in_capsule
        command = _Command(b"" if inline else data, read_length, timeout)
        try:
            with suppress(Empty):
                cid = self._free.get(timeout=timeout)
                sgl = SGL_IN_CAPSULE if inline else SGL_TRANSPORT
                sqe = addressed(sqe, cid, len(data) or read_length, sgl)
                self._submit(cid, command, self._link.encoder.command(sqe, data if inline else b""))
            self._await(command)
        except BaseException:
            with self._lock:
                if not read_length and command in self._pending.values():
                    self._abandoned.add(command)
            raise
        if command.response is None:
            raise TransportError(f"{self._name}: {self._failure}", sent=command.sent)
        return command.response

    def settle(self) -> None:
        """Wait for what Ctrl-C left in flight, reads aside: it could land on top of later data."""
        if self._abandoned:
            for command in self._abandoned.copy():
                self._await(command)
                self._abandoned.discard(command)

    def _submit(self, cid: int, command: _Command, capsule: bytes) -> None:
        with self._lock:
            if self._failure is None:
                self._pending[cid] = command
                self._outbox.put((capsule, command))
            else:
                self._free.put(cid)
                command.done.release()

    def _await(self, command: _Command) -> None:
        """On return the command has its response, or the connection has ended."""
        left = max(0, command.deadline - time.monotonic())
        if command.response is None and command.done.acquire(timeout=left):
            command.done.release()  # for other threads in `settle`
        if command.response is None:
            # Like a driver's reset, ending the connection is the one way to stop the command.
            self._end(
                f"the target gave no answer in {command.timeout:g} s. Check it, or raise --timeout."
            )

    def close(self, reason: str) -> None:
        """Commands in flight, and all later ones, fail with `reason`."""
        self._end(reason, failed=False)

    def _end(self, reason: str, parting: bytes = b"", *, failed: bool = True) -> None:
        with self._lock:
            if self._failure is not None:
                return
            self._failure = reason
            lost, self._pending = self._pending, {}
        try:
            self._outbox.put((parting, None))
            self._outbox.put(None)
            if parting:
                self._writer.join(_PARTING_SECONDS)
            if lost:
                # Else a write that we gave up on could land whenever the network comes back.
                with suppress(OSError):
                    self._link.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _DISCARD)
            if failed:
                self._on_failure(reason)
        finally:
            with suppress(OSError):
                self._link.socket.shutdown(socket.SHUT_RDWR)  # wakes both threads
            for cid, command in lost.items():
                self._free.put(cid)
                command.done.release()

    def _write(self) -> None:
        running = True
        while running:
            batch = [self._outbox.get()]
            while not self._outbox.empty():
                batch.append(self._outbox.get())
            running = None not in batch
            parts = []
            with self._lock:  # so that `sent` is final once the failure is set
                for raw, command in filter(None, batch):
                    if command is None:
                        parts.append(raw)
                    elif self._failure is None:
                        command.sent = True
                        parts.append(raw)
            try:
                self._link.socket.sendall(b"".join(parts))
            except OSError:
                return  # the reader meets the same fault, after any reason that the target gave

    def _read(self) -> None:
        link = self._link
        try:
            while True:
                while pdu := link.framer.take():
                    self._receive(pdu)
                chunk = link.socket.recv(RECEIVE_SIZE)
                if not chunk:
                    break
                link.framer.feed(chunk)
        except PduError as error:
            reason = f"the target sent {error}. Check the target and the network."
            self._end(reason, termination(PduType.H2C_TERM_REQ, error))
        except OSError as error:
            self._end(f"the connection broke: {error.strerror or error}. Connect again.")
        finally:
            self._end("the target closed the connection. Check it, and connect again.")
            self._writer.join()
            link.socket.close()

    def _receive(self, pdu: Pdu) -> None:
        if pdu.type == PduType.CAPSULE_RESP:
            self._take_response(pdu)
        elif pdu.type == PduType.C2H_DATA:
            self._take_data(pdu)
        elif pdu.type == PduType.R2T:
            self._give_data(pdu)
        elif pdu.type == PduType.C2H_TERM_REQ:
            self._end(describe_termination(pdu))
        else:
            raise field_error(f"an unexpected {pdu.name}", pdu.header_bytes, Header, "type")

    def _command(self, pdu: Pdu, cid: int) -> _Command:
        command = self._pending.get(cid)
        if command is None or not command.sent:
            message = f"{pdu.name} for command {cid:04X}h, which is not in flight"
            raise PduError(message, Fes.SEQUENCE_ERROR, pdu.header_bytes)
        return command

    def _take_response(self, pdu: Pdu) -> None:
        entry = pdu.entry
        cqe = Cqe.decode(entry)
        command, status = self._command(pdu, cqe.cid), cqe.status
        if status.ok and command.moved < len(command.owed):
            message = "a success for a command whose data it had not taken"
            raise PduError(message, Fes.SEQUENCE_ERROR, pdu.header_bytes)
        data = b"".join(command.pieces) if status.ok else b""
        self._complete(cqe.cid, Response(status, cqe.dw0, cqe.dw1, data, b"", entry))

    def _take_data(self, pdu: Pdu) -> None:
        cid, _, offset, length = pdu.transfer
        command = self._command(pdu, cid)
        _advance(pdu, command, offset, length, 0 if command.ended else command.read_length)
        if not pdu.data_digest_ok:
            raise PduError("C2HData with a bad data digest", Fes.SEQUENCE_ERROR, pdu.header_bytes)
        command.pieces.append(pdu.data)
        command.ended = bool(pdu.flags & LAST_PDU)
        if pdu.flags & SUCCESS:
            if not command.ended:
                message = "the success flag on C2HData that is not the last"
                raise field_error(message, pdu.header_bytes, Header, "flags")
            self._complete(cid, Response(Status(), data=b"".join(command.pieces)))

    def _give_data(self, pdu: Pdu) -> None:
        cid, ttag, offset, length = pdu.transfer
        command = self._command(pdu, cid)
        _advance(pdu, command, offset, length, len(command.owed))
        end, most = offset + length, self._link.maxh2cdata
        for at in range(offset, end, most):
            piece = command.owed[at : min(at + most, end)]
            flags = LAST_PDU if at + most >= end else 0
            self._outbox.put((self._link.encoder.h2c_data(cid, ttag, at, piece, flags), command))

    def _complete(self, cid: int, response: Response) -> None:
        with self._lock:
            command = self._pending.pop(cid, None)
            if command is not None:
                command.response = response
                self._free.put((cid + _NEXT_USE) & 0xFFFF)
                command.done.release()


def _advance(pdu: Pdu, command: _Command, offset: int, length: int, size: int) -> None:
    """Data moves in order, once, and within the command's buffer."""
    if offset != command.moved:
        message = f"{pdu.name} for offset {offset}, where {command.moved} was next"
        raise field_error(message, pdu.header_bytes, DataHeader, "datao")
    if not 0 < length <= size - offset:
        message = f"{pdu.name} for {length} bytes, where {max(size - offset, 0)} were left"
        raise PduError(message, Fes.DATA_OUT_OF_RANGE, pdu.header_bytes)
    command.moved += length
