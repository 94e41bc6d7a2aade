"""The commands in one NVMe/TCP connection, from the PDUs that each `Direction` cuts."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import IO, NamedTuple

from nvmecopy.capture.exchange import ALL, Bits, Exchange
from nvmecopy.capture.layouts import data_matters, guess_admin
from nvmecopy.capture.matcher import Matcher
from nvmecopy.capture.network.pcap_file import PacketFile, Stamp
from nvmecopy.protocol.entries import Cqe, Sqe
from nvmecopy.protocol.fabrics import commands
from nvmecopy.protocol.fabrics.commands import Connect, ConnectData, Fctype, offset_of
from nvmecopy.protocol.fabrics.pdu import Pdu, PduType
from nvmecopy.protocol.opcodes import FABRICS
from nvmecopy.protocol.status import Status

# Plain numbers, because looking up an enumeration's member is slow for every PDU.
COMMAND = int(PduType.CAPSULE_CMD)
RESPONSE = int(PduType.CAPSULE_RESP)
C2H_DATA = int(PduType.C2H_DATA)
TRANSFERS = (int(PduType.H2C_DATA), C2H_DATA)
TERMINATIONS = (int(PduType.H2C_TERM_REQ), int(PduType.C2H_TERM_REQ))
_CQE_CID = offset_of(Cqe, "cid")
_CQE_SQID = offset_of(Cqe, "sqid")
_FCTYPE = offset_of(Connect, "fctype")
_CONNECT = int(Fctype.CONNECT)


class HeaderFields(NamedTuple):
    """The common header of a PDU."""

    kind: int
    flags: int
    hlen: int
    pdo: int  # 0 if it carries no data
    plen: int


class Capture:
    """What the connections of one file share."""

    def __init__(self, stream: IO[bytes], matcher: Matcher, warn: Callable[[str], None]) -> None:
        self.file = PacketFile(stream, warn)
        self.matcher = matcher
        self._warn = warn
        self.packet = 0
        self.stamp: Stamp = None
        self.saw_tls = False
        # The common headers of capsules and data seldom differ: their `measure`, by their bytes.
        self.headers: dict[bytes, HeaderFields] = {}

    def warn(self, text: str) -> None:
        self._warn(f"packet {self.packet}: {text}")


class CapturedQueue:
    """The queue pair that one connection carries."""

    def __init__(self, capture: Capture) -> None:
        self.capture = capture
        self._matcher = capture.matcher
        self.target: str | None = None  # set once a PDU has shown which end is the controller
        self._host = ""
        self._qid: int | None = None
        self._admin: bool | None = None
        self._controller: tuple[str, int] | None = None  # its subsystem's NQN and its ID

    @property
    def scope(self) -> Hashable:
        """The same for all queues of one controller."""
        return self.target, self._controller or self._host

    def name_ends(self, *, host: str, target: str) -> None:
        """Take the address and port of each end. A host's port differs from queue to queue."""
        self._host = host.rpartition(":")[0]
        self.target = target

    def begin(self, pdu: Pdu) -> tuple[Exchange | None, bool]:
        """Read a PDU's header. Return its command, and whether to keep its data."""
        kind = pdu.type
        if kind == COMMAND:
            exchange = self.command(pdu.entry)
            return exchange, keeps(exchange, 0)
        if kind == RESPONSE:
            return self.complete(pdu.entry), False
        if kind in TERMINATIONS:
            self.capture.warn(f"{pdu.name} ends the connection to {self.target}: {pdu.header}.")
        elif kind in TRANSFERS:
            cid, _, offset, _ = pdu.transfer
            if waiting := self._matcher.get((self, cid)):
                return waiting, keeps(waiting, offset)
        return None, False

    def succeed(self, cid: int) -> None:
        """Complete a command whose last C2HData stands in for its completion."""
        if exchange := self._matcher.close((self, cid)):
            exchange.put_status(Status())

    def _identify_queue(self, qid: int) -> None:
        self._qid = qid
        self._admin = qid == 0

    def _new(self, sqe: Bits | None, cqe: Bits | None) -> Exchange:
        exchange = Exchange("pcap", sqe, cqe)
        capture = self.capture
        exchange.packet = capture.packet
        exchange.time = capture.file.time(capture.stamp)
        exchange.device = self.target
        exchange.qid = self._qid
        exchange.admin = self._admin
        exchange.scope = self.scope
        return exchange

    def command(self, sqe: bytes) -> Exchange:
        """Take a command, and return its exchange."""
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

    def complete(self, cqe: bytes) -> Exchange:
        """Take a completion, and return its exchange, which lacks the command if it was missed."""
        cid = cqe[_CQE_CID] | cqe[_CQE_CID + 1] << 8
        if self._qid is None and (sqid := cqe[_CQE_SQID] | cqe[_CQE_SQID + 1] << 8):
            self._identify_queue(sqid)
        exchange = self._matcher.close((self, cid))
        if exchange is None:
            exchange = self._new(None, Bits.whole(cqe))
            self._matcher.add(exchange)
            return exchange
        exchange.cqe.value = int.from_bytes(cqe, "little")
        exchange.cqe.known = ALL
        if exchange.qid is None:
            exchange.qid = self._qid
            exchange.admin = self._admin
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
