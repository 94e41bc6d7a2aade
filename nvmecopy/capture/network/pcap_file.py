"""TCP segments from pcap and pcapng files.

Only a few fields of each packet are needed, and they are unpacked here: a library's objects for
every header would take longer to build than all the rest of decoding.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator
from typing import IO, NoReturn

from nvmecopy.capture.source.input import PCAPNG
from nvmecopy.errors import InputError

_LARGEST_BLOCK = 1 << 24
_MAX_INTERFACES = 4096
_TCP = 6
_FRAGMENT = 0x3FFF  # IPv4's More Fragments and Fragment Offset
_FRAGMENT_HIGH = _FRAGMENT >> 8
_ETHERNET = 1
_ETHERNET_SIZE = 14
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
_PCAP_HEADER_SIZE = 24
_NANOSECONDS = 0xA1B23C4D
_RECORD_SIZE = 16  # the header of each packet in a pcap file
# The usual packet is Ethernet, IPv4 without options, and TCP, with no padding after it. Its record
# is read in one step. The bytes from the record's lengths to IP's seldom differ, so they are taken
# as one string, which is judged only once.
_USUAL = struct.Struct("!8s26s2xBBxB2x12sIIBB6x")
_LENGTHS = slice(8, 34)
_KIND_AND_LENGTH = struct.Struct("!28x3sxH")
_USUAL_KIND = b"\x08\x00\x45"
_MAX_SIZES = 4096
_UNSEEN = 2 * _LARGEST_BLOCK  # stands for a new size: a record so large is never whole
# Where its payload starts, by the byte that holds TCP's Data Offset.
_PAYLOAD_AT = [_RECORD_SIZE + _ETHERNET_SIZE + _IPV4.size + (byte >> 4) * 4 for byte in range(256)]
_PIECE = 1 << 16
_IF_TSRESOL = 9  # the option that gives an interface's clock
_INTERFACE = 1
_OLD_PACKET = 2
_SIMPLE_PACKET = 3
_PACKET = 6


Flow = bytes  # both addresses, then both ports; the source's come first
Stamp = bytes | float | None  # a packet's time, which `PacketFile.time` converts if it is needed
# Packet number, stamp, flow, sequence number, acknowledgment, flags, payload, and how many bytes of
# payload the capture's length limit cut off. A plain tuple is several times cheaper to make.
Segment = tuple[int, Stamp, Flow, int, int, int, bytes, int]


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
    """One capture file. `pcap` or `pcapng`, whichever is its format, yields its TCP segments.

    They come in lists, after each of which reading a live capture may block.
    """

    def __init__(self, stream: IO[bytes], warn: Callable[[str], None]) -> None:
        self._stream = stream
        self._warn = warn
        self._foreign: set[int] = set()  # the link types that the user has been told of
        self._count = 0  # of the packets so far
        self._sizes: dict[bytes, int] = {}  # of usual records, by the bytes in _LENGTHS

    def time(self, stamp: Stamp) -> float | None:
        """Return the seconds that a segment's stamp stands for."""
        if not isinstance(stamp, bytes):
            return stamp
        seconds, fraction = self._time.unpack(stamp)
        return float(seconds + fraction / self._ticks)

    def pcap(self) -> Iterator[list[Segment]]:
        """Read a pcap file in large pieces."""
        try:
            head = _read(self._stream, _PCAP_HEADER_SIZE)
            order = ">" if head[0] == 0xA1 else "<"
            magic, link = struct.unpack(order + "I16xI", head)
            link &= 0xFFFF  # the upper bits describe the frame check sequence
            self._time = struct.Struct(order + "II")
            self._ticks = 1e9 if magic == _NANOSECONDS else 1e6
            header = struct.Struct(order + "8sI4x").unpack_from
            buffer = b""
            at = 0
            wanted = _RECORD_SIZE
            while buffer := _refill(self._stream, buffer[at:], wanted):
                at = 0
                wanted = _RECORD_SIZE
                found = list[Segment]()
                while (at := self._take_usual(buffer, at, found)) + _RECORD_SIZE <= len(buffer):
                    stamp, captured = header(buffer, at)
                    if (end := at + _RECORD_SIZE + captured) > len(buffer):
                        wanted += captured
                        break
                    record = buffer[at:end]
                    at = end
                    if link == _ETHERNET and len(self._sizes) < _MAX_SIZES and _is_usual(record):
                        self._sizes[record[_LENGTHS]] = len(record)
                    if segment := self._segment(link, stamp, record[_RECORD_SIZE:]):
                        found.append(segment)
                yield found
        except _DAMAGE as error:
            self._report(error)

    def _take_usual(self, buffer: bytes, at: int, found: list[Segment]) -> int:
        """Add the usual packets from `at`, without copying their frames. Return where they end.

        This saves about a sixth of the time on a recorded Linux session, which has many packets
        for each command. `_segment` alone must give the same segments, and
        tests/capture/test_short_parsers.py compares the two.
        """
        if not self._sizes:  # as for IPv6 or another link type, where no packet is usual
            return at
        unpack = _USUAL.unpack_from
        sizes = self._sizes
        number = self._count
        size = len(buffer)
        last = size - _USUAL.size
        while at <= last:
            # `high` and `low` are the two bytes that tell a fragment.
            stamp, lengths, high, low, protocol, flow, seq, ack, offset, flags = unpack(buffer, at)
            end = at + sizes.get(lengths, _UNSEEN)
            if end > size or protocol != _TCP or high & _FRAGMENT_HIGH or low:
                break
            number += 1
            payload = buffer[at + _PAYLOAD_AT[offset] : end]
            at = end
            found.append((number, stamp, flow, seq, ack, flags, payload, 0))
        self._count = number
        return at

    def pcapng(self) -> Iterator[list[Segment]]:
        try:
            for frame in _frames(self._stream):
                segment = self._segment(*frame)
                yield [segment] if segment else []
        except _DAMAGE as error:
            self._report(error)

    def _segment(self, link: int, stamp: Stamp, frame: bytes) -> Segment | None:
        """Count a packet, and return its segment if it is TCP."""
        self._count += 1
        number = self._count
        if shape := _LINKS.get(link):
            return _segment(number, stamp, frame, *shape)
        if link not in self._foreign:
            self._foreign.add(link)
            self._warn(
                f"packet {number}: link type {link} is not Ethernet, Linux cooked or raw IP."
            )
        return None

    def _report(self, error: Exception) -> None:
        number = self._count + 1
        if isinstance(error, InputError):
            raise error
        if not isinstance(error, _CutShort):
            cause = f" ({error})" if isinstance(error, ValueError) else ""
            raise InputError(f"packet {number}: the capture file is damaged{cause}.") from None
        self._warn(f"packet {number}: the capture is cut short: {error}.")


def _is_usual(record: bytes) -> bool:
    """Whether an Ethernet record holds IPv4 without options, which fills it."""
    usual = _USUAL_KIND, len(record) - _RECORD_SIZE - _ETHERNET_SIZE
    return len(record) >= _USUAL.size and _KIND_AND_LENGTH.unpack_from(record) == usual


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
    order = "<"
    interfaces = list[tuple[int, int]]()
    while head := _read(stream, 12, may_end=True):
        if head[:4] == PCAPNG:
            order = "<" if head[8] == 0x4D else ">"
            interfaces = []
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
    (link,) = struct.unpack_from(order + "H", block, 8)
    at = 16
    ticks = 10**6
    while at + 8 <= len(block):
        code, length = struct.unpack_from(order + "HH", block, at)
        if code == _IF_TSRESOL:
            ticks = (2 if block[at + 4] & 0x80 else 10) ** (block[at + 4] & 0x7F)
        at += 4 + length + -length % 4
    return link, ticks


def _segment(
    number: int, stamp: Stamp, frame: bytes, type_at: int | None, at: int
) -> Segment | None:
    if type_at is not None:
        ether_type = frame[type_at : type_at + 2]
        while ether_type in _VLAN_TYPES:
            ether_type = frame[at + 2 : at + 4]
            at += 4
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
    return number, stamp, addresses + ports, seq, ack, flags, frame[at:end], missing


def _skip_extensions(frame: bytes, protocol: int, at: int) -> tuple[int, int]:
    while protocol in _IPV6_EXTENSIONS and at + 2 <= len(frame):
        protocol = frame[at]
        at += (frame[at + 1] + 1) * 8
    return protocol, at
