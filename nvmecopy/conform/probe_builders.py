"""Short ways to write probes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from nvmecopy.conform import patterns
from nvmecopy.conform.probe import Probe, ProbeRange
from nvmecopy.conform.scratch import Area, TestSetup
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, WideSourceRange, descriptor_layout
from nvmecopy.protocol.commands.io import MAX_BLOCKS
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.protection.pi import CHECK_APP, CHECK_GUARD, CHECK_REF, PRACT

NEW_APP_TAG = 0x5678
_NEW_TAGS = 0x1122_3344_5566_7788_99AA


def formats_for(setup: TestSetup, area: Area) -> list[int]:
    """Return the controller's descriptor formats that suit the area: 0h or 1h, then 2h or 3h.

    Without PI either width will do, so the other one is taken where the usual one is missing.
    """
    wide = setup.has_wide_guard(area)
    widths = (wide,) if area.format.pi_type else (wide, not wide)
    usable = []
    for narrow_format in (0, 2):
        # The wide format is always the next one.
        candidates = [narrow_format + width for width in widths]
        supported = [each for each in candidates if setup.controller.copy_formats >> each & 1]
        usable += supported[:1]
    return usable


def cross_format(setup: TestSetup, source: Area, destination: Area) -> int | None:
    """Return 2h or 3h for this pair. The destination's guard decides, or else the source's."""
    strips = source.format.pi_type and not destination.format.pi_type
    deciding = source if strips else destination
    return next((each for each in formats_for(setup, deciding) if each in CROSS_FORMATS), None)


def limits_for(setup: TestSetup, made: Probe) -> tuple[int, int, int]:
    """Return the most ranges, blocks in a range, and blocks in all that the probe may have.

    The proposals do not say whose limits count across namespaces, so all must allow it.
    """
    sources = (setup.namespaces.get(entry.nsid) for entry in made.ranges)
    limits = [each.identify for each in (made.area.namespace, *sources) if each and each.has_blocks]
    max_ranges = min(each.msrc for each in limits) + 1
    mssrl = min(each.mssrl for each in limits)
    mcl = min(each.mcl for each in limits)
    return max_ranges, mssrl, mcl


def fit(setup: TestSetup, made: Probe, *, ranges: int = 1, blocks: int = 1) -> Probe:
    """Shrink a probe to the limits, but not below the ranges and blocks that make its point.

    Ranges go from the end. Blocks go from the start, since a flawed block is its range's last.
    """
    max_ranges, mssrl, mcl = limits_for(setup, made)
    kept = made.ranges[: max(ranges, min(max_ranges, mcl // blocks))]
    if sum(min(entry.blocks, mssrl) for entry in kept) > mcl:
        mssrl = min(mssrl, mcl // len(kept))
    shortened = []
    for entry in kept:
        cut = max(0, entry.blocks - max(mssrl, blocks))
        area = setup.areas.get(entry.nsid)
        tags = entry.tags
        if area and entry.elbatm:  # a range from `checked`, whose tags must follow its start
            tags = area.format.advance_tags(tags, cut)
        shortened.append(
            entry._replace(slba=entry.slba + cut, blocks=entry.blocks - cut, tags=tags)
        )
    return made._replace(ranges=tuple(shortened))


def with_type1_tags(setup: TestSetup, made: Probe) -> Probe:
    """Set each unchecked Type 1 reference tag to its LBA, as a host must (TP4068c, 8.3.1.5).

    A checked tag stays as the case gave it, right or wrong.
    """

    def corrected(namespace: Namespace | None, prinfo: int, tags: int, lba: int) -> int:
        if namespace is None or namespace.format.pi_type != 1 or prinfo & CHECK_REF:
            return tags
        mask = namespace.format.ref_mask
        return tags & ~mask | lba & mask

    room = (1 << descriptor_layout(made.format).FIELDS["tags"].width) - 1
    ranges = []
    for entry in made.ranges:
        tags = corrected(setup.namespaces.get(entry.nsid), made.prinfor, entry.tags, entry.slba)
        ranges.append(entry._replace(tags=tags & room))
    tags = corrected(made.area.namespace, made.prinfow, made.tags, made.sdlba)
    return made._replace(ranges=tuple(ranges), tags=tags)


def source_range(area: Area, offset: int, blocks: int = 1, **fields: Any) -> ProbeRange:
    return ProbeRange(area.nsid, area.slba + offset, blocks, **fields)


def checked(area: Area, offset: int, blocks: int = 1) -> ProbeRange:
    """Return a range with the tags that sound blocks have there."""
    tags = patterns.tags(area, area.slba + offset)
    return source_range(area, offset, blocks, tags=tags, elbat=patterns.APP_TAG, elbatm=0xFFFF)


def probe(area: Area, format: int, *ranges: ProbeRange, **fields: Any) -> Probe:
    return Probe(area, format, patterns.destination(area), ranges)._replace(**fields)


def all_checks(area: Area) -> int:
    """Return PRCHK with every check that the area's protection has."""
    format = area.format
    if not format.pi_type:
        return 0
    if format.pi_type in (1, 2) and format.ref_bits:
        return CHECK_GUARD | CHECK_APP | CHECK_REF
    return CHECK_GUARD | CHECK_APP


def checks_storage_on_read(area: Area) -> bool:
    return bool(patterns.checked_storage_bit(area)) and area.namespace.stcr_supported


def generating(made: Probe) -> Probe:
    """Return the probe with PRACT on the write side, and tags that no source has."""
    format = made.area.format
    storage_tag, ref_tag = format.split_tags(_NEW_TAGS)
    if format.pi_type == 1:
        ref_tag = made.sdlba & format.ref_mask
    tags = format.pack_tags(storage_tag, ref_tag)
    return made._replace(prinfow=made.prinfow | PRACT, tags=tags, lbat=NEW_APP_TAG)


def stride_probe(area: Area, format: int) -> Probe:
    """Return a probe that is out of range only if its second descriptor is read where it is.

    Read 8 bytes early or late, it is one block at a low LBA. So this is safe to send to a
    controller that has the size of a descriptor wrong.
    """
    beyond = area.namespace.size + -area.namespace.size % MAX_BLOCKS
    return probe(area, format, source_range(area, 0), ProbeRange(area.nsid, beyond, 1))


def tag_order_probes(setup: TestSetup) -> Iterator[Probe]:
    """Yield commands whose read-side check passes in one byte order and fails in the other."""
    for area in setup.areas.values():
        format = area.format
        if not format.wide:
            continue
        stcr = checks_storage_on_read(area)
        prinfor = all_checks(area) & CHECK_REF
        mask = format.ref_mask if prinfor else 0
        if stcr:
            mask |= format.storage_mask << format.ref_bits
        for descriptors in formats_for(setup, area):
            for offset in (1, 2):
                source = checked(area, offset)
                width = WideSourceRange.FIELDS["tags"].width // 8
                reversed_tags = int.from_bytes(source.tags.to_bytes(width), "little")
                if (source.tags ^ reversed_tags) & mask:
                    yield probe(area, descriptors, source, prinfor=prinfor, stcr=stcr)
