"""Read, Write and the other commands on runs of blocks."""

from __future__ import annotations

from nvmecopy.protocol.commands import management
from nvmecopy.protocol.commands.io import (
    BlockCommand,
    DatasetManagement,
    DatasetRange,
    Flush,
    WriteZeroes,
)
from nvmecopy.protocol.copy_rules import bounds_violations, tag_violations
from nvmecopy.protocol.entries import ALL_NAMESPACES
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks, interleave, separate
from nvmecopy.protocol.status import Code
from nvmecopy.sim.commands import block_access
from nvmecopy.sim.commands.context import CommandContext
from nvmecopy.sim.refusal import Refusal, enforce
from nvmecopy.sim.storage.media import UNCORRECTABLE, WRITTEN, StoredExtent

_CHECKS = pi.CHECK_GUARD | pi.CHECK_APP | pi.CHECK_REF


def read(context: CommandContext) -> None:
    command = BlockCommand.from_bits(context.sqe)
    namespace = context.io_namespace(command.nsid).facts
    format = namespace.format
    carried = _check_size(context, command, format)
    blocks = _stored(context, command, namespace)
    if not carried:
        context.data_out = blocks.data
    elif context.extended(format):
        context.data_out = interleave(format, blocks)
    else:
        context.data_out, context.metadata_out = blocks
    context.shared.counted["read_commands"] += 1


def verify(context: CommandContext) -> None:
    command = BlockCommand.from_bits(context.sqe)
    namespace = context.io_namespace(command.nsid).facts
    _refuse_pract(command, namespace)
    _stored(context, command, namespace)


def compare(context: CommandContext) -> None:
    command = BlockCommand.from_bits(context.sqe)
    namespace = context.io_namespace(command.nsid).facts
    format = namespace.format
    _refuse_pract(command, namespace)
    given = receive(context, command, format)
    stored = _stored(context, command, namespace)
    block_access.check_pi(namespace, command.slba, given, command.expectation)
    if _without_pi(format, given) != _without_pi(format, stored):
        raise Refusal(Code.COMPARE_FAILURE, lba=command.slba)
    context.shared.counted["read_commands"] += 1


def write(context: CommandContext) -> None:
    command = BlockCommand.from_bits(context.sqe)
    ns = context.io_namespace(command.nsid)
    blocks = receive(context, command, ns.facts.format)
    writer = block_access.Writer(context, ns, command.slba, [command.count], fua=command.fua)
    finish_write(context, writer, protect(command, ns.facts, blocks))


def finish_write(context: CommandContext, writer: block_access.Writer, blocks: Blocks) -> None:
    """Store the blocks of a Write or a Zone Append, and count the command."""
    writer.add(blocks)
    context.shared.counted["write_commands"] += 1
    context.shared.counted["bytes_written"] += len(blocks.data)


def write_zeroes(context: CommandContext) -> None:
    command = WriteZeroes.from_bits(context.sqe)
    ns = context.io_namespace(command.nsid)
    format = ns.facts.format
    dlfeat = ns.identify.dlfeat
    if format.pi_type and command.prinfo & _CHECKS:
        raise Refusal(Code.INVALID_PI)
    if format.pi_type and format.sts and command.stc:
        raise Refusal(Code.INVALID_FIELD)
    writer = block_access.Writer(context, ns, command.slba, [command.count], fua=command.fua)
    # Blocks may be deallocated only where they then read as zeros.
    if command.deac and dlfeat & 0xF == 0b1001:
        writer.fill(None)
        return
    metadata = bytes(format.metadata_size)
    if format.pi_type and command.prinfo & pi.PRACT:
        (guard,) = pi.guards(format, Blocks(bytes(format.data_size)))
        tags = (format.advance_tags(command.tags, block) for block in range(command.count))
        metadata = pi.pack(
            format, (pi.Pi(guard, command.lbat, *format.split_tags(t)) for t in tags)
        )
    writer.fill(StoredExtent(command.slba, command.count, WRITTEN, b"\0", metadata))


def write_uncorrectable(context: CommandContext) -> None:
    command = BlockCommand.from_bits(context.sqe)
    writer = block_access.Writer(
        context, context.io_namespace(command.nsid), command.slba, [command.count]
    )
    writer.fill(StoredExtent(command.slba, command.count, UNCORRECTABLE))


def dataset_management(context: CommandContext) -> None:
    command = DatasetManagement.from_bits(context.sqe)
    ns = context.io_namespace(command.nsid)
    ranges = DatasetRange.decode_all(context.take((command.nr + 1) * DatasetRange.SIZE))
    context.check_reservation(ns.nsid, write=True)
    if not command.ad:
        return  # the other attributes are hints
    ranges = tuple(each for each in ranges if each.llb)
    for each in ranges:
        block_access.check_writable(context, ns, each.slba, each.llb)
    for each in ranges:
        context.shared.flush_blocks(ns.facts, each.slba, each.llb)
        context.shared.media.erase(ns.facts, each.slba, each.llb)


def flush(context: CommandContext) -> None:
    nsid = Flush.from_bits(context.sqe).nsid
    if nsid == ALL_NAMESPACES:
        flushed = list(context.shared.active)
    else:
        flushed = [context.active_namespace(nsid).nsid]
    for each in flushed:
        context.check_path(each)
        context.check_reservation(each, write=True)
    context.flush = True


def get_lba_status(context: CommandContext) -> None:
    command = management.GetLbaStatus.from_bits(context.sqe)
    namespace = context.io_namespace(command.nsid).facts
    size = context.report_size(command.mndw)
    if command.atype not in (management.UNTRACKED_LBAS, management.TRACKED_LBAS):
        raise Refusal(Code.INVALID_FIELD)
    enforce(bounds_violations(namespace, command.slba, 1))
    end = min(command.slba + (command.rl or namespace.size), namespace.size)
    found: list[StoredExtent] = []
    for extent in context.shared.media.places(namespace, command.slba, end - command.slba):
        if extent.kind >= UNCORRECTABLE:
            extent = extent.clip(namespace.format, command.slba, end)
            if found and (found[-1].end, found[-1].kind) == (extent.slba, extent.kind):
                extent = StoredExtent(
                    found[-1].slba, found.pop().length + extent.length, extent.kind
                )
            found.append(extent)
    room = max(size - management.LbaStatusHeader.SIZE, 0) // management.LbaStatus.SIZE
    entries = [
        management.LbaStatus(
            dslba=extent.slba,
            nlb=min(extent.length - 1, 0xFFFF_FFFF),
            unrecoverable=True,
            uncorrectable=extent.kind == UNCORRECTABLE,
        )
        for extent in found[:room]
    ]
    cmpc = management.MORE_DESCRIPTORS if len(found) > room else management.ALL_DESCRIPTORS
    header = management.LbaStatusHeader(nlsd=len(entries), cmpc=cmpc)
    context.give(b"".join(map(bytes, [header, *entries])), size)


def receive(context: CommandContext, command: BlockCommand, format: BlockFormat) -> Blocks:
    """Return the host's blocks. Their metadata is empty where none travels."""
    size = command.count * format.data_size
    carried = _check_size(context, command, format)
    if carried and context.extended(format):
        return separate(format, context.take(size + carried))
    data = context.take(size)
    if len(context.metadata) < carried:
        raise Refusal(Code.METADATA_SGL_LENGTH)
    return Blocks(data, context.metadata[:carried])


def protect(command: BlockCommand, namespace: Namespace, blocks: Blocks) -> Blocks:
    """Generate the PI of a write, or check the host's (TP4068c, 8.3.1.1)."""
    format = namespace.format
    _check_tags(command, format)
    if format.pi_type and command.prinfo & pi.PRACT:
        return Blocks(blocks.data, pi.generate(format, blocks, command.tags, command.lbat))
    block_access.check_pi(namespace, command.slba, blocks, command.expectation)
    return blocks


def _check_size(context: CommandContext, command: BlockCommand, format: BlockFormat) -> int:
    """Check MDTS, and return the bytes of metadata that travel."""
    carried = command.count * format.metadata_transferred(bool(command.prinfo & pi.PRACT))
    context.check_transfer(command.count * format.data_size, carried * context.extended(format))
    return carried


def _check_tags(command: BlockCommand, format: BlockFormat) -> None:
    enforce(tag_violations(format, command.prinfo, command.tags, command.slba, "ILBRT"))


def _refuse_pract(command: BlockCommand, namespace: Namespace) -> None:
    if namespace.format.pi_type and command.prinfo & pi.PRACT:
        raise Refusal(Code.INVALID_FIELD)


def _stored(context: CommandContext, command: BlockCommand, namespace: Namespace) -> Blocks:
    enforce(bounds_violations(namespace, command.slba, command.count))
    _check_tags(command, namespace.format)
    blocks = block_access.read(context, namespace, command.slba, command.count, command.expectation)
    context.shared.counted["bytes_read"] += len(blocks.data)
    return blocks


def _without_pi(format: BlockFormat, blocks: Blocks) -> Blocks:
    if not format.pi_type:
        return blocks
    blank = [pi.Pi(0, 0, 0, 0)] * (len(blocks.data) // format.data_size)
    return Blocks(blocks.data, pi.pack(format, blank, blocks.metadata))
