"""What is wrong with a captured command: the preflight's rules, and mistakes in its bytes."""

from __future__ import annotations

from collections.abc import Iterator

from nvmecopy.capture.exchange import ALL, Finding, mask_of
from nvmecopy.capture.identify_cache import IdentifyCache, Known
from nvmecopy.capture.record import Record
from nvmecopy.protocol import copy_rules
from nvmecopy.protocol.commands.copy import (
    CROSS_FORMATS,
    FCO,
    FORMATS,
    WIDE_FORMATS,
    Copy,
    SourceRange,
    format_for,
)
from nvmecopy.protocol.commands.io import BlockCommand, Compare, Read, Verify, ZoneAppend
from nvmecopy.protocol.entries import Sqe
from nvmecopy.protocol.identify.facts import Facts, Namespace
from nvmecopy.protocol.identify.namespace import IdentifyNamespace
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.protocol.protection.guard import GUARDS
from nvmecopy.protocol.protection.pi import CHECK_APP
from nvmecopy.protocol.status import Code
from nvmecopy.protocol.wire import Wire, span_text
from nvmecopy.text.wording import plural

Findings = Iterator[Finding]

_NEED_EVERY_RANGE = {"mcl", "overlap"}
_NEED_THE_GUARD = {"format-guard", "type1-ref-tag", "incompatible", "lbafee"}
_NEED_ONLY_PI = {"pract-mismatch", "format-guard", "type1-ref-tag", "type3-ref-check"}
_CROSS_ONLY = mask_of(SourceRange, "snsid", "fco")
_EXTENT = mask_of(SourceRange, "slba", "nlb")
_SNSID = mask_of(SourceRange, "snsid")
_OPTIONS = mask_of(SourceRange, "sopts")
_PRINFO = mask_of(Copy, "prinfor", "prinfow")
_CEV = mask_of(Copy, "cev")
_MAX_SPANS = 4


def copy_findings(
    record: Record, copy: Copy, involved: dict[int | None, Known], identify_cache: IdentifyCache
) -> Findings:
    """Yield what is wrong with a Copy and its descriptors. `involved` are its namespaces."""
    if copy.reserved:
        yield from reserved_findings(record, copy)
    yield from _length_findings(record, copy)
    if record.get("format") is not None:
        yield from _rule_findings(record, copy, involved, identify_cache)
    if record.exchange.range_known == ALL and copy.format in FORMATS:
        plain = _EXTENT | (_SNSID if record.crosses else 0)
        for index, source in enumerate(record.ranges or ()):
            if source.bits and not source.bits & ~plain:
                continue
            for finding in _descriptor_findings(record, copy, source):
                yield finding._replace(range=index)
    if record.formats and record.get("tags") is not None:
        yield from _width_findings(copy.tags, record.formats.get(record.get("nsid")))


def block_findings(record: Record, command: BlockCommand, known: Known) -> Findings:
    """Yield what is wrong with a Read, a Write or one of their kin."""
    yield from reserved_findings(record, command)
    slba = record.get("slba")
    nlb = record.get("nlb")
    if slba is None or nlb is None:
        return
    found: list[copy_rules.Violation] = []
    if known.namespace:
        found += copy_rules.bounds_violations(known.namespace, slba, nlb + 1)
    if known.format and not isinstance(command, ZoneAppend):
        prinfo = record.get("prinfo")
        ref_tag = record.split_tags()[1]
        if prinfo is not None and ref_tag is not None:
            name = "EILBRT" if isinstance(command, Read | Compare | Verify) else "ILBRT"
            found += copy_rules.tag_violations(known.format, prinfo, ref_tag, slba, name)
    for violation in found:
        yield _finding(violation)


def reserved_findings(record: Record, command: Wire) -> Findings:
    reserved = command.reserved & record.exchange.sqe.known
    if isinstance(command, BlockCommand) and command.cetype:
        reserved &= ~_CEV
    if reserved:
        yield Finding("reserved-bits", f"Reserved bits are set: {_positions(Sqe, reserved)}.")


def _rule_findings(
    record: Record, copy: Copy, involved: dict[int | None, Known], identify_cache: IdentifyCache
) -> Findings:
    known = {nsid: one for nsid, one in involved.items() if nsid is not None}
    if record.get("nsid") is None:  # the rules then get one that no range names
        named = {source.snsid for source in record.ranges or ()}
        unnamed = set(range(1, len(named) + 2)) - named
        copy = copy.replace(nsid=min(unnamed))
        known[copy.nsid] = involved[None]
    namespaces = {}
    dropped = set[str]()
    for nsid, one in known.items():
        if one.namespace:
            namespaces[nsid] = one.namespace
        if one.unsure:
            dropped = _NEED_THE_GUARD
    facts = Facts(
        namespaces, identify_cache.controller, identify_cache.behavior, identify_cache.active
    )
    if not record.all_ranges:
        dropped = dropped | _NEED_EVERY_RANGE
    for violation in _certain(record, copy, facts):
        about_all = violation.rule == "out-of-range" and violation.range is None
        if violation.rule not in dropped and (record.all_ranges or not about_all):
            yield _finding(violation)
    if copy.nsid not in namespaces and copy.format in FORMATS:
        yield from _assumed_findings(record, copy, known, identify_cache)


def _certain(record: Record, copy: Copy, facts: Facts) -> list[copy_rules.Violation]:
    """Return the violations that are the same whether the unknown bits are 0 or 1."""
    exchange = record.exchange
    ranges = record.ranges or ()
    found = list(copy_rules.violations(copy, ranges, facts))
    if not found or exchange.sqe.known == exchange.range_known == ALL:
        return found
    unknown = ~exchange.sqe.known & ~mask_of(Copy, "nsid") & (1 << Copy.SIZE * 8) - 1
    ones = []
    for source in ranges:
        unknown_in_range = ~exchange.range_known & (1 << source.SIZE * 8) - 1
        ones.append(source.from_bits(source.bits | unknown_in_range))
    others = set(copy_rules.violations(Copy.from_bits(copy.bits | unknown), ones, facts))
    return [violation for violation in found if violation in others]


def _assumed_findings(
    record: Record, copy: Copy, known: dict[int, Known], identify_cache: IdentifyCache
) -> Findings:
    """Apply the PI rules without Identify data: for the format that was stated, or for Type 1."""
    if not (copy.bits & _PRINFO or known[copy.nsid].format):
        return
    stated = known[copy.nsid].format
    wide = copy.format in WIDE_FORMATS
    guard = GUARDS[64 if wide else 16]
    format = stated or BlockFormat(512, guard.pi_size, guard=guard.bits)
    pi_type = identify_cache.settings.pi_type
    format = format._replace(pi_type=pi_type or 1)
    namespace = Namespace(record.get("nsid") or 0, 0, format, IdentifyNamespace())
    # PRACT may differ between namespaces, so a source elsewhere is assumed only if it is stated.
    namespaces = dict.fromkeys(known if pi_type else [copy.nsid], namespace)
    for violation in _certain(record, copy, Facts(namespaces)):
        if violation.rule not in _NEED_ONLY_PI:
            continue
        finding = _finding(violation)
        if violation.rule != "type1-ref-tag" or pi_type:
            yield finding
        elif stated or not wide:
            record.exchange.note(
                "A checked reference tag is not its LBA, which is an error on Type 1 with "
                f"STS {format.sts}. --pi-type or --id-ns says what the namespace has."
            )


def _finding(violation: copy_rules.Violation) -> Finding:
    message = violation.message
    status = None if violation.status is None else int(violation.status)
    return Finding(violation.rule, f"{message[0].upper()}{message[1:]}.", violation.range, status)


def _length_findings(record: Record, copy: Copy) -> Findings:
    length = record.exchange.data_length
    nr = record.get("nr")
    if length is None or nr is None or record.get("format") not in FORMATS:
        return
    size = FORMATS[copy.format].layout.SIZE
    needed = (nr + 1) * size
    if length == needed:
        return
    other = FORMATS[format_for(cross=False, wide=not FORMATS[copy.format].wide)].layout.SIZE
    data = record.exchange.data
    # Hosts often pass a whole page. That matters only if descriptors lie in the part beyond NR.
    padded = length > needed and (length % 512 == 0 if data is None else not any(data[needed:]))
    if padded and length != (nr + 1) * other:
        return
    message = (
        f"NR counts {plural(nr + 1, 'range')}, which is {needed} bytes in format "
        f"{copy.format:X}h, but the data has {length}."
    )
    if length == nr * size:
        message += " NR is 0's based: it may have been set to the number of ranges."
    elif length == (nr + 1) * other:
        message += f" That would fit descriptors of {other} bytes."
    yield Finding(
        "data-length", message, status=int(Code.DATA_SGL_LENGTH) if length < needed else None
    )


def _descriptor_findings(record: Record, copy: Copy, source: SourceRange) -> Findings:
    if not source.bits:
        yield Finding(
            "zero-descriptor",
            "The descriptor is all zeros, which means one block from LBA 0. It may never have "
            "been filled in, or NR may be too large.",
        )
        return
    reserved = source.reserved
    if record.get("format") is not None and copy.format not in CROSS_FORMATS:
        reserved |= source.bits & _CROSS_ONLY
    if source.sopts == _swapped(FCO, 2):
        reserved &= ~_OPTIONS
        yield Finding(
            "fco-byte-order",
            "FCO is not set: Source Options is 0080h, a reserved bit, which is FCO (8000h) with "
            "its bytes swapped. The field is little-endian: FCO is bytes 00 80.",
        )
    if reserved:
        message = f"Reserved bits are set: bytes {_positions(SourceRange, reserved)}."
        if reserved & _CROSS_ONLY:
            message += " SNSID and FCO exist only in formats 2h and 3h."
        yield Finding("reserved-bits", message)
    if source.tags or source.elbat or source.elbatm:
        format = record.formats.get(record.source_nsid(source))
        # A reversed tag is often too wide as well, and the order is then the one to report.
        reversed_tag = list(_tag_order_findings(source, format))
        yield from reversed_tag or _width_findings(source.tags, format)
        yield from _app_tag_findings(record, copy, source)


def _tag_order_findings(source: SourceRange, format: BlockFormat | None) -> Findings:
    """Report a reference tag that would be the LBA, as it usually is, with its bytes reversed."""
    size = source.FIELDS["tags"].width // 8
    mask = format.ref_mask if format else 0xFFFF_FFFF
    lba = source.slba & mask
    if not lba or source.tags & mask == lba or _swapped(source.tags, size) & mask != lba:
        return
    if size == 4:
        cause = "nvme-cli 3.0 sends the 32-bit tag this way."
    else:
        cause = (
            "Hosts and controllers disagree on the order of this 80-bit field; --tag-order "
            "chooses how it is read."
        )
    yield Finding(
        "tag-byte-order",
        f"The reference tag is {source.tags & mask:#x}, but with the field's bytes reversed it "
        f"would be the source's LBA, {lba:#x}. {cause}",
    )


def _app_tag_findings(record: Record, copy: Copy, source: SourceRange) -> Findings:
    expected = source.elbat, source.elbatm
    written = (copy.lbat, copy.lbatm) if record.get("lbatm") is not None else None
    if expected == written:
        return
    shown = f"ELBAT is {source.elbat:04X}h and ELBATM {source.elbatm:04X}h"
    checked = (record.get("prinfor") or 0) & CHECK_APP
    # A tag of FFFFh switches every check off, so nobody expects it; as a mask it is the usual one.
    if expected[::-1] == written or (checked and source.elbat == 0xFFFF != source.elbatm):
        message = f"{shown}. They look exchanged, as nvme-cli 2.3 sends them."
        yield Finding("app-tag-swapped", message)
    elif source.elbat != copy.lbat == _swapped(source.elbat, 2) and written:
        yield Finding(
            "app-tag-byte-order",
            f"{shown}, and LBAT is {copy.lbat:04X}h. The descriptor's look byte-swapped, as "
            "nvme-cli 3.0 sends them.",
        )


def _width_findings(tags: int, format: BlockFormat | None) -> Findings:
    if format and tags >> format.tag_bits:
        yield Finding(
            "tag-width",
            f"The tags, {tags:#x}, do not fit the {format.tag_bits} bits that the "
            f"{format.guard}b guard gives them.",
        )


def _swapped(value: int, size: int) -> int:
    return int.from_bytes(value.to_bytes(size, "little"), "big")


def _positions(layout: type[Wire], bits: int) -> str:
    """List each dword or byte that has some of `bits`, with the highest and lowest of them."""
    unit = 32 if layout is Sqe else 8
    label = "CDW" if layout is Sqe else ""
    parts = []
    for index in range(-(-bits.bit_length() // unit)):
        if part := bits >> index * unit & (1 << unit) - 1:
            low = (part & -part).bit_length() - 1
            parts.append(f"{label}{index} [{span_text(low, part.bit_length() - low)}]")
    return ", ".join(parts if len(parts) <= _MAX_SPANS else [*parts[:_MAX_SPANS], "..."])
