"""What the proposals allow as the answer to any probe. Generated commands are checked against it.

A command with several faults may report any of them, since no order of checking is laid down.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from nvmecopy.conform import patterns
from nvmecopy.conform.evaluator import COPY
from nvmecopy.conform.probe import Expect, Probe, ProbeRange
from nvmecopy.conform.scratch import Area, TestSetup
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, WIDE_FORMATS
from nvmecopy.protocol.identify.controller import Oncs
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.protocol.status import Code

_HANDLING = "TP4130a 3.2.2.STBD4.2"
_CHECKS = "TP4068c 8.3.1.5"


class _BrokenRule(NamedTuple):
    status: int
    section: str = COPY
    level: str = "shall"  # or "should", or "may"


def predict(setup: TestSetup, probe: Probe) -> Expect:
    """For a probe whose format is enabled, and whose sources are scratch blocks or do not exist."""
    if not setup.controller.ocfs >> probe.format & 1:
        return Expect(COPY, (Code.INVALID_FIELD,))
    faults = list(_command_faults(setup, probe))
    faulty, barred = [], []
    for index, (entry, lba) in enumerate(probe.placed()):
        own = list(_range_faults(setup, probe, entry, lba))
        faults += own
        if own:
            faulty.append(index)
        if any(fault.status == Code.INCOMPATIBLE_NAMESPACE for fault in own):
            barred.append(index)
    levels = {fault.level for fault in faults}
    success = (Code.SUCCESS,) if "shall" not in levels else ()
    statuses = tuple(dict.fromkeys(fault.status for fault in faults))
    binding = [fault.section for fault in faults if fault.level != "may"]
    return Expect(
        binding[0] if binding else COPY,
        statuses if binding else success + statuses,
        success if binding else (),
        tuple(faulty),
        tuple(barred),
        exact_dword0=True,
    )


def _command_faults(setup: TestSetup, probe: Probe) -> Iterator[_BrokenRule]:
    namespace, format = probe.area.namespace, probe.area.format
    if format.pi_type and (format.guard != 16) != (probe.format in WIDE_FORMATS):
        yield _BrokenRule(Code.INVALID_NAMESPACE)
    if len(probe.ranges) - 1 > namespace.identify.msrc or probe.total > namespace.identify.mcl:
        yield _BrokenRule(Code.SIZE_LIMIT_EXCEEDED)
    if probe.sdlba + probe.total > namespace.size:
        yield _BrokenRule(Code.LBA_OUT_OF_RANGE)
    if namespace.zone_size and probe.sdlba != patterns.destination(probe.area):
        yield _BrokenRule(Code.ZONE_INVALID_WRITE)
    yield from _initial_tag(format, probe.prinfow, probe.tags, probe.sdlba)
    first = setup.namespaces.get(probe.ranges[0].nsid)
    if first is None:
        return
    reads, writes = probe.prinfor & pi.PRACT, probe.prinfow & pi.PRACT
    if first.format.pi_type and format.pi_type:
        if reads != writes:
            yield _BrokenRule(Code.INVALID_FIELD, _HANDLING)
    elif (format.pi_type and not writes) or (first.format.pi_type and not reads):
        yield _BrokenRule(Code.INCOMPATIBLE_NAMESPACE, _HANDLING)


def _range_faults(
    setup: TestSetup, probe: Probe, entry: ProbeRange, lba: int
) -> Iterator[_BrokenRule]:
    source, cross = setup.namespaces.get(entry.nsid), probe.format in CROSS_FORMATS
    if source is None:
        valid = 0 < entry.nsid <= min(setup.controller.nn, 0xFFFF_FFFE)
        yield _BrokenRule(Code.INVALID_FIELD if valid else Code.INVALID_NAMESPACE)
        return
    # The proposals do not say whose MSSRL counts.
    over = [entry.blocks > each.identify.mssrl for each in (source, probe.area.namespace)]
    if any(over) and source.has_blocks:
        yield _BrokenRule(Code.SIZE_LIMIT_EXCEEDED, level="shall" if all(over) else "may")
    if cross and probe.overlapped_by(entry):
        yield _BrokenRule(Code.OVERLAPPING_RANGE)
    if cross and entry.fco and not setup.controller.oncs & Oncs.NVMAFC:
        yield _BrokenRule(Code.FAST_COPY_NOT_POSSIBLE, level="may")
    if cross and not _compatible(source, setup.namespaces.get(probe.ranges[0].nsid), probe):
        yield _BrokenRule(Code.INCOMPATIBLE_NAMESPACE, _HANDLING)
    stripped = source.format.pi_type and not probe.area.format.pi_type
    if stripped and source.format.wide != (probe.format in WIDE_FORMATS):
        # Only the destination's guard has a rule, but the descriptor is not made for this PI.
        yield _BrokenRule(Code.INVALID_NAMESPACE, level="may")
        yield _BrokenRule(Code.INCOMPATIBLE_NAMESPACE, level="may")
    yield from _initial_tag(source.format, probe.prinfor, entry.tags, entry.slba)
    if entry.slba + entry.blocks > source.size and source.has_blocks:
        yield _BrokenRule(Code.LBA_OUT_OF_RANGE)
    if source.format.pi_type and entry.nsid in setup.areas:
        yield from _protection_faults(setup.areas[entry.nsid], probe, entry, lba)


def _compatible(source: Namespace, first: Namespace | None, probe: Probe) -> bool:
    """Range 0 decides whether PI is inserted, stripped or neither."""
    format, deciding = probe.area.format, (first or source).format
    if not source.has_blocks:
        return False
    if bool(deciding.pi_type) == bool(format.pi_type):
        return matching(source.format, format)
    return corresponding(source.format, format)


def _initial_tag(format: BlockFormat, prinfo: int, tags: int, lba: int) -> Iterator[_BrokenRule]:
    if not (format.pi_type and format.ref_bits and prinfo & pi.CHECK_REF):
        return
    if format.pi_type == 3:
        yield _BrokenRule(Code.INVALID_PI, _CHECKS, "should")
        yield _BrokenRule(Code.INVALID_FIELD, _CHECKS, "may")
    elif format.pi_type == 1 and tags & format.ref_mask != lba & format.ref_mask:
        yield _BrokenRule(Code.INVALID_PI, _CHECKS, "should")


def _protection_faults(
    area: Area, probe: Probe, entry: ProbeRange, lba: int
) -> Iterator[_BrokenRule]:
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
        (found,), (guard,) = pi.unpack(format, block.metadata), pi.guards(format, block)
        if found.app_tag == 0xFFFF and (format.pi_type != 3 or found.ref_tag == format.ref_mask):
            continue
        if probe.prinfow & pi.PRACT and probe.area.format.pi_type and found.guard != guard:
            # A new guard should be compared with the old (TP4130a, 5.2.2.5).
            yield _BrokenRule(Code.GUARD_CHECK, level="may")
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
                _BrokenRule(code, _CHECKS) for code, differs in differences.items() if differs
            )


def matching(one: BlockFormat, other: BlockFormat) -> bool:
    """Matching namespace formats for copy. How metadata travels on the bus is not among them."""
    names = ["data_size", "metadata_size", "pi_type"]
    if one.pi_type:
        names += ["pi_first", "pifa", "storage_mask", "guard", "qualified", "sts"]
    return all(getattr(one, name) == getattr(other, name) for name in names)


def corresponding(one: BlockFormat, other: BlockFormat) -> bool:
    """Corresponding PI formats for copy: they differ only in having PI."""
    plain, protected = (other, one) if one.pi_type else (one, other)
    return protected.pi_only and not plain.metadata_size and one.data_size == other.data_size
