"""TCP segments from pcap and pcapng files.

Only a few fields of each packet are needed, and they are unpacked here: a library's objects for
every header would take longer to build than all the rest of decoding.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator
from itertools import chain
from typing import IO, NoReturn

from nvmecopy.capture.input import PCAPNG
from nvmecopy.errors import InputError

_LARGEST_BLOCK = 1 << 24
_MAX_INTERFACES = 4096
_TCP = 6
_FRAGMENT = 0x3FFF  # IPv4's More Fragments and Fragment Offset
_ETHERNET, _ETHERNET_SIZE = 1, 14
_IP_TYPES = (b"\x08\x00", b"\x86\xdd")
_VLAN_TYPES = (b"\x81\x00", b"\x88\xa8")
_IPV6_EXTENSIONS = (0, 43, 60)
# By link type: where the EtherType is, if there is one, and the length of the header.
_LINKS: dict[int, tuple[int | None, int]] = {
    _ETHERNET: (12, _ETHERNET_SIZE),
    113: (14, 16),  # Linux cooked
    276: (0, 20),  # Linux cooked, version 2
    **dict.fromkeys((0, 108), (None, 4)),  # BSD loopback
    **dict.fromkeys((12, 14, 101, 228, 229), (None, 0)),  # raw IP
}
_IPV4 = struct.Struct("!BxH2xHxB2x8s")
_IPV6 = struct.Struct("!4xHBx32s")
_TCP_HEADER = struct.Struct("!4sIIBB6x")
_LEAST_HEADERS = _IPV4.size + _TCP_HEADER.size
# The usual packet is Ethernet, IPv4 without options, and TCP, with no padding after it. Its headers
# are read in one step.
_USUAL = struct.Struct("!12x3sxH2xI2x12sIIBB6x")
_USUAL_KIND, _FRAGMENT_AND_PROTOCOL = b"\x08\x00\x45", _FRAGMENT << 16 | 0xFF
# Where its payload starts, by the byte that holds TCP's Data Offset.
_PAYLOAD_AT = [_ETHERNET_SIZE + _IPV4.size + (byte >> 4) * 4 for byte in range(256)]
_PCAP_HEADER_SIZE, _NANOSECONDS = 24, 0xA1B23C4D
_RECORD_SIZE = 16  # the header of each packet in a pcap file
_PIECE = 1 << 16
_IF_TSRESOL = 9  # the option that gives an interface's clock
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6


Flow = bytes  # both addresses, then both ports; the source's come first
# Packet number, time, flow, sequence number, acknowledgment, flags, payload, and how many bytes of
# payload the capture's length limit cut off. A plain tuple is several times cheaper to make.
Segment = tuple[int, float | None, Flow, int, int, int, bytes, int]


class _CutShort(Exception):
    """The file ends inside a packet, as when tcpdump was killed."""


_DAMAGE = (_CutShort, ValueError, IndexError, struct.error)


def _read(stream: IO[bytes], size: int, *, may_end: bool = False) -> bytes:
    raw = stream.read(size if size <= _LARGEST_BLOCK else 0)
    if len(raw) < size and (raw or not may_end):
        _refuse(size, len(raw))
    return raw


def _refuse(size: int, found: int) -> NoReturn:
    if size > _LARGEST_BLOCK:
        raise ValueError(f"a length of {size} bytes")
    raise _CutShort(f"expected {size} bytes, found {found}")


class PacketFile:
    """One capture file. `pcap` or `pcapng`, whichever is its format, yields its TCP segments."""

    def __init__(self, stream: IO[bytes], warn: Callable[[str], None]) -> None:
        self._stream, self._warn = stream, warn
        self._foreign: set[int] = set()  # the link types that the user has been told of

    def pcap(self) -> Iterator[Segment]:
        return chain.from_iterable(self._pieces())

    def _pieces(self) -> Iterator[list[Segment]]:
        """Read a pcap file in large pieces, and its usual packets without copying their frames."""
        number = 0
        try:
            head = _read(self._stream, _PCAP_HEADER_SIZE)
            order = ">" if head[0] == 0xA1 else "<"
            magic, link = struct.unpack(order + "I16xI", head)
            link &= 0xFFFF  # the upper bits describe the frame check sequence
            ticks = 1e9 if magic == _NANOSECONDS else 1e6
            record, usual = struct.Struct(order + "3I4x").unpack_from, _USUAL.unpack_from
            least = _USUAL.size if link == _ETHERNET else _LARGEST_BLOCK + 1
            buffer, at, wanted = b"", 0, _RECORD_SIZE
            while buffer := _refill(self._stream, buffer[at:], wanted):
                at, size, wanted, found = 0, len(buffer), _RECORD_SIZE, list[Segment]()
                while (start := at + _RECORD_SIZE) <= size:
                    seconds, fraction, captured = record(buffer, at)
                    if (at := start + captured) > size:
                        at, wanted = start - _RECORD_SIZE, wanted + captured
                        break
                    number += 1
                    time = seconds + fraction / ticks
                    if captured >= least:
                        kind, length, inner, flow, seq, ack, offset, flags = usual(buffer, start)
                        fills = length + _ETHERNET_SIZE == captured
                        if fills and kind == _USUAL_KIND and inner & _FRAGMENT_AND_PROTOCOL == _TCP:
                            payload = buffer[start + _PAYLOAD_AT[offset] : at]
                            found.append((number, time, flow, seq, ack, flags, payload, 0))
                            continue
                    if segment := self._segment(number, link, time, buffer[start:at]):
                        found.append(segment)
                yield found
        except _DAMAGE as error:
            self._report(number + 1, error)

    def pcapng(self) -> Iterator[Segment]:
        number = 0
        try:
            for number, frame in enumerate(_frames(self._stream), 1):
                if segment := self._segment(number, *frame):
                    yield segment
        except _DAMAGE as error:
            self._report(number + 1, error)

    def _segment(self, number: int, link: int, time: float | None, frame: bytes) -> Segment | None:
        if shape := _LINKS.get(link):
            return _segment(number, time, frame, *shape)
        if link not in self._foreign:
            self._foreign.add(link)
            self._warn(
                f"packet {number}: link type {link} is not Ethernet, Linux cooked or raw IP."
            )
        return None

    def _report(self, number: int, error: Exception) -> None:
        if isinstance(error, InputError):
            raise error
        if not isinstance(error, _CutShort):
            cause = f" ({error})" if isinstance(error, ValueError) else ""
            raise InputError(f"packet {number}: the capture file is damaged{cause}.") from None
        self._warn(f"packet {number}: the capture is cut short: {error}.")


def _refill(stream: IO[bytes], rest: bytes, wanted: int) -> bytes:
    """Return at least the `wanted` bytes of the next packet, or none at the end of the file."""
    header = _RECORD_SIZE if wanted > _RECORD_SIZE else 0  # which a message leaves out of its sums
    if wanted - header > _LARGEST_BLOCK:
        _refuse(wanted - header, 0)
    # A live pipe gives what it has, so that no packet waits for later ones.
    buffer = rest + stream.read1(_PIECE)  # type: ignore[attr-defined]
    if len(buffer) < wanted:
        buffer += stream.read(wanted - len(buffer))
    if 0 < len(buffer) < wanted:
        _refuse(wanted - header, len(buffer) - header)
    return bytes(buffer)


def _frames(stream: IO[bytes]) -> Iterator[tuple[int, float | None, bytes]]:
    """Yield each frame of a pcapng file, in every section, after its link type and time."""
    order, interfaces = "<", list[tuple[int, int]]()
    while head := _read(stream, 12, may_end=True):
        if head[:4] == PCAPNG:
            order, interfaces = "<" if head[8] == 0x4D else ">", []
        kind, size = struct.unpack_from(order + "II", head)
        if size < len(head) or size % 4:
            raise ValueError(f"a block of {size} bytes")
        block = head + _read(stream, size - len(head))
        if kind in (_PACKET, _OLD_PACKET):
            fields = order + ("4I" if kind == _PACKET else "H2x3I")
            index, high, low, length = struct.unpack_from(fields, block, 8)
            link, ticks = interfaces[index]
            yield link, (high << 32 | low) / ticks, block[28 : min(28 + length, size - 4)]
        elif kind == _SIMPLE_PACKET:
            yield interfaces[0][0], None, block[12:-4]
        elif kind == _INTERFACE and len(interfaces) < _MAX_INTERFACES:
            interfaces.append(_interface(block, order))


def _interface(block: bytes, order: str) -> tuple[int, int]:
    """Return an interface's link type, and its clock's ticks in a second."""
    (link,), at, ticks = struct.unpack_from(order + "H", block, 8), 16, 10**6
    while at + 8 <= len(block):
        code, length = struct.unpack_from(order + "HH", block, at)
        if code == _IF_TSRESOL:
            ticks = (2 if block[at + 4] & 0x80 else 10) ** (block[at + 4] & 0x7F)
        at += 4 + length + -length % 4
    return link, ticks


def _segment(
    number: int, time: float | None, frame: bytes, type_at: int | None, at: int
) -> Segment | None:
    if type_at is not None:
        ether_type = frame[type_at : type_at + 2]
        while ether_type in _VLAN_TYPES:
            ether_type, at = frame[at + 2 : at + 4], at + 4
        if ether_type not in _IP_TYPES:
            return None
    size = len(frame)
    if size < at + _LEAST_HEADERS:
        return None
    # A length of 0 comes from segmentation offload: the packet is as long as its frame.
    if frame[at] >> 4 == 4:
        first, length, fragment, protocol, addresses = _IPV4.unpack_from(frame, at)
        end = at + length if length else size
        at += (first & 15) * 4
        if fragment & _FRAGMENT:
            return None
    else:
        length, protocol, addresses = _IPV6.unpack_from(frame, at)
        end = at + _IPV6.size + length if length else size
        protocol, at = _skip_extensions(frame, protocol, at + _IPV6.size)
    if protocol != _TCP or size < at + _TCP_HEADER.size:
        return None
    ports, seq, ack, offset, flags = _TCP_HEADER.unpack_from(frame, at)
    at += (offset >> 4) * 4
    missing = end - max(at, size) if end > size and end > at else 0
    return number, time, addresses + ports, seq, ack, flags, frame[at:end], missing


def _skip_extensions(frame: bytes, protocol: int, at: int) -> tuple[int, int]:
    while protocol in _IPV6_EXTENSIONS and at + 2 <= len(frame):
        protocol, at = frame[at], at + (frame[at + 1] + 1) * 8
    return protocol, at
