"""TCP segments from pcap and pcapng files.

dpkt reads the files' own structures. The few fields needed from every packet are
unpacked here, because building dpkt's objects would take longer than all the rest of decoding.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple

import dpkt

from nvmecopy.capture.source import PCAPNG
from nvmecopy.spec.errors import InputError

Frame = tuple[int, float | None, bytes]  # link type, time and bytes

_LARGEST_BLOCK = 1 << 24
_MOST_INTERFACES = 4096
_TCP = 6
_IP_TYPES = (b"\x08\x00", b"\x86\xdd")
_VLAN_TYPES = (b"\x81\x00", b"\x88\xa8")
_IPV6_EXTENSIONS = (0, 43, 60)
# By link type: where the EtherType is, if there is one, and the length of the header.
_LINKS: dict[int, tuple[int | None, int]] = {
    1: (12, 14),  # Ethernet
    113: (14, 16),  # Linux cooked
    276: (0, 20),  # Linux cooked, version 2
    **dict.fromkeys((0, 108), (None, 4)),  # BSD loopback
    **dict.fromkeys((12, 14, 101, 228, 229), (None, 0)),  # raw IP
}
_IPV4 = struct.Struct("!BxH2xHxB2x4s4s")
_IPV6 = struct.Struct("!4xHBx16s16s")
_TCP_HEADER = struct.Struct("!HHIIBB6x")
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6


class Segment(NamedTuple):
    packet: int
    time: float | None
    flow: tuple[bytes, int, bytes, int]  # source address and port, then the destination's
    seq: int
    ack: int
    flags: int
    payload: bytes
    missing: int  # bytes of payload that the capture's length limit cut off


class _CutShort(Exception):
    pass


class _File:
    """Refuses lengths that only a damaged file has, and notices a file that was cut."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._read = stream.read

    def read(self, size: int) -> bytes:
        if size > _LARGEST_BLOCK:
            raise ValueError(f"a length of {size} bytes")
        raw = self._read(size)
        if 0 < len(raw) < size:
            raise _CutShort(f"expected {size} bytes, found {len(raw)}")
        return raw


def segments(stream: IO[bytes], start: bytes, warn: Callable[[str], None]) -> Iterator[Segment]:
    number, foreign = 0, set()
    try:
        for link, time, frame in (_pcapng if start[:4] == PCAPNG else _pcap)(_File(stream)):
            number += 1
            if link in _LINKS:
                if segment := _segment(number, time, frame, *_LINKS[link]):
                    yield segment
            elif link not in foreign:
                foreign.add(link)
                warn(f"packet {number}: link type {link} is not Ethernet, Linux cooked or raw IP.")
    except _CutShort as error:
        warn(f"packet {number + 1}: the capture is cut short: {error}.")
    except InputError:
        raise
    except (ValueError, IndexError, struct.error, dpkt.Error) as error:
        cause = f" ({error})" if isinstance(error, ValueError) else ""
        raise InputError(f"packet {number + 1}: the capture file is damaged{cause}.") from None


def _pcap(file: _File) -> Iterator[Frame]:
    reader = dpkt.pcap.Reader(file)
    link = reader.datalink() & 0xFFFF  # the upper bits describe the frame check sequence
    for time, frame in reader:
        yield link, float(time), frame


def _pcapng(file: _File) -> Iterator[Frame]:
    """dpkt's own reader knows only the first interface of the first section."""
    order, interfaces = "<", list[tuple[int, int]]()
    while head := file.read(12):
        if head[:4] == PCAPNG:
            order, interfaces = "<" if head[8] == 0x4D else ">", []
        kind, size = struct.unpack_from(order + "II", head)
        if size < len(head) or size % 4:
            raise ValueError(f"a block of {size} bytes")
        block = head + file.read(size - len(head))
        if len(block) < size:
            raise _CutShort(f"expected {size} bytes, found {len(block)}")
        if kind in (_PACKET, _OLD_PACKET):
            fields = order + ("4I" if kind == _PACKET else "H2x3I")
            index, high, low, length = struct.unpack_from(fields, block, 8)
            link, ticks = interfaces[index]
            yield link, (high << 32 | low) / ticks, block[28 : min(28 + length, size - 4)]
        elif kind == _SIMPLE_PACKET:
            yield interfaces[0][0], None, block[12:-4]
        elif kind == _INTERFACE and len(interfaces) < _MOST_INTERFACES:
            interfaces.append(_interface(block, order))


def _interface(block: bytes, order: str) -> tuple[int, int]:
    """Its link type, and its clock's ticks in a second."""
    ng = dpkt.pcapng
    little = order == "<"
    found = (ng.InterfaceDescriptionBlockLE if little else ng.InterfaceDescriptionBlock)(block)
    codes = [o.data[0] for o in found.opts if o.code == ng.PCAPNG_OPT_IF_TSRESOL] or [6]
    return found.linktype, (2 if codes[0] & 0x80 else 10) ** (codes[0] & 0x7F)


def _segment(
    number: int, time: float | None, frame: bytes, type_at: int | None, at: int
) -> Segment | None:
    if type_at is not None:
        ether_type = frame[type_at : type_at + 2]
        while ether_type in _VLAN_TYPES:
            ether_type, at = frame[at + 2 : at + 4], at + 4
        if ether_type not in _IP_TYPES:
            return None
    if len(frame) < at + _IPV4.size + _TCP_HEADER.size:
        return None
    # A length of 0 comes from segmentation offload: the packet is as long as its frame.
    if frame[at] >> 4 == 4:
        first, length, fragment, protocol, source, destination = _IPV4.unpack_from(frame, at)
        end = at + length if length else len(frame)
        at += (first & 15) * 4
        if fragment & 0x3FFF:
            return None
    else:
        length, protocol, source, destination = _IPV6.unpack_from(frame, at)
        end = at + _IPV6.size + length if length else len(frame)
        protocol, at = _skip_extensions(frame, protocol, at + _IPV6.size)
    if protocol != _TCP or len(frame) < at + _TCP_HEADER.size:
        return None
    from_port, to_port, seq, ack, offset, flags = _TCP_HEADER.unpack_from(frame, at)
    at += (offset >> 4) * 4
    payload, flow = frame[at:end], (source, from_port, destination, to_port)
    return Segment(number, time, flow, seq, ack, flags, payload, max(end - at - len(payload), 0))


def _skip_extensions(frame: bytes, protocol: int, at: int) -> tuple[int, int]:
    while protocol in _IPV6_EXTENSIONS and at + 2 <= len(frame):
        protocol, at = frame[at], at + (frame[at + 1] + 1) * 8
    return protocol, at
