"""Short ways to write probes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from nvmecopy.conform import patterns
from nvmecopy.conform.probe import Probe, ProbeRange
from nvmecopy.conform.scratch import Area, TestSetup
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, WideSourceRange
from nvmecopy.protocol.commands.io import MAX_BLOCKS
from nvmecopy.protocol.protection.pi import CHECK_APP, CHECK_GUARD, CHECK_REF, PRACT

NEW_APP_TAG = 0x5678
_NEW_TAGS = 0x1122_3344_5566_7788_99AA


def formats_for(setup: TestSetup, area: Area) -> list[int]:
    """The descriptor formats that the controller has and that suit the area's guard."""
    suited = (1, 3) if area.format.wide else (0, 2)
    return [format for format in suited if setup.controller.copy_formats >> format & 1]


def cross_format(setup: TestSetup, source: Area, destination: Area) -> int | None:
    """The destination's guard decides. Where it has none, the source's tags must fit."""
    deciding = destination if destination.format.pi_type else source
    return next((each for each in formats_for(setup, deciding) if each in CROSS_FORMATS), None)


def source_range(area: Area, offset: int, blocks: int = 1, **fields: Any) -> ProbeRange:
    return ProbeRange(area.nsid, area.slba + offset, blocks, **fields)


def checked(area: Area, offset: int, blocks: int = 1) -> ProbeRange:
    """With the tags that sound blocks have there."""
    tags = patterns.tags(area, area.slba + offset)
    return source_range(area, offset, blocks, tags=tags, elbat=patterns.APP_TAG, elbatm=0xFFFF)


def probe(area: Area, format: int, *ranges: ProbeRange, **fields: Any) -> Probe:
    return Probe(area, format, patterns.destination(area), ranges)._replace(**fields)


def all_checks(area: Area) -> int:
    """PRCHK with every check that the area's protection has."""
    format = area.format
    by_ref = format.pi_type in (1, 2) and format.ref_bits
    return (CHECK_GUARD | CHECK_APP | (CHECK_REF if by_ref else 0)) if format.pi_type else 0


def checks_storage_on_read(area: Area) -> bool:
    return bool(patterns.checked_storage_bit(area)) and area.namespace.stcr_supported


def generating(made: Probe) -> Probe:
    """With PRACT on the write side, and tags that no source has."""
    format = made.area.format
    storage_tag, ref_tag = format.split_tags(_NEW_TAGS)
    if format.pi_type == 1:
        ref_tag = made.sdlba & format.ref_mask
    tags = format.pack_tags(storage_tag, ref_tag)
    return made._replace(prinfow=made.prinfow | PRACT, tags=tags, lbat=NEW_APP_TAG)


def stride_probe(area: Area, format: int) -> Probe:
    """Out of range only if the second descriptor is read where it is.

    Read 8 bytes early or late, it is one block at a low LBA. So this is safe to send to a
    controller that has the size of a descriptor wrong.
    """
    beyond = area.namespace.size + -area.namespace.size % MAX_BLOCKS
    return probe(area, format, source_range(area, 0), ProbeRange(area.nsid, beyond, 1))


def tag_order_probes(setup: TestSetup) -> Iterator[Probe]:
    """Commands whose read-side check passes in one byte order and fails in the other."""
    for area in setup.areas.values():
        format, stcr = area.format, checks_storage_on_read(area)
        prinfor = all_checks(area) & CHECK_REF
        mask = prinfor * format.ref_mask | stcr * format.storage_mask << format.ref_bits
        for descriptors in formats_for(setup, area) if format.wide else ():
            for offset in (1, 2):
                source = checked(area, offset)
                width = WideSourceRange.FIELDS["tags"].width // 8
                if (source.tags ^ int.from_bytes(source.tags.to_bytes(width), "little")) & mask:
                    yield probe(area, descriptors, source, prinfor=prinfor, stcr=stcr)
