"""A short way to the record of a command about which there is nothing to say.

Nearly all of a busy capture is Reads, Writes and Copies that succeeded, within their limits and
without PI. Their few numbers are cut straight from the bits here, and their layouts are built only
if somebody asks. That saves about a quarter of the time on a capture of 512-byte transfers.

Anything else goes to `interpret`, which must give the same record for these commands too.
tests/capture/test_plain.py compares the two.
"""

from __future__ import annotations

import struct
from functools import cached_property
from itertools import chain

from nvmecopy.capture.exchange import ALL, TRANSPORT_FIELDS, Exchange, mask_of
from nvmecopy.capture.identify_cache import IdentifyCache
from nvmecopy.capture.layouts import command_layout
from nvmecopy.capture.record import Record
from nvmecopy.protocol import copy_rules
from nvmecopy.protocol.commands.copy import Copy, SourceRange
from nvmecopy.protocol.commands.io import MAX_BLOCKS, BlockCommand
from nvmecopy.protocol.entries import ALL_NAMESPACES, Cqe, Sqe
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.status import Status
from nvmecopy.protocol.wire import Wire

# A format 0h descriptor in four parts: SNSID, SLBA, NLB with the options, and the tags.
_DESCRIPTORS = struct.Struct("<4Q").iter_unpack
_NSID_AT = Sqe.FIELDS["nsid"].spans[0][0]
_EXTENT_AT = Sqe.FIELDS["cdw10"].spans[0][0]  # 64 bits of SLBA or SDLBA, then NLB or NR
_COPY = int(Io.COPY)
_STATUS = mask_of(Cqe, "sf")
_LBA = (1 << 64) - 1


def _unusual_bits(layout: type[Wire]) -> int:
    """Return the bits of which a plain command has none set."""
    usual = ("opcode", "nsid", "fua", "lr", *TRANSPORT_FIELDS)
    if layout is Copy:
        return ~mask_of(Copy, *usual, "sdlba", "nr")
    if issubclass(layout, BlockCommand):
        return layout.from_bits(ALL).reserved
    return ALL


_UNUSUAL = {op: _unusual_bits(command_layout(op, admin=False)) for op in map(int, Io) if op}


class PlainRecord(Record):
    """A command that succeeded and has no findings or notes, with the numbers of its summary."""

    status = Status()

    def __init__(
        self, exchange: Exchange, nsid: int, extents: list[tuple[int, int]], sdlba: int | None
    ) -> None:
        self.exchange = exchange
        self.target_nsid = nsid
        self.extents = extents  # first LBAs and counts: the command's own, or a Copy's sources
        self.sdlba = sdlba  # None unless it is a Copy
        self.all_ranges = sdlba is not None

    @cached_property
    def command(self) -> Wire:  # type: ignore[override]
        bits = self.exchange.sqe.value
        return command_layout(bits, admin=False).from_bits(bits)

    @cached_property
    def ranges(self) -> tuple[SourceRange, ...] | None:  # type: ignore[override]
        if self.sdlba is None:
            return None
        return SourceRange.decode_all(self.exchange.data or b"")


def plain_record(exchange: Exchange, identify_cache: IdentifyCache) -> PlainRecord | None:
    """Return the record of an exchange, if it is certainly a plain I/O command."""
    if exchange.admin is not False:
        return None
    sqe = exchange.sqe
    cqe = exchange.cqe
    if sqe.known & cqe.known != ALL or cqe.value & _STATUS or exchange.notes or exchange.findings:
        return None
    bits = sqe.value
    opcode = bits & 0xFF
    nsid = bits >> _NSID_AT & ALL_NAMESPACES
    extent = bits >> _EXTENT_AT
    if not opcode or bits & _UNUSUAL.get(opcode, ALL) or not 0 < nsid < ALL_NAMESPACES:
        return None
    namespace, format = identify_cache.about(nsid, own=True)
    if format:
        return None
    lba = extent & _LBA
    count = (extent >> 64 & 0xFFFF) + 1
    if opcode != _COPY:
        beyond = namespace and lba + count > namespace.size
        return None if beyond else PlainRecord(exchange, nsid, [(lba, count)], None)
    data = exchange.data or b""
    whole = len(data) == exchange.data_length == count * SourceRange.SIZE
    if not whole or nsid not in identify_cache.takes_copy:
        return None
    extents = _sound_extents(data, lba, namespace)
    return PlainRecord(exchange, nsid, extents, lba) if extents else None


def _sound_extents(
    data: bytes, sdlba: int, namespace: Namespace | None
) -> list[tuple[int, int]] | None:
    """Return the sources of a Copy, if they are nothing but extents and break no rule."""
    extents = []
    total = 0
    for snsid, slba, nlb, tags in _DESCRIPTORS(data):
        if snsid or tags or nlb >= MAX_BLOCKS or not (slba or nlb):
            return None
        extents.append((slba, nlb + 1))
        total += nlb + 1
    written = sdlba, total
    checks = [copy_rules.extent_violations(*one, written, namespace, namespace) for one in extents]
    if namespace:
        checks.append(copy_rules.limit_violations(len(extents) - 1, total, namespace))
        checks.append(copy_rules.write_violations(namespace, *written))
    return None if any(chain(*checks)) else extents
