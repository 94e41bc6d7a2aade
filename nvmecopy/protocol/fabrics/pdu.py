"""NVMe/TCP protocol data units, for hosts, targets and captures alike. No I/O.

A PDU is a header, its digest, padding, data and the data's digest. Only the header is mandatory.
"""

from __future__ import annotations

import re
import struct
from enum import IntEnum
from typing import NamedTuple

from nvmecopy.errors import TransportError
from nvmecopy.protocol.entries import Cqe
from nvmecopy.protocol.fabrics.commands import SGL_IN_CAPSULE, SGL_TRANSPORT, addressed, offset_of
from nvmecopy.protocol.protection.guard import crc_function
from nvmecopy.protocol.wire import Wire, bit_names, choice, flag, number, packer, zero_based

Buffer = bytes | bytearray | memoryview

# The bits of a header's FLAGS.
HDGSTF = 1  # a digest follows the header
DDGSTF = 2  # a digest follows the data
LAST_PDU = 4  # this PDU ends its transfer
SUCCESS = 8  # the command has succeeded, and no CapsuleResp will follow

DIGEST_SIZE = 4
ADMIN_CAPSULE_DATA = 8192  # every target takes this much in an admin or Fabrics capsule
LEAST_MAXH2CDATA = 4096
MAX_ALIGNMENT = 31  # HPDA and CPDA
_QUOTED = 128  # a termination request quotes at most this much of the header in error


class PduType(IntEnum):
    """The first byte of a PDU."""

    IC_REQ = 0
    IC_RESP = 1
    H2C_TERM_REQ = 2
    C2H_TERM_REQ = 3
    CAPSULE_CMD = 4
    CAPSULE_RESP = 5
    H2C_DATA = 6
    C2H_DATA = 7
    R2T = 9


class Fes(IntEnum):
    """The Fatal Error Status, which says why one end terminates a connection."""

    INVALID_HEADER_FIELD = 1
    SEQUENCE_ERROR = 2
    HEADER_DIGEST_ERROR = 3
    DATA_OUT_OF_RANGE = 4
    DATA_LIMIT_EXCEEDED = 5
    UNSUPPORTED_PARAMETER = 6


# Name and header length. Even types travel from the host, and odd ones to it.
_KINDS: dict[int, tuple[str, int]] = {
    PduType.IC_REQ: ("ICReq", 128),
    PduType.IC_RESP: ("ICResp", 128),
    PduType.H2C_TERM_REQ: ("H2CTermReq", 24),
    PduType.C2H_TERM_REQ: ("C2HTermReq", 24),
    PduType.CAPSULE_CMD: ("CapsuleCmd", 72),
    PduType.CAPSULE_RESP: ("CapsuleResp", 24),
    PduType.H2C_DATA: ("H2CData", 24),
    PduType.C2H_DATA: ("C2HData", 24),
    PduType.R2T: ("R2T", 24),
}
PDU_NAMES = {kind: name for kind, (name, _) in _KINDS.items()}
_HLEN = {kind: hlen for kind, (_, hlen) in _KINDS.items()}
_TERMINATIONS = frozenset({PduType.H2C_TERM_REQ, PduType.C2H_TERM_REQ})
_TRANSFERS = frozenset({PduType.H2C_DATA, PduType.C2H_DATA})
_WITH_DATA = _TRANSFERS | {PduType.CAPSULE_CMD}
_DIGESTED = _WITH_DATA | {PduType.CAPSULE_RESP, PduType.R2T}
_FES_NAMES = {fes.value: fes.name.replace("_", " ").lower() for fes in Fes}
_FLAG_NAMES = bit_names({0: "header digest", 1: "data digest", 2: "last", 3: "success"})


class Header(Wire):
    """The common header. In a capsule, the queue entry follows it."""

    SIZE = 8

    type: int = number(0, 1, "PDU Type", choice(PDU_NAMES))
    flags: int = number(1, 1, "Flags", _FLAG_NAMES)
    hlen: int = number(2, 1, "Header Length")
    pdo: int = number(3, 1, "PDU Data Offset")
    plen: int = number(4, 4, "PDU Length")


class _Initialize(Header):
    """What the headers of ICReq and ICResp have in common."""

    SIZE = 128

    hlen: int = number(2, 1, "Header Length", default=128)
    plen: int = number(4, 4, "PDU Length", default=128)
    pfv: int = number(8, 2, "PDU Format Version")
    hdgst: bool = flag(11, 0, "Header Digest Enable")
    ddgst: bool = flag(11, 1, "Data Digest Enable")

    @property
    def digests(self) -> int:
        """The enabled digests, as the flags of later PDUs."""
        return (HDGSTF if self.hdgst else 0) | (DDGSTF if self.ddgst else 0)


class IcReq(_Initialize):
    """The host's opening PDU, with the terms that it asks for."""

    hpda: int = number(10, 1, "Host PDU Data Alignment", zero_based("dword"))
    maxr2t: int = number(12, 4, "Maximum Outstanding R2Ts", zero_based("request"))


class IcResp(_Initialize):
    """The target's answer to ICReq, with the terms that hold."""

    type: int = number(0, 1, "PDU Type", choice(PDU_NAMES), default=PduType.IC_RESP)
    cpda: int = number(10, 1, "Controller PDU Data Alignment", zero_based("dword"))
    maxh2cdata: int = number(12, 4, "Maximum Host to Controller Data Length")


class TermReq(Header):
    """A termination request: either side's last PDU, which says what the other did wrong."""

    SIZE = 24

    fes: int = number(8, 2, "Fatal Error Status", choice(_FES_NAMES))
    fei: int = number(10, 4, "Fatal Error Information")

    def __str__(self) -> str:
        located = self.fes in (Fes.INVALID_HEADER_FIELD, Fes.UNSUPPORTED_PARAMETER)
        name = _FES_NAMES.get(self.fes, f"fatal error {self.fes:X}h")
        return f"{name} at byte {self.fei}" if located else name


class DataHeader(Header):
    """The header of H2CData, C2HData and R2T. R2TO and R2TL lie where DATAO and DATAL do."""

    SIZE = 24

    cccid: int = number(8, 2, "Command Identifier")
    ttag: int = number(10, 2, "Transfer Tag")
    datao: int = number(12, 4, "Data Offset")
    datal: int = number(16, 4, "Data Length")


_LAYOUTS: dict[int, type[Header]] = {
    PduType.IC_REQ: IcReq,
    PduType.IC_RESP: IcResp,
    **dict.fromkeys(_TERMINATIONS, TermReq),
    **dict.fromkeys([*_TRANSFERS, PduType.R2T], DataHeader),
}


_HEADER = packer(Header)
_TRANSFER = packer(DataHeader)

_RESPONSE_SIZE = Header.SIZE + Cqe.SIZE
PLAIN_RESPONSE = _HEADER.pack(PduType.CAPSULE_RESP, 0, _RESPONSE_SIZE, 0, _RESPONSE_SIZE)
# This spans three layouts, and runs once for every command. A test holds it to them.
_CAPSULE = struct.Struct("<BBBBI BBH20s8xI3xB24s")  # the common header, then an SQE with its SGL
_CAPSULE_CMD = PduType.CAPSULE_CMD.value
_CAPSULE_HLEN = _CAPSULE.size


class PduError(TransportError):
    """A peer's breach of the protocol.

    The message is a clause that follows "it sent". `fes`, `fei` and `header` go back to the peer in
    a termination request.
    """

    def __init__(self, message: str, fes: int, header: Buffer = b"", fei: int = 0) -> None:
        super().__init__(message)
        self.fes = fes
        self.fei = fei
        self.header = bytes(header[:_QUOTED])


def field_error(
    message: str, header: Buffer, layout: type[Wire], name: str, fes: int = Fes.INVALID_HEADER_FIELD
) -> PduError:
    """Make the error for a wrong field of a header, which the peer is told by its offset."""
    return PduError(message, fes, header, offset_of(layout, name))


class Pdu(NamedTuple):
    """One whole PDU whose lengths agree with each other. Its digests may still be wrong."""

    type: int
    flags: int
    hlen: int
    pdo: int
    raw: bytes

    @property
    def name(self) -> str:
        return PDU_NAMES[self.type]

    @property
    def from_host(self) -> bool:
        return not self.type & 1

    @property
    def header_bytes(self) -> bytes:
        return self.raw[: self.hlen]

    @property
    def header(self) -> Header:
        layout = _LAYOUTS.get(self.type, Header)
        return layout.decode(self.raw[: layout.SIZE])

    @property
    def entry(self) -> bytes:
        """A capsule's SQE or CQE."""
        return self.raw[Header.SIZE : self.hlen]

    @property
    def transfer(self) -> tuple[int, int, int, int]:
        """CCCID, TTAG, offset and length of an H2CData, C2HData or R2T."""
        return _TRANSFER.unpack_from(self.raw)[-4:]

    @property
    def data(self) -> bytes:
        if self.type in _TERMINATIONS:
            return self.raw[self.hlen :]
        if len(self.raw) <= _header_end(self.flags, self.hlen):
            return b""
        if self.flags & DDGSTF:
            return self.raw[self.pdo : -DIGEST_SIZE]
        return self.raw[self.pdo :]

    @property
    def header_digest_ok(self) -> bool:
        """Whether the header digest is right, or there is none."""
        if not self.flags & HDGSTF or self.type not in _DIGESTED:
            return True
        return digest(self.header_bytes) == self.raw[self.hlen : self.hlen + DIGEST_SIZE]

    @property
    def data_digest_ok(self) -> bool:
        """Whether the data digest is right, or there is none."""
        if not self.flags & DDGSTF or self.type not in _WITH_DATA:
            return True
        data = self.data
        return not data or digest(data) == self.raw[-DIGEST_SIZE:]


def digest(data: bytes) -> bytes:
    """Return the CRC-32C of a header or of data, as it goes on the wire."""
    return crc_function(32)(data).to_bytes(DIGEST_SIZE, "little")


def measure(buffer: Buffer, at: int, limit: int) -> tuple[int, int, int, int, int]:
    """Return the type, flags, HLEN, PDO and PLEN of the PDU whose common header is at `at`.

    Raises PduError unless they agree with each other, and the data is at most `limit` bytes.
    """
    fields = _HEADER.unpack_from(buffer, at)
    kind, flags, hlen, pdo, plen = fields
    wrong = _wrong_field(kind, flags, hlen, pdo, plen, limit)
    if wrong is None:
        return fields
    header = bytes(buffer[at : at + Header.SIZE])
    if wrong == "type":
        raise field_error(f"a PDU of unknown type {kind:02X}h", header, Header, wrong)
    value = getattr(Header.decode(header), wrong)
    message = f"{PDU_NAMES[kind]} with a wrong {wrong.upper()}, {value}"
    raise field_error(message, header, Header, wrong)


def _wrong_field(kind: int, flags: int, hlen: int, pdo: int, plen: int, limit: int) -> str | None:
    """Name the first field of a common header that disagrees with the others, if one does."""
    if hlen != _HLEN.get(kind):
        return "hlen" if kind in _HLEN else "type"
    end = _header_end(flags, hlen) if kind in _DIGESTED else hlen
    if kind not in _WITH_DATA:
        longest = end + _QUOTED if kind in _TERMINATIONS else end
        return None if end <= plen <= longest else "plen"
    if plen <= end:
        capsule_without_data = plen == end and kind not in _TRANSFERS
        return None if capsule_without_data else "plen"
    if pdo < end:
        return "pdo"
    return None if 0 < _data_length(flags, pdo, plen) <= limit else "plen"


def _header_end(flags: int, hlen: int) -> int:
    """Return the offset at which the header ends, with its digest if it has one."""
    return hlen + DIGEST_SIZE if flags & HDGSTF else hlen


def _data_length(flags: int, pdo: int, plen: int) -> int:
    return plen - pdo - (DIGEST_SIZE if flags & DDGSTF else 0)


# The first three bytes of any PDU: a type, flags that exist, and that type's header length.
_START = re.compile(
    b"|".join(
        b"%s[\\0-\\x0f]%s" % (re.escape(bytes([kind])), re.escape(bytes([hlen])))
        for kind, hlen in _HLEN.items()
    )
)


def find_header(buffer: Buffer, start: int, limit: int) -> int | None:
    """Find the first offset from `start` that could begin a PDU, in a stream joined midway.

    Data can look like a header: confirm with the digest, or with the header that follows.
    """
    while (found := _START.search(buffer, start)) and found.start() + Header.SIZE <= len(buffer):
        try:
            measure(buffer, found.start(), limit)
        except PduError:
            start = found.start() + 1
        else:
            return found.start()
    return None


class Framer:
    """Cuts one direction of a connection into PDUs. It holds only bytes that really arrived."""

    def __init__(self, limit: int) -> None:
        self.limit = limit  # the most data in one PDU
        # The negotiated flags. Once set, flags and header digests are checked as they arrive, so
        # that a damaged length is not waited for. Data digests are always the caller's to check.
        self.digests: int | None = None
        self._buffer = bytearray()

    @property
    def unframed(self) -> bytes:
        """What has been fed and not returned. After a PduError it starts with the bad header."""
        return bytes(self._buffer)

    def feed(self, data: Buffer) -> None:
        self._buffer += data

    def take(self) -> Pdu | None:
        """Return the next PDU, or None until all of it has been fed. Raises PduError."""
        buffer = self._buffer
        fields = self.peek(buffer)
        if fields is None:
            return None
        kind, flags, hlen, pdo, plen = fields
        raw = bytes(buffer[:plen])
        del buffer[:plen]  # a bytearray drops its front without moving the rest
        return Pdu(kind, flags, hlen, pdo, raw)

    def peek(self, buffer: Buffer) -> tuple[int, int, int, int, int] | None:
        """Check the PDU that starts a buffer of the caller's, without copying it.

        Returns what `measure` does, or None until all of the PDU is there. Raises PduError.
        """
        size = len(buffer)
        if size < Header.SIZE:
            return None
        fields = measure(buffer, 0, self.limit)
        kind, flags, hlen, pdo, plen = fields
        if size < plen and size < hlen + DIGEST_SIZE:
            return None  # not even the header and its digest are there
        agreed = self.digests
        if agreed is not None and (agreed or flags & (HDGSTF | DDGSTF)) and kind in _DIGESTED:
            _check_digests(buffer, agreed, kind, flags, hlen, plen)
        if kind in _TRANSFERS:
            datal = _TRANSFER.unpack_from(buffer)[-1]
            if datal != _data_length(flags, pdo, plen):
                message = f"{PDU_NAMES[kind]} whose DATAL, {datal}, does not fit its PLEN, {plen}"
                raise field_error(message, buffer[:hlen], DataHeader, "datal")
        return fields if size >= plen else None


def _check_digests(
    buffer: Buffer, agreed: int, kind: int, flags: int, hlen: int, plen: int
) -> None:
    """Check that a PDU has the digests that were agreed on, and that its header's is right."""
    header = bytes(buffer[:hlen])
    name = PDU_NAMES[kind]
    has_data = plen > _header_end(flags, hlen)
    relevant = HDGSTF | DDGSTF if has_data else HDGSTF
    if flags & relevant != agreed & relevant:
        message = f"{name} whose digests are not the ones agreed on"
        raise field_error(message, header, Header, "flags")
    sent = buffer[hlen : hlen + DIGEST_SIZE]
    if flags & HDGSTF and digest(header) != sent:
        fei = int.from_bytes(sent, "little")
        raise PduError(f"{name} with a bad header digest", Fes.HEADER_DIGEST_ERROR, header, fei)


class Encoder(NamedTuple):
    """Makes the PDUs of one direction, with what the connection agreed on."""

    digests: int = 0
    pda: int = 0  # the receiver's HPDA or CPDA

    def command(self, sqe: bytes, data: bytes = b"") -> bytes:
        return self._pdu(PduType.CAPSULE_CMD, 0, sqe, data)

    def capsule(self, sqe: bytes, cid: int, length: int, data: bytes) -> bytes:
        """Address a command and wrap it. Its `length` bytes are `data`, or else travel apart.

        Without digests or padding, one `pack` does the work of `addressed` and `command`.
        """
        sgl = SGL_IN_CAPSULE if data else SGL_TRANSPORT
        if self.digests or self.pda:
            return self.command(addressed(sqe, cid, length, sgl), data)
        hlen = _CAPSULE_HLEN
        header = _CAPSULE.pack(
            _CAPSULE_CMD, 0, hlen, hlen if data else 0, hlen + len(data),
            sqe[0], sqe[1] & 0x3F | 0x40, cid, sqe[4:24], length, sgl, sqe[40:],
        )  # fmt: skip
        return header + data

    def response(self, cqe: bytes) -> bytes:
        if not self.digests & HDGSTF:
            return PLAIN_RESPONSE + cqe
        return self._pdu(PduType.CAPSULE_RESP, 0, cqe, b"")

    def r2t(self, cid: int, ttag: int, offset: int, length: int) -> bytes:
        return self._pdu(PduType.R2T, 0, _transfer(cid, ttag, offset, length), b"")

    def h2c_data(self, cid: int, ttag: int, offset: int, data: bytes, flags: int) -> bytes:
        return b"".join(self.h2c_parts(cid, ttag, offset, data, flags))

    def h2c_parts(self, cid: int, ttag: int, offset: int, data: Buffer, flags: int) -> list[Buffer]:
        """Make H2CData as buffers to send in turn, so that the data is not copied."""
        return self._parts(PduType.H2C_DATA, flags, _transfer(cid, ttag, offset, len(data)), data)

    def c2h_data(self, cid: int, offset: int, data: bytes, flags: int) -> bytes:
        return self._pdu(PduType.C2H_DATA, flags, _transfer(cid, 0, offset, len(data)), data)

    def _pdu(self, kind: int, flags: int, specific: bytes, data: bytes) -> bytes:
        return b"".join(self._parts(kind, flags, specific, data))

    def _parts(self, kind: int, flags: int, specific: bytes, data: Buffer) -> list[Buffer]:
        hlen = _HLEN[kind]
        flags |= self.digests if data else self.digests & HDGSTF
        end = _header_end(flags, hlen)
        plen = end
        pdo = 0
        tail = b""
        if data:
            alignment = (self.pda + 1) * 4  # PDA counts dwords from 0
            padding = -end % alignment
            pdo = end + padding
            tail = digest(bytes(data)) if flags & DDGSTF else b""
            plen = pdo + len(data) + len(tail)
        header = _HEADER.pack(kind, flags, hlen, pdo, plen) + specific
        if flags & HDGSTF:
            header += digest(header)
        header = header.ljust(pdo, b"\0")
        return [header, data, tail] if tail else [header, data]


def _transfer(cid: int, ttag: int, offset: int, length: int) -> bytes:
    """Return what follows the common header in H2CData, C2HData and R2T."""
    return _TRANSFER.pack(0, 0, 0, 0, 0, cid, ttag, offset, length)[Header.SIZE :]


def termination(kind: PduType, error: PduError) -> bytes:
    """Make the H2CTermReq or C2HTermReq that tells the peer what it did."""
    size = TermReq.SIZE
    request = TermReq(
        type=kind, hlen=size, plen=size + len(error.header), fes=error.fes, fei=error.fei
    )
    return bytes(request) + error.header


def looks_like_tls(start: Buffer) -> bool:
    """Whether a stream begins with a TLS alert or handshake record."""
    return bytes(start[:2]) in (b"\x15\x03", b"\x16\x03")
