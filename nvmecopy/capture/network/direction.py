"""One direction of an NVMe/TCP connection, cut into PDUs. Only data that is decoded is kept."""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import cast

from nvmecopy.capture.exchange import Exchange, Finding
from nvmecopy.capture.network.nvme_tcp import (
    C2H_DATA,
    COMMAND,
    RESPONSE,
    TERMINATIONS,
    TRANSFERS,
    CapturedQueue,
    HeaderFields,
    keeps,
)
from nvmecopy.protocol.commands.copy import MAX_RANGES, WideSourceRange
from nvmecopy.protocol.entries import Cqe
from nvmecopy.protocol.fabrics import commands
from nvmecopy.protocol.fabrics.pdu import (
    DDGSTF,
    DIGEST_SIZE,
    HDGSTF,
    SUCCESS,
    DataHeader,
    Header,
    Pdu,
    PduError,
    find_header,
    looks_like_tls,
    measure,
)
from nvmecopy.protocol.protection.guard import crc_function
from nvmecopy.protocol.wire import packer

_ANY_SIZE = 1 << 32
_RESIDUE = 0x48674BC7  # the CRC-32C of any bytes followed by their digest
_HEADER_SIZE = Header.SIZE
_MAX_KEPT = MAX_RANGES * WideSourceRange.SIZE + 2048  # enough to see what follows the last range
_MAX_SEARCHED = 1 << 24  # of a stream that has never looked like ours
_MAX_HEADERS = 4096
# A PDU's common header, then the word that holds the CID in a data PDU, and that in a response.
_START = struct.Struct("<8sH10xH").unpack_from
_LEAST_PDU = _HEADER_SIZE + Cqe.SIZE
_TRANSFER = packer(DataHeader, "cccid", "datao").unpack_from
_USUAL_KINDS = (COMMAND, RESPONSE, *TRANSFERS)


class Direction:
    """Cuts one direction's bytes into PDUs, and finds its way back in after a gap."""

    def __init__(self, connection: CapturedQueue, ends: tuple[str, str], *, opened: bool) -> None:
        self._connection = connection
        self._ends = ends
        self._headers = connection.capture.headers
        self._waiting = connection.capture.matcher.get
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
        size = len(data)
        at = 0
        if size < self._left and self._crc is None and not self._keep:
            self._left -= size  # the commonest case: the middle of a user's blocks
            return
        if self.foreign:
            return
        data = self._unread + data
        while at < len(data):
            if self._pdu is not None:
                after = self._read_data(self._pdu, data, at)
            elif self._in_step:
                after = self._read_header(data, at)
            else:
                after = self._search(data, at)
            if after is None:
                break
            at = after
        self._unread = data[at:]
        between = self._pdu is None and self._ours and self._in_step and not self._unread
        self.feed = self._read_whole if between else self._read_any

    def _read_whole(self, data: bytes) -> None:
        """Read the PDUs that are whole, sound and of a kind seen before, and pass on the rest.

        This is the way of most PDUs, so it builds nothing that their commands do not need. That
        saves a fifth to a third of the time on a capture of small commands. `_read_any` alone must
        give the same records, and tests/capture/test_short_parsers.py compares the two.
        """
        at = 0
        while len(data) - at >= _LEAST_PDU:
            header, data_cid, response_cid = _START(data, at)
            fields = self._headers.get(header)
            if fields is None or at + fields.plen > len(data):
                break
            waiting = None
            if fields.kind != COMMAND:
                cid = response_cid if fields.kind == RESPONSE else data_cid
                waiting = self._waiting((self._connection, cid))
                if waiting is None:
                    break
            if not self._take_whole(data, at, fields, waiting):
                break
            at += fields.plen
            if at == len(data):
                return
        self._read_any(data[at:])

    def _take_whole(
        self, data: bytes, at: int, fields: HeaderFields, exchange: Exchange | None
    ) -> bool:
        """Take a command, or a PDU for `exchange`. Return False if its digest needs reporting."""
        kind, flags, hlen, pdo, plen = fields
        if flags & HDGSTF and self._resume_crc(data[at : at + hlen + DIGEST_SIZE], 0) != _RESIDUE:
            return False
        if pdo and flags & DDGSTF and self._resume_crc(data[at + pdo : at + plen], 0) != _RESIDUE:
            return False
        entry = data[at + _HEADER_SIZE : at + hlen]
        if kind == RESPONSE:
            self._connection.complete(entry)
            return True
        if exchange is None:
            exchange = self._connection.command(entry)
            offset = 0
        else:
            cid, offset = _TRANSFER(data, at)
        if pdo and keeps(exchange, offset):
            digest = DIGEST_SIZE if flags & DDGSTF else 0
            _keep(exchange, data[at + pdo : at + plen - digest])
        if kind == C2H_DATA and flags & SUCCESS:
            self._connection.succeed(cid)
        return True

    def skip(self, size: int) -> None:
        """Pass over bytes that were sent, and that the capture lacks."""
        pdu = self._pdu
        rest = self._left - len(self._unread)
        rest += DIGEST_SIZE if pdu and pdu.flags & DDGSTF else 0
        if pdu and self._keep and self._exchange:
            self._exchange.note("Part of the command's data is missing from the capture.")
        self._keep = False
        self._crc = None
        self.feed = self._read_any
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
        self._pdu = None
        self._left = 0
        self._unread = b""
        self._in_step = False

    def _read_header(self, data: bytes, at: int) -> int | None:
        if len(data) - at < _HEADER_SIZE:
            return None
        try:
            kind, flags, hlen, pdo, plen = measure(data, at, _ANY_SIZE)
        except PduError as error:
            return self._lose_step(data, at, error)
        carries = kind in TRANSFERS or (kind == COMMAND and plen > hlen + 4 * (flags & HDGSTF))
        end = at + (pdo if carries else plen)
        if end > len(data):
            return None
        if kind in _USUAL_KINDS and len(self._headers) < _MAX_HEADERS:
            fields = HeaderFields(kind, flags, hlen, pdo if carries else 0, plen)
            self._headers[data[at : at + _HEADER_SIZE]] = fields
        pdu = Pdu(kind, flags, hlen, pdo, data[at:end])
        if not self._ours:
            self._ours = True
            sender, receiver = self._ends
            if pdu.from_host:
                self._connection.name_ends(host=sender, target=receiver)
            else:
                self._connection.name_ends(host=receiver, target=sender)
        self._exchange, self._keep = self._connection.begin(pdu)
        if not pdu.header_digest_ok:
            self._bad_digest(pdu, "header")
        if carries:
            self._pdu = pdu
            self._crc = 0 if flags & DDGSTF else None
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
        if pdu.type == C2H_DATA and pdu.flags & SUCCESS:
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
    if kind in TERMINATIONS or not pdu.header_digest_ok:
        return False
    if kind in TRANSFERS:
        return pdu.transfer[3] == plen - pdo - (DIGEST_SIZE if flags & DDGSTF else 0)
    if kind == COMMAND:
        sgl = commands.addressing(pdu.entry)[3]
        return bool(flags & HDGSTF) or sgl in (0, commands.SGL_IN_CAPSULE, commands.SGL_TRANSPORT)
    return pdo == 0 and (flags <= HDGSTF if hlen < 128 else not flags)
