"""What the proposals allow as the answer to any probe. Generated commands are checked against it.

A command with several faults may report any of them, since no order of checking is laid down.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from nvmecopy.conform import patterns, rules
from nvmecopy.conform.probe import Expect, Probe, ProbeRange
from nvmecopy.conform.scratch import Area, TestSetup
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, FORMATS, WIDE_FORMATS, format_mask
from nvmecopy.protocol.identify.controller import Oncs
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.protocol.status import Code

# How a controller may turn down a descriptor format that it thinks unsuited.
_UNSUITED = (Code.INVALID_FIELD, Code.INVALID_NAMESPACE, Code.INVALID_FORMAT)
_TAG_CHECKS = (Code.APP_TAG_CHECK, Code.REF_TAG_CHECK, Code.STORAGE_TAG_CHECK)


class _BrokenRule(NamedTuple):
    """A reason to give a status. With `readings`, its level is only the likelier reading."""

    status: int
    rule: rules.Rule
    level: str = "shall"  # or "should", or "may"
    readings: str = ""


def predict(setup: TestSetup, probe: Probe) -> Expect:
    """Return what a probe may get. Its format is enabled, and its sources scratch or absent."""
    if not setup.controller.ocfs >> probe.format & 1:
        return Expect(rules.FORMAT, (Code.INVALID_FIELD,))
    faults = list(_command_faults(setup, probe))
    faulty = []
    barred = []
    for index, (entry, lba) in enumerate(probe.placed()):
        own = list(_range_faults(setup, probe, entry, lba))
        faults += own
        if own:
            faulty.append(index)
        if any(f.status == Code.INCOMPATIBLE_NAMESPACE and f.level == "shall" for f in own):
            barred.append(index)
    binding = [fault for fault in faults if fault.level != "may"]
    statuses = [fault.status for fault in faults if fault in binding or not fault.readings]
    unclear = {fault.status: fault.readings for fault in faults if fault.status not in statuses}
    tolerated: tuple[int, ...] = ()
    if not binding:
        statuses.insert(0, Code.SUCCESS)
    elif all(fault.readings or fault.level == "should" for fault in binding):
        if binding[0].readings:
            unclear[Code.SUCCESS] = binding[0].readings
        else:
            tolerated = (Code.SUCCESS,)
    return Expect(
        binding[0].rule if binding else rules.DATA,
        tuple(dict.fromkeys(statuses)),
        tolerated=tolerated,
        unclear=unclear,
        faulty=tuple(faulty),
        barred=tuple(barred),
        exact_dword0=True,
    )


def may_fail(setup: TestSetup, probe: Probe) -> bool:
    """Return whether any reading fails the probe, but for an overlap in format 0h or 1h, or FCO."""
    expect = predict(setup, probe)
    harmless = {Code.SUCCESS, Code.FAST_COPY_NOT_POSSIBLE}
    unclear = set(expect.unclear.values()) - {rules.REFUSED_OVERLAP}
    return bool(unclear or set(expect.statuses) - harmless)


def with_other_readings(setup: TestSetup, probe: Probe, expect: Expect) -> Expect:
    """Add what any probe may get, whatever it is about, if its descriptor format is unusual."""
    area = probe.area
    wide = probe.format in WIDE_FORMATS
    ocfs = setup.controller.ocfs
    if wide and not ocfs & format_mask(WIDE_FORMATS):
        return expect._replace(unclear={Code.DATA_SGL_LENGTH: rules.UNKNOWN_WIDTH})
    if probe.format not in FORMATS or not ocfs >> probe.format & 1:
        return expect
    unclear: dict[int, str] = {}
    sources = [setup.namespaces.get(entry.nsid) for entry in probe.ranges]
    guarded = [source.format for source in sources if source and source.format.pi_type]
    fits = not area.format.pi_type or area.format.wide == wide
    if fits and any(format.wide != wide for format in guarded):
        unclear = dict.fromkeys(_UNSUITED[1:], rules.SOURCE_GUARD)
        if Code.SUCCESS in expect.statuses:
            unclear[Code.INCOMPATIBLE_NAMESPACE] = rules.SOURCE_GUARD
    # A controller must take the only width that it has, and the one that stripping calls for.
    strips = probe.prinfor & pi.PRACT and any(
        format.wide == wide and corresponding(format, area.format) for format in guarded
    )
    has_other = any(ocfs >> each & 1 for each in FORMATS if (each in WIDE_FORMATS) != wide)
    if not area.format.pi_type and wide != setup.has_wide_guard(area) and has_other and not strips:
        unclear |= dict.fromkeys(_UNSUITED, rules.FORMAT_WITHOUT_PI)
    return expect._replace(unclear={**unclear, **expect.unclear})


def _command_faults(setup: TestSetup, probe: Probe) -> Iterator[_BrokenRule]:
    namespace = probe.area.namespace
    format = probe.area.format
    if format.pi_type and (format.guard != 16) != (probe.format in WIDE_FORMATS):
        yield _BrokenRule(Code.INVALID_NAMESPACE, rules.GUARD_FORMAT)
    if len(probe.ranges) - 1 > namespace.identify.msrc or probe.total > namespace.identify.mcl:
        yield _BrokenRule(Code.SIZE_LIMIT_EXCEEDED, rules.LIMITS)
    if probe.sdlba + probe.total > namespace.size:
        yield _BrokenRule(Code.LBA_OUT_OF_RANGE, rules.BOUNDS)
    if namespace.zone_size and probe.sdlba != patterns.destination(probe.area):
        yield _BrokenRule(Code.ZONE_INVALID_WRITE, rules.ZONES)
    yield from _initial_tag(format, probe.prinfow, probe.tags, probe.sdlba)
    first = setup.namespaces.get(probe.ranges[0].nsid)
    if first is None:
        return
    reads = probe.prinfor & pi.PRACT
    writes = probe.prinfow & pi.PRACT
    if first.format.pi_type and format.pi_type:
        if reads != writes:
            yield _BrokenRule(Code.INVALID_FIELD, rules.PRACT)
    elif (format.pi_type and not writes) or (first.format.pi_type and not reads):
        yield _BrokenRule(Code.INCOMPATIBLE_NAMESPACE, rules.PAIRING)
    elif reads != writes and rules.CROSS_NAMESPACE not in setup.proposals:
        yield _BrokenRule(Code.INVALID_FIELD, rules.PRACT, readings=rules.OLD_PRACT)


def _range_faults(
    setup: TestSetup, probe: Probe, entry: ProbeRange, lba: int
) -> Iterator[_BrokenRule]:
    source = setup.namespaces.get(entry.nsid)
    cross = probe.format in CROSS_FORMATS
    if source is None:
        valid = 0 < entry.nsid <= min(setup.controller.nn, 0xFFFF_FFFE)
        yield _BrokenRule(Code.INVALID_FIELD if valid else Code.INVALID_NAMESPACE, rules.SNSID)
        return
    if source.has_blocks:
        yield from _length_faults(entry.blocks, source, probe.area.namespace)
    if probe.overlapped_by(entry):
        yield from _overlap_faults(probe)
    if cross and entry.fco and not setup.controller.oncs & Oncs.NVMAFC:
        yield _BrokenRule(Code.FAST_COPY_NOT_POSSIBLE, rules.FAST_COPY, "may")
    if cross and not _compatible(source, setup.namespaces.get(probe.ranges[0].nsid), probe):
        yield _BrokenRule(Code.INCOMPATIBLE_NAMESPACE, rules.PAIRING)
    yield from _initial_tag(source.format, probe.prinfor, entry.tags, entry.slba)
    end = entry.slba + entry.blocks
    if end > source.size and source.has_blocks:
        yield _BrokenRule(Code.LBA_OUT_OF_RANGE, rules.BOUNDS)
    if source.zone_size and entry.slba // source.zone_size != (end - 1) // source.zone_size:
        yield _BrokenRule(Code.ZONE_BOUNDARY, rules.ZONES, "may")
    if source.format.pi_type and entry.nsid in setup.areas:
        yield from _protection_faults(setup.areas[entry.nsid], probe, entry, lba)


def _length_faults(blocks: int, source: Namespace, destination: Namespace) -> Iterator[_BrokenRule]:
    """Yield what a range's length breaks. One block over either MSSRL can be read two ways."""
    over = blocks - destination.identify.mssrl
    over_source = blocks - source.identify.mssrl
    too_long = _BrokenRule(Code.SIZE_LIMIT_EXCEEDED, rules.LIMITS)
    if min(over, over_source) > 1:
        yield too_long
    elif over > 0 and over_source > 0:
        yield too_long._replace(readings=rules.RAW_NLB)
    elif over > 0:
        yield too_long._replace(readings=rules.WHOSE_MSSRL)
    elif over_source > 0:
        yield too_long._replace(level="may", readings=rules.WHOSE_MSSRL)


def _overlap_faults(probe: Probe) -> Iterator[_BrokenRule]:
    if probe.format in CROSS_FORMATS:
        yield _BrokenRule(Code.OVERLAPPING_RANGE, rules.OVERLAP)
        return
    for status in (Code.OVERLAPPING_RANGE, Code.INVALID_FIELD):
        yield _BrokenRule(status, rules.SHARED_BLOCKS, "may", rules.REFUSED_OVERLAP)
    # A source may be overwritten before it is read, and then it has another block's tags.
    if probe.area.format.pi_type and (probe.prinfor | probe.prinfow | probe.stcr) & ~pi.PRACT:
        yield from (_BrokenRule(status, rules.CHECKS, "may") for status in _TAG_CHECKS)


def _compatible(source: Namespace, first: Namespace | None, probe: Probe) -> bool:
    """Return whether a source suits the command. Range 0 decides how PI is handled."""
    format = probe.area.format
    deciding = (first or source).format
    if not source.has_blocks:
        return False
    if bool(deciding.pi_type) == bool(format.pi_type):
        return matching(source.format, format)
    return corresponding(source.format, format)


def _initial_tag(format: BlockFormat, prinfo: int, tags: int, lba: int) -> Iterator[_BrokenRule]:
    if not (format.pi_type and format.ref_bits and prinfo & pi.CHECK_REF):
        return
    if format.pi_type == 3:
        yield _BrokenRule(Code.INVALID_PI, rules.INITIAL_TAG, "should")
        yield _BrokenRule(Code.INVALID_FIELD, rules.INITIAL_TAG, "may")
    elif format.pi_type == 1 and tags & format.ref_mask != lba & format.ref_mask:
        yield _BrokenRule(Code.INVALID_PI, rules.INITIAL_TAG, "should")
        yield _BrokenRule(Code.REF_TAG_CHECK, rules.INITIAL_TAG, "should")


def _protection_faults(
    area: Area, probe: Probe, entry: ProbeRange, lba: int
) -> Iterator[_BrokenRule]:
    """Yield the checks that a range's blocks fail, on the read side and on the write side."""
    format = area.format
    stcr = probe.stcr and area.namespace.stcr_supported
    sides = [pi.Expectation(probe.prinfor, stcr, entry.tags, entry.elbat, entry.elbatm)]
    if matching(format, probe.area.format) and not probe.prinfow & pi.PRACT:
        tags = format.advance_tags(probe.tags, lba - probe.sdlba)
        sides.append(pi.Expectation(probe.prinfow, probe.stcw, tags, probe.lbat, probe.lbatm))
    if not any(side.prinfo or side.storage_check for side in sides):
        return
    for offset in range(entry.blocks):
        if not area.holds(entry.slba + offset):
            continue
        block = patterns.block(area, entry.slba + offset)
        (found,) = pi.unpack(format, block.metadata)
        (guard,) = pi.guards(format, block)
        if found.app_tag == 0xFFFF and (format.pi_type != 3 or found.ref_tag == format.ref_mask):
            continue
        if probe.prinfow & pi.PRACT and probe.area.format.pi_type and found.guard != guard:
            # A new guard should be compared with the old (TP4130a, 5.2.2.5).
            yield _BrokenRule(Code.GUARD_CHECK, rules.HANDLING, "may")
        for side in sides:
            storage_tag, ref_tag = format.split_tags(format.advance_tags(side.tags, offset))
            differences = {
                Code.GUARD_CHECK: side.prinfo & pi.CHECK_GUARD and found.guard != guard,
                Code.APP_TAG_CHECK: side.prinfo & pi.CHECK_APP
                and (found.app_tag ^ side.app_tag) & side.app_mask,
                Code.REF_TAG_CHECK: side.prinfo & pi.CHECK_REF
                and format.pi_type != 3
                and found.ref_tag != ref_tag,
                Code.STORAGE_TAG_CHECK: side.storage_check
                and (found.storage_tag ^ storage_tag) & format.storage_mask,
            }
            yield from (
                _BrokenRule(code, rules.CHECKS) for code, differs in differences.items() if differs
            )


def matching(one: BlockFormat, other: BlockFormat) -> bool:
    """Return whether two formats match for copy. How their metadata travels does not count."""
    names = ["data_size", "metadata_size", "pi_type"]
    if one.pi_type:
        names += ["pi_first", "pifa", "storage_mask", "guard", "qualified", "sts"]
    return all(getattr(one, name) == getattr(other, name) for name in names)


def corresponding(one: BlockFormat, other: BlockFormat) -> bool:
    """Return whether two formats correspond for copy: they differ only in having PI."""
    plain, protected = (other, one) if one.pi_type else (one, other)
    return protected.pi_only and not plain.metadata_size and one.data_size == other.data_size
