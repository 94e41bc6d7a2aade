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
from nvmecopy.sim.commands.context import CommandContext, Refusal, enforce
from nvmecopy.sim.storage.media import UNCORRECTABLE, WRITTEN, StoredExtent

_CHECKS = pi.CHECK_GUARD | pi.CHECK_APP | pi.CHECK_REF


def read(call: CommandContext) -> None:
    command = BlockCommand.from_bits(call.sqe)
    namespace = call.volume(command.nsid).namespace
    format = namespace.format
    carried = _check_size(call, command, format)
    blocks = _stored(call, command, namespace)
    if not carried:
        call.data_out = blocks.data
    elif call.extended(format):
        call.data_out = interleave(format, blocks)
    else:
        call.data_out, call.metadata_out = blocks
    call.drive.counted["read_commands"] += 1


def verify(call: CommandContext) -> None:
    command = BlockCommand.from_bits(call.sqe)
    namespace = call.volume(command.nsid).namespace
    _refuse_pract(command, namespace)
    _stored(call, command, namespace)


def compare(call: CommandContext) -> None:
    command = BlockCommand.from_bits(call.sqe)
    namespace = call.volume(command.nsid).namespace
    format = namespace.format
    _refuse_pract(command, namespace)
    given = receive(call, command, format)
    stored = _stored(call, command, namespace)
    block_access.check_pi(namespace, command.slba, given, expectation(command))
    if _without_pi(format, given) != _without_pi(format, stored):
        raise Refusal(Code.COMPARE_FAILURE, lba=command.slba)
    call.drive.counted["read_commands"] += 1


def write(call: CommandContext) -> None:
    command = BlockCommand.from_bits(call.sqe)
    volume = call.volume(command.nsid)
    blocks = receive(call, command, volume.namespace.format)
    writer = block_access.Writer(call, volume, command.slba, [command.count])
    finish_write(call, command, writer, protect(command, volume.namespace, blocks))


def finish_write(
    call: CommandContext, command: BlockCommand, writer: block_access.Writer, blocks: Blocks
) -> None:
    writer.add(blocks)
    call.flush = command.fua
    call.drive.counted["write_commands"] += 1
    call.drive.counted["bytes_written"] += len(blocks.data)


def write_zeroes(call: CommandContext) -> None:
    command = WriteZeroes.from_bits(call.sqe)
    volume = call.volume(command.nsid)
    format, dlfeat = volume.namespace.format, volume.identify.dlfeat
    if format.pi_type and command.prinfo & _CHECKS:
        raise Refusal(Code.INVALID_PI)
    if format.pi_type and format.sts and command.stc:
        raise Refusal(Code.INVALID_FIELD)
    writer = block_access.Writer(call, volume, command.slba, [command.count])
    call.flush = command.fua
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


def write_uncorrectable(call: CommandContext) -> None:
    command = BlockCommand.from_bits(call.sqe)
    writer = block_access.Writer(call, call.volume(command.nsid), command.slba, [command.count])
    writer.fill(StoredExtent(command.slba, command.count, UNCORRECTABLE))


def dataset_management(call: CommandContext) -> None:
    command = DatasetManagement.from_bits(call.sqe)
    volume = call.volume(command.nsid)
    ranges = DatasetRange.decode_all(call.take((command.nr + 1) * DatasetRange.SIZE))
    call.check_reservation(volume.nsid, write=True)
    if not command.ad:
        return  # the other attributes are hints
    ranges = tuple(each for each in ranges if each.llb)
    for each in ranges:
        block_access.check_writable(call, volume, each.slba, each.llb)
    call.drive.flush_cache()
    for each in ranges:
        call.drive.media.erase(volume.namespace, each.slba, each.llb)


def flush(call: CommandContext) -> None:
    nsid = Flush.from_bits(call.sqe).nsid
    for each in call.drive.active if nsid == ALL_NAMESPACES else [call.active_volume(nsid).nsid]:
        call.check_reservation(each, write=True)
    call.flush = True


def get_lba_status(call: CommandContext) -> None:
    command = management.GetLbaStatus.from_bits(call.sqe)
    namespace = call.volume(command.nsid).namespace
    size = call.report_size(command.mndw)
    if command.atype not in (management.UNTRACKED_LBAS, management.TRACKED_LBAS):
        raise Refusal(Code.INVALID_FIELD)
    enforce(bounds_violations(namespace, command.slba, 1))
    end = min(command.slba + (command.rl or namespace.size), namespace.size)
    found: list[StoredExtent] = []
    for extent in call.drive.media.places(namespace, command.slba, end - command.slba):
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
    call.give(b"".join(map(bytes, [header, *entries])), size)


def expectation(command: BlockCommand) -> pi.Expectation:
    return pi.Expectation(command.prinfo, command.stc, command.tags, command.lbat, command.lbatm)


def receive(call: CommandContext, command: BlockCommand, format: BlockFormat) -> Blocks:
    """The host's blocks. Their metadata is empty where none travels."""
    size, carried = command.count * format.data_size, _check_size(call, command, format)
    if carried and call.extended(format):
        return separate(format, call.take(size + carried))
    data = call.take(size)
    if len(call.metadata) < carried:
        raise Refusal(Code.METADATA_SGL_LENGTH)
    return Blocks(data, call.metadata[:carried])


def protect(command: BlockCommand, namespace: Namespace, blocks: Blocks) -> Blocks:
    """Generate the PI of a write, or check the host's (TP4068c, 8.3.1.1)."""
    format = namespace.format
    _check_tags(command, format)
    if format.pi_type and command.prinfo & pi.PRACT:
        return Blocks(blocks.data, pi.generate(format, blocks, command.tags, command.lbat))
    block_access.check_pi(namespace, command.slba, blocks, expectation(command))
    return blocks


def _check_size(call: CommandContext, command: BlockCommand, format: BlockFormat) -> int:
    """Check MDTS, and return the bytes of metadata that travel."""
    carried = command.count * format.metadata_transferred(bool(command.prinfo & pi.PRACT))
    call.check_transfer(command.count * format.data_size, carried * call.extended(format))
    return carried


def _check_tags(command: BlockCommand, format: BlockFormat) -> None:
    enforce(tag_violations(format, command.prinfo, command.tags, command.slba, "ILBRT"))


def _refuse_pract(command: BlockCommand, namespace: Namespace) -> None:
    if namespace.format.pi_type and command.prinfo & pi.PRACT:
        raise Refusal(Code.INVALID_FIELD)


def _stored(call: CommandContext, command: BlockCommand, namespace: Namespace) -> Blocks:
    enforce(bounds_violations(namespace, command.slba, command.count))
    _check_tags(command, namespace.format)
    blocks = block_access.read(call, namespace, command.slba, command.count, expectation(command))
    call.drive.counted["bytes_read"] += len(blocks.data)
    return blocks


def _without_pi(format: BlockFormat, blocks: Blocks) -> Blocks:
    if not format.pi_type:
        return blocks
    blank = [pi.Pi(0, 0, 0, 0)] * (len(blocks.data) // format.data_size)
    return Blocks(blocks.data, pi.pack(format, blank, blocks.metadata))
