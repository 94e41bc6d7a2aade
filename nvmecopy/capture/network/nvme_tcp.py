"""The commands in one NVMe/TCP connection. Data streams through; only what is decoded is kept."""

from __future__ import annotations

import struct
from collections.abc import Callable, Collection, Container
from typing import IO, cast

from nvmecopy.capture.exchange import ALL, Bits, Exchange, Finding
from nvmecopy.capture.layouts import INFORMING, data_matters, guess_admin
from nvmecopy.capture.matcher import Matcher
from nvmecopy.capture.network.pcap_file import PacketFile, Stamp
from nvmecopy.protocol.commands.copy import MAX_RANGES, WideSourceRange
from nvmecopy.protocol.entries import Cqe, Sqe
from nvmecopy.protocol.fabrics import commands
from nvmecopy.protocol.fabrics.commands import Connect, ConnectData, Fctype, offset_of
from nvmecopy.protocol.fabrics.pdu import (
    DDGSTF,
    DIGEST_SIZE,
    HDGSTF,
    SUCCESS,
    Header,
    Pdu,
    PduError,
    PduType,
    find_header,
    looks_like_tls,
    measure,
)
from nvmecopy.protocol.opcodes import FABRICS
from nvmecopy.protocol.protection.guard import crc_function
from nvmecopy.protocol.status import Status

_ANY_SIZE = 1 << 32
_RESIDUE = 0x48674BC7  # the CRC-32C of any bytes followed by their digest
_HEADER_SIZE = Header.SIZE
_MAX_KEPT = MAX_RANGES * WideSourceRange.SIZE + 2048  # enough to see what follows the last range
_MAX_SEARCHED = 1 << 24  # of a stream that has never looked like ours
_CQE_CID, _CQE_SQID = offset_of(Cqe, "cid"), offset_of(Cqe, "sqid")
_TRANSFER = struct.Struct("<8xH2xI").unpack_from  # of a data PDU: its CID and offset
_FCTYPE, _CONNECT = offset_of(Connect, "fctype"), int(Fctype.CONNECT)
_MAX_HEADERS = 4096
# Plain numbers, because looking up an enumeration's member is slow for every PDU.
_COMMAND, _RESPONSE = int(PduType.CAPSULE_CMD), int(PduType.CAPSULE_RESP)
_C2H_DATA = int(PduType.C2H_DATA)
_TRANSFERS = (int(PduType.H2C_DATA), _C2H_DATA)
# A PDU's common header, then the three words that hold the CID: in data, a command and a response.
_START, _LEAST_PDU = struct.Struct("<8sHH8xH").unpack_from, _HEADER_SIZE + Cqe.SIZE
_USUAL_KINDS = (_COMMAND, _RESPONSE, *_TRANSFERS)
_UNSEEN = 0, 0, 0, 0, _ANY_SIZE  # stands for a new header: such a PDU is never whole
_TERMINATIONS = (int(PduType.H2C_TERM_REQ), int(PduType.C2H_TERM_REQ))

_Fields = tuple[int, int, int, int, int]  # of a common header: type, flags, HLEN, PDO and PLEN
# By opcode: a byte of the command, and the values with which the command is needed all the same.
_Unwanted = dict[int, tuple[int, Container[int]]]


class Capture:
    """What the connections of one file share."""

    def __init__(
        self,
        stream: IO[bytes],
        matcher: Matcher,
        warn: Callable[[str], None],
        opcodes: Collection[int] = (),
    ) -> None:
        """If `opcodes` names any, other commands are passed over where nothing depends on them."""
        self.file, self.matcher, self._warn = PacketFile(stream, warn), matcher, warn
        others = set(range(256) if opcodes else ()).difference(opcodes)
        self.unwanted: _Unwanted = {opcode: INFORMING.get(opcode, (0, ())) for opcode in others}
        self.packet = 0
        self.stamp: Stamp = None
        self.saw_tls = False
        # The common headers of capsules and data seldom differ: their `measure`, by their bytes.
        self.headers: dict[bytes, _Fields] = {}

    def warn(self, text: str) -> None:
        self._warn(f"packet {self.packet}: {text}")


class CapturedQueue:
    """The queue pair that one connection carries."""

    def __init__(self, capture: Capture) -> None:
        self.capture, self._matcher = capture, capture.matcher
        self.target: str | None = None  # set once a PDU has shown which end is the controller
        self.host = ""
        self.unwanted: _Unwanted = {}  # none until the queue is known
        self._qid: int | None = None
        self._admin: bool | None = None
        self._controller: tuple[str, int] | None = None  # its subsystem's NQN and its ID

    def begin(self, pdu: Pdu) -> tuple[Exchange | None, bool]:
        """Read a PDU's header. Return its command, and whether to keep its data."""
        kind = pdu.type
        if kind == _COMMAND:
            if self.skips(pdu.entry, 0, commands.addressing(pdu.entry)[0]):
                return None, False
            exchange = self.command(pdu.entry)
            return exchange, keeps(exchange, 0)
        if kind == _RESPONSE:
            return self.complete(pdu.entry), False
        if kind in _TERMINATIONS:
            self.capture.warn(f"{pdu.name} ends the connection to {self.target}: {pdu.header}.")
        elif kind in _TRANSFERS:
            cid, _, offset, _ = pdu.transfer
            if waiting := self._matcher.get((self, cid)):
                return waiting, keeps(waiting, offset)
        return None, False

    def succeed(self, cid: int) -> None:
        """Complete a command whose last C2HData stands in for its completion."""
        if exchange := self._matcher.close((self, cid)):
            exchange.put_status(Status())

    def _identify_queue(self, qid: int) -> None:
        self._qid, self._admin = qid, qid == 0
        self.unwanted = self.capture.unwanted

    def skips(self, data: bytes, at: int, cid: int) -> bool:
        """Pass over the command at `at` if it is neither wanted nor needed by those that are."""
        needed = self.unwanted.get(data[at])
        if needed is None or data[at + needed[0]] in needed[1]:
            return False
        if self._matcher.get((self, cid)):
            self._matcher.close((self, cid))  # an earlier one with this CID never completed
        return True

    def _new(self, sqe: Bits | None, cqe: Bits | None) -> Exchange:
        exchange, capture = Exchange("pcap", sqe, cqe), self.capture
        exchange.packet, exchange.time = capture.packet, capture.file.time(capture.stamp)
        exchange.device, exchange.qid, exchange.admin = self.target, self._qid, self._admin
        exchange.scope = self.target, self._controller or self.host
        return exchange

    def command(self, sqe: bytes) -> Exchange:
        """Take a command that is not skipped, and return its exchange."""
        cid, _, length, _ = commands.addressing(sqe)
        if sqe[0] == FABRICS:
            if sqe[_FCTYPE] == _CONNECT:
                self._identify_queue(Connect.decode(sqe).qid)
        elif self._admin is None and guess_admin(sqe[0], Sqe.decode(sqe).nsid):
            self._admin = True  # joined in the middle, and no I/O queue would carry this
        exchange = self._new(Bits(int.from_bytes(sqe, "little"), ALL), None)
        exchange.data_length = length
        self._matcher.submit((self, cid), exchange)
        return exchange

    def complete(self, cqe: bytes) -> Exchange | None:
        """Take a completion, and return its exchange unless its command may have been skipped."""
        cid = cqe[_CQE_CID] | cqe[_CQE_CID + 1] << 8
        if self._qid is None and (sqid := cqe[_CQE_SQID] | cqe[_CQE_SQID + 1] << 8):
            self._identify_queue(sqid)
            self._matcher.count += 1  # something was found, even if all else is skipped
        exchange = self._matcher.close((self, cid))
        if exchange is None:
            if not self.unwanted:
                exchange = self._new(None, Bits.whole(cqe))
                self._matcher.add(exchange)
            return exchange
        exchange.cqe.value, exchange.cqe.known = int.from_bytes(cqe, "little"), ALL
        if exchange.qid is None:
            exchange.qid, exchange.admin = self._qid, self._admin
        if exchange.data and exchange.sqe.value & 0xFF == FABRICS:
            self._connected(exchange, exchange.data, Cqe.decode(cqe))
        return exchange

    def _connected(self, exchange: Exchange, data: bytes, cqe: Cqe) -> None:
        if exchange.sqe.get(Connect, "fctype") == Fctype.CONNECT and len(data) == ConnectData.SIZE:
            asked = ConnectData.decode(data)
            host = f"Host {asked.hostnqn}" if asked.hostnqn else "A host with an empty NQN"
            exchange.note(f"{host} asks for subsystem {asked.subnqn}.")
            self._controller = asked.subnqn, asked.cntlid if self._qid else cqe.dw0 & 0xFFFF


def keeps(exchange: Exchange, offset: int) -> bool:
    """Whether data from this offset is to be kept: the decoder reads it, and nothing is missing."""
    opcode = exchange.sqe.value & 0xFF
    wanted = opcode == FABRICS or data_matters(opcode, exchange.admin)
    return wanted and offset == len(exchange.data or b"")


class Direction:
    """Cuts one direction's bytes into PDUs, and finds its way back in after a gap."""

    def __init__(self, connection: CapturedQueue, ends: tuple[str, str], *, opened: bool) -> None:
        self._connection, self._ends = connection, ends
        self._headers, self._waiting = connection.capture.headers, connection.capture.matcher.get
        self._in_step = opened  # whether the next byte's place in a PDU is known
        self._ours = False  # whether any PDU has been seen
        self.foreign = False  # certainly something else
        self._searched = 0
        self._unread = b""
        self._pdu: Pdu | None = None  # whose data or data digest is still to come
        self._exchange: Exchange | None = None
        self._keep = False
        self._left = 0
        self._crc: int | None = None
        self._resume_crc = cast("Callable[[bytes, int], int]", crc_function(32))
        # Takes the stream's next bytes. Between PDUs it is the faster `_read_whole`.
        self.feed: Callable[[bytes], None] = self._read_any

    def _read_any(self, data: bytes) -> None:
        size, at = len(data), 0
        if size < self._left and self._crc is None and not self._keep:
            self._left -= size  # the commonest case: the middle of a user's blocks
            return
        if self.foreign:
            return
        data, size = self._unread + data, size + len(self._unread)
        while at < size:
            if self._pdu is not None:
                after = self._read_data(self._pdu, data, at)
            else:
                after = self._read_header(data, at) if self._in_step else self._search(data, at)
            if after is None:
                break
            at = after
        self._unread = data[at:]
        between = self._pdu is None and self._ours and self._in_step and not self._unread
        self.feed = self._read_whole if between else self._read_any

    def _read_whole(self, data: bytes) -> None:
        """Read the PDUs that are whole, sound and of a kind seen before, and pass on the rest.

        This is the way of most PDUs, so it builds nothing that their commands do not need.
        """
        at, size, queue = 0, len(data), self._connection
        while size - at >= _LEAST_PDU:
            header, data_cid, command_cid, response_cid = _START(data, at)
            fields = self._headers.get(header, _UNSEEN)
            if (end := at + fields[4]) > size:
                break
            if (kind := fields[0]) == _COMMAND:
                skipped = queue.skips(data, at + _HEADER_SIZE, command_cid)
                if not (skipped or self._take_whole(data, at, fields, None)):
                    break
            elif waiting := self._waiting((queue, response_cid if kind == _RESPONSE else data_cid)):
                if not self._take_whole(data, at, fields, waiting):
                    break
            elif not queue.unwanted:
                break  # its command is missing, and was not skipped
            if (at := end) == size:
                return
        self._read_any(data[at:])

    def _take_whole(self, data: bytes, at: int, fields: _Fields, exchange: Exchange | None) -> bool:
        """Take a command, or a PDU for `exchange`. Return False if its digest needs reporting."""
        kind, flags, hlen, pdo, plen = fields
        queue, crc, entry = self._connection, self._resume_crc, at + _HEADER_SIZE
        # A wrong digest is a finding, which matters only on a record that will be shown.
        if (exchange.sqe.value & 0xFF if exchange else data[entry]) not in queue.unwanted and (
            (flags & HDGSTF and crc(data[at : at + hlen + DIGEST_SIZE], 0) != _RESIDUE)
            or (pdo and flags & DDGSTF and crc(data[at + pdo : at + plen], 0) != _RESIDUE)
        ):
            return False
        if kind == _RESPONSE:
            queue.complete(data[entry : at + hlen])
            return True
        cid, offset = _TRANSFER(data, at) if exchange else (0, 0)
        exchange = exchange or queue.command(data[entry : at + hlen])
        if pdo and keeps(exchange, offset):
            _keep(exchange, data[at + pdo : at + plen - (DIGEST_SIZE if flags & DDGSTF else 0)])
        if kind == _C2H_DATA and flags & SUCCESS:
            queue.succeed(cid)
        return True

    def skip(self, size: int) -> None:
        """Pass over bytes that were sent, and that the capture lacks."""
        pdu, rest = self._pdu, self._left - len(self._unread)
        rest += DIGEST_SIZE if pdu and pdu.flags & DDGSTF else 0
        if pdu and self._keep and self._exchange:
            self._exchange.note("Part of the command's data is missing from the capture.")
        self._keep, self._crc, self.feed = False, None, self._read_any
        if pdu and size <= rest:
            inside = min(size, self._left)
            self._left -= inside
            self.feed(bytes(size - inside))  # of the digest, which is no longer checked
            if size == rest and self._pdu:
                self._end(pdu)
            return
        if self._ours and self._in_step:
            self._connection.capture.warn(
                f"{size} bytes from {self._ends[0]} are not in the capture, so commands or "
                "completions may be missing."
            )
        self._pdu, self._left, self._unread, self._in_step = None, 0, b"", False

    def _read_header(self, data: bytes, at: int) -> int | None:
        if len(data) - at < _HEADER_SIZE:
            return None
        try:
            kind, flags, hlen, pdo, plen = measure(data, at, _ANY_SIZE)
        except PduError as error:
            return self._lose_step(data, at, error)
        carries = kind in _TRANSFERS or (kind == _COMMAND and plen > hlen + 4 * (flags & HDGSTF))
        end = at + (pdo if carries else plen)
        if end > len(data):
            return None
        connection, headers = self._connection, self._headers
        if kind in _USUAL_KINDS and len(headers) < _MAX_HEADERS:
            headers[data[at : at + _HEADER_SIZE]] = kind, flags, hlen, pdo if carries else 0, plen
        pdu = Pdu(kind, flags, hlen, pdo, data[at:end])
        if not self._ours:
            self._ours = True
            connection.host, connection.target = self._ends if pdu.from_host else self._ends[::-1]
            connection.host = connection.host.rpartition(":")[0]
        self._exchange, self._keep = connection.begin(pdu)
        checked = self._exchange is not None or not connection.unwanted
        if checked and not pdu.header_digest_ok:
            self._bad_digest(pdu, "header")
        if carries:
            self._pdu, self._crc = pdu, 0 if flags & DDGSTF and checked else None
            self._left = plen - pdo - (DIGEST_SIZE if flags & DDGSTF else 0)
        return end

    def _read_data(self, pdu: Pdu, data: bytes, at: int) -> int | None:
        end = min(at + self._left, len(data))
        if end > at:
            self._left -= end - at
            if self._crc is not None:
                self._crc = self._resume_crc(data[at:end], self._crc)
            if self._keep and self._exchange:
                _keep(self._exchange, data[at:end])
            if self._left or pdu.flags & DDGSTF:
                return end
        elif len(data) - at < DIGEST_SIZE:
            return None
        else:
            end = at + DIGEST_SIZE
            if self._crc not in (None, int.from_bytes(data[at:end], "little")):
                self._bad_digest(pdu, "data")
        self._end(pdu)
        return end

    def _end(self, pdu: Pdu) -> None:
        self._pdu = None
        if pdu.type == _C2H_DATA and pdu.flags & SUCCESS:
            self._connection.succeed(pdu.transfer[0])

    def _bad_digest(self, pdu: Pdu, part: str) -> None:
        capture = self._connection.capture
        if self._exchange is None:
            capture.warn(f"the {part} digest of a {pdu.name} is wrong.")
        elif not any(finding.rule == f"{part}-digest" for finding in self._exchange.findings):
            message = f"The {part} digest of the {pdu.name} in packet {capture.packet} is wrong."
            self._exchange.findings += (Finding(f"{part}-digest", message),)

    def _lose_step(self, data: bytes, at: int, error: PduError) -> int:
        self._in_step = False
        if self._ours:
            self._connection.capture.warn(f"{self._ends[0]} sent {error}. Looking for the next.")
            return at + 1
        self.foreign = True
        self._connection.capture.saw_tls |= looks_like_tls(data[at : at + 2])
        return len(data)

    def _search(self, data: bytes, start: int) -> int | None:
        at = start
        while (found := find_header(data, at, _ANY_SIZE)) is not None:
            believed = _believable(data, found)
            if believed is None:
                return found if found > start else None
            if believed:
                self._in_step = True
                return found
            at = found + 1
        self._searched += len(data) - start
        self.foreign = not self._ours and self._searched > _MAX_SEARCHED
        rest = len(data) - Header.SIZE + 1  # a header may straddle two segments
        return rest if rest > start else None


def _keep(exchange: Exchange, data: bytes) -> None:
    exchange.data = ((exchange.data or b"") + data)[:_MAX_KEPT]


def _believable(data: bytes, at: int) -> bool | None:
    """Whether what looks like a header in the middle of a stream is one. None asks for more."""
    kind, flags, hlen, pdo, plen = measure(data, at, _ANY_SIZE)
    if len(data) - at < min(plen, hlen + DIGEST_SIZE):
        return None
    pdu = Pdu(kind, flags, hlen, pdo, data[at : at + hlen + DIGEST_SIZE])
    if kind in _TERMINATIONS or not pdu.header_digest_ok:
        return False
    if kind in _TRANSFERS:
        return pdu.transfer[3] == plen - pdo - (DIGEST_SIZE if flags & DDGSTF else 0)
    if kind == _COMMAND:
        sgl = commands.addressing(pdu.entry)[3]
        return bool(flags & HDGSTF) or sgl in (0, commands.SGL_IN_CAPSULE, commands.SGL_TRANSPORT)
    return pdo == 0 and (flags <= HDGSTF if hlen < 128 else not flags)
