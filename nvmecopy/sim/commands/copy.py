"""The Copy command. protocol/copy_rules.py says what is legal; the rest is decided here."""

from __future__ import annotations

from collections.abc import Sequence

from nvmecopy.protocol.commands.copy import (
    CROSS_FORMATS,
    FORMATS,
    Copy,
    SourceRange,
    decode_ranges,
    source_nsid,
)
from nvmecopy.protocol.copy_rules import violations
from nvmecopy.protocol.identify.controller import Oncs
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.protocol.protection.compatibility import Handling, handling
from nvmecopy.protocol.status import Code
from nvmecopy.sim.commands import block_access
from nvmecopy.sim.commands.context import CommandContext
from nvmecopy.sim.faults.lies import Lie, waives, with_stale_sources
from nvmecopy.sim.faults.rare import spoil_now_and_then
from nvmecopy.sim.refusal import Refusal
from nvmecopy.sim.storage.media import UNREADABLE, StoredExtent

_UNCHECKED = pi.Expectation()
_BAD_SOURCE = (Code.INVALID_NAMESPACE, Code.INCOMPATIBLE_NAMESPACE)


def copy(context: CommandContext) -> None:
    """Copy the ranges in order. After a failure, Dword 0 names the first that was not written."""
    command = Copy.from_bits(context.sqe)
    context.check_path(command.nsid)
    lies = context.shared.settings.lies
    if Lie.FIRST_RANGE_ONLY in lies and command.format == 0:
        command = command.replace(nr=0)
    ranges = _ranges(context, command)
    failures = _check(context, command, ranges)
    if Lie.DROPS_LAST_RANGE in lies and len(ranges) > 1:
        ranges = ranges[:-1]
    ns = context.reachable(command.nsid)
    counts = [source.count for source in ranges]
    writer = block_access.Writer(context, ns, command.sdlba, counts, fua=command.fua)
    first_failure = _copy_ranges(context, command, ranges, writer, failures)
    if Lie.HIDDEN_PI in lies and not ns.facts.format.pi_type:
        _keep_hidden_tags(context, command, ranges[: writer.parts_written])
    if first_failure:
        if Lie.HIDES_FORMAT_2 not in lies:
            context.result = writer.parts_written
        raise first_failure
    spoil_now_and_then(context.shared, command, ranges)
    context.shared.counted["read_commands"] += 1
    context.shared.counted["write_commands"] += 1


def _copy_ranges(
    context: CommandContext,
    command: Copy,
    ranges: Sequence[SourceRange],
    writer: block_access.Writer,
    failures: dict[int, Refusal],
) -> Refusal | None:
    """Read each range and give it to the writer. Returns the failure of the first that fails."""
    destination = context.shared.active[command.nsid].facts
    overtaking = False  # whether the ranges after a failed one are still copied
    for fault in context.faults:
        if fault.kind == "status" and fault.range is not None:
            failures.setdefault(fault.range, Refusal(fault.status, dnr=fault.dnr))
            overtaking |= fault.out_of_order
    first_failure = None
    offset = 0
    for index, source in enumerate(ranges):
        try:
            if index in failures:
                raise failures[index]
            pieces = _fetch(context, command, source, destination, offset)
        except Refusal as refusal:
            first_failure = first_failure or refusal
            if not overtaking:
                break
        else:
            if first_failure:
                writer.add_after_gap(offset, pieces)
            else:
                for blocks in pieces:
                    writer.add(blocks)
        offset += source.count
    return first_failure


def _ranges(context: CommandContext, command: Copy) -> Sequence[SourceRange]:
    """Return the source ranges as this controller reads them."""
    settings = context.shared.settings
    data = context.data
    if Lie.SHORT_DESCRIPTORS in settings.lies and len(data) != (command.nr + 1) * SourceRange.SIZE:
        raise Refusal(Code.DATA_SGL_LENGTH)
    ranges = decode_ranges(command, data, settings.tag_order)
    if Lie.STALE_SOURCE in settings.lies:
        return with_stale_sources(command, ranges)
    return ranges


def _check(
    context: CommandContext, command: Copy, ranges: Sequence[SourceRange]
) -> dict[int, Refusal]:
    """Raise a fault of the whole command, and return the first fault of each range."""
    sources = {source_nsid(command, source) for source in ranges}
    lies = context.shared.settings.lies
    failures: dict[int, Refusal] = {}
    for violation in violations(command, ranges, context.facts({command.nsid, *sources})):
        status = violation.status
        if status is None or waives(lies, violation.rule):
            continue
        if status == Code.LBA_OUT_OF_RANGE and Lie.OUT_OF_RANGE_IS_INTERNAL in lies:
            status = Code.INTERNAL_ERROR
        if status in _BAD_SOURCE and Lie.HIDES_FORMAT_2 in lies:
            raise Refusal(Code.INVALID_FIELD)
        if violation.range is None:
            raise Refusal(status)
        failures.setdefault(violation.range, Refusal(status))
    if command.format not in FORMATS:  # the rules allow 4h where it is advertised, as by a clone
        raise Refusal(Code.INVALID_FIELD)
    if (command.prinfor ^ command.prinfow) & pi.PRACT and _before_tp4130a(context, command):
        raise Refusal(Code.INVALID_FIELD)  # even without PI (TP4065a, 8.3.1.NEW)
    if len(ranges) <= command.nr:
        raise Refusal(Code.DATA_SGL_LENGTH)
    context.check_transfer(len(ranges) * ranges[0].SIZE)
    most_sources = context.shared.settings.source_namespaces
    if most_sources and len(sources) > most_sources:
        raise Refusal(Code.INSUFFICIENT_RESOURCES)
    return failures


def _before_tp4130a(context: CommandContext, command: Copy) -> bool:
    """Whether neither the controller nor the command has anything that TP4130a brought."""
    new_bits = context.shared.controller.oncs & (Oncs.NVMCSA | Oncs.NVMAFC)
    return not new_bits and command.format not in CROSS_FORMATS


def _keep_hidden_tags(
    context: CommandContext, command: Copy, ranges: Sequence[SourceRange]
) -> None:
    """Make the copies of written blocks unreadable, as reference tags of the old LBAs would.

    An unwritten block has no tag to get wrong.
    """
    shared = context.shared
    destination = shared.active[command.nsid].facts
    sdlba = command.sdlba
    for source in ranges:
        namespace = shared.active[source_nsid(command, source)].facts
        shift = sdlba - source.slba
        if shift:
            for extent in shared.media.extents(namespace, source.slba, source.count):
                spoiled = StoredExtent(extent.slba + shift, extent.length, UNREADABLE)
                shared.media.place(destination, spoiled)
        sdlba += source.count


def _fetch(
    context: CommandContext, command: Copy, source: SourceRange, destination: Namespace, offset: int
) -> list[Blocks]:
    """Read one range, and return it as it is to be written `offset` blocks into the destination."""
    namespace = context.reachable(source_nsid(command, source)).facts
    settings = context.shared.settings
    if (
        settings.fast_pairs is not None
        and source.fco
        and command.format in CROSS_FORMATS
        and [namespace.nsid, destination.nsid] not in settings.fast_pairs
    ):
        raise Refusal(Code.FAST_COPY_NOT_POSSIBLE, dnr=settings.fast_copy_dnr)
    expect = _UNCHECKED
    if namespace.format.pi_type:
        stcr = command.stcr and namespace.stcr_supported  # else the bit is reserved
        expect = pi.Expectation(command.prinfor, stcr, source.tags, source.elbat, source.elbatm)
    pieces = block_access.read_pieces(context, namespace, source.slba, source.count, expect)
    mode = handling(namespace.format, destination.format, command.prinfow)
    if mode is Handling.NONE:
        return pieces
    located = block_access.located(destination.format, pieces, offset)
    return [_protect(command, mode, destination, *piece) for piece in located]


def _protect(
    command: Copy, mode: Handling, destination: Namespace, offset: int, blocks: Blocks
) -> Blocks:
    """Check, strip or make the PI on the write side (TP4130a, 5.2.2.5)."""
    if mode is Handling.STRIP:
        return Blocks(blocks.data)
    format = destination.format
    tags = format.advance_tags(command.tags, offset)
    if mode is Handling.INSERT and not command.prinfow & pi.PRACT:  # a lie has let this through
        return Blocks(blocks.data, bytes(len(blocks.data) // format.data_size * format.pi_size))
    if mode.generates:
        checked = mode is Handling.REPLACE and bool(command.prinfor & pi.CHECK_GUARD)
        return Blocks(blocks.data, pi.generate(format, blocks, tags, command.lbat, checked=checked))
    expect = pi.Expectation(command.prinfow, command.stcw, tags, command.lbat, command.lbatm)
    block_access.check_pi(destination, command.sdlba + offset, blocks, expect)
    return blocks
