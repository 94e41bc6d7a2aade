"""Read, Write and their kin: split to fit the device, with the metadata where it travels."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TypeVar

from nvmecopy.errors import InputError
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.io import MAX_BLOCKS, BlockCommand, Read
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.opcodes import returns_data, sends_data
from nvmecopy.protocol.protection.block_format import Blocks, interleave, separate
from nvmecopy.protocol.protection.pi import PRACT
from nvmecopy.text.wording import describe_extent
from nvmecopy.transport.base import Request, Response

C = TypeVar("C", bound=BlockCommand)

_LARGEST_BUFFER = 4 << 20  # bytes in one command, whatever the device allows
_NSID, _SLBA, _NLB = (BlockCommand.FIELDS[name] for name in ("nsid", "slba", "nlb"))
_NSID_SHIFT, _SLBA_SHIFT, _NLB_SHIFT = (field.spans[0][0] for field in (_NSID, _SLBA, _NLB))
_PLACE = _NSID.mask | _SLBA.mask | _NLB.mask


def blocks_per_command(device: Device, namespace: Namespace) -> int:
    """Return the most blocks that one Read or Write can carry."""
    limit = device.max_transfer or _LARGEST_BUFFER
    return blocks_in(min(limit, _LARGEST_BUFFER), namespace)


def blocks_in(limit: int, namespace: Namespace) -> int:
    """Return how many blocks fit one command of `limit` bytes. Extended metadata counts."""
    format = namespace.format
    size = format.stride if format.extended else format.data_size
    return max(1, min(limit // size, MAX_BLOCKS))


def place(namespace: Namespace, slba: int, count: int) -> int:
    """Return the bits that say which blocks a command is for, without checking that they fit."""
    return namespace.nsid << _NSID_SHIFT | slba << _SLBA_SHIFT | count - 1 << _NLB_SHIFT


def split(namespace: Namespace, first: C, count: int, max_blocks: int) -> Iterator[C]:
    """Yield commands like `first` that cover `count` blocks, within zones, with tags carried."""
    format = namespace.format
    zone_size = namespace.zone_size
    start = first.slba
    end = start + count
    _SLBA.place(max(start, end - 1))  # refuses an LBA that does not fit, before anything is sent
    common = first.bits & ~_PLACE
    slba = start
    while slba < end:
        length = min(end - slba, max_blocks, MAX_BLOCKS)
        if zone_size:
            length = min(length, zone_size - slba % zone_size)
        command = first.from_bits(common | place(namespace, slba, length))
        if format.counts_tags:
            command = command.replace(tags=format.advance_tags(first.tags, slba - start))
        yield command
        slba += length


def carries_metadata(device: Device, namespace: Namespace) -> bool:
    """Whether the namespace's metadata can travel between the controller and this host."""
    format = namespace.format
    return not format.metadata_size or format.extended or device.transport.traits.separate_metadata


def metadata_size(device: Device, namespace: Namespace, prinfo: int) -> int:
    """Return the bytes of metadata that travel with each block, or refuse if they cannot."""
    size = namespace.format.metadata_transferred(bool(prinfo & PRACT))
    if size and not carries_metadata(device, namespace):
        raise InputError(
            f"Namespace {namespace.nsid} keeps its metadata in a separate buffer, which "
            f"{device.name} cannot carry. Format it with extended metadata, or use PRACT."
        )
    return size


def request_for(
    device: Device, namespace: Namespace, command: BlockCommand, blocks: Blocks | None = None
) -> Request:
    """Build the request for one command, with `blocks` to send or room for what it reads."""
    format = namespace.format
    sqe = bytes(command)
    opcode = sqe[0]
    sends = blocks is not None and sends_data(opcode)
    if not sends and not returns_data(opcode):
        return Request(sqe)
    metadata_bytes = 0  # for each block
    if format.metadata_size:
        metadata_bytes = metadata_size(device, namespace, command.prinfo)
    if sends:
        assert blocks is not None
        if not metadata_bytes:
            return Request(sqe, data=blocks.data)
        if format.extended:
            return Request(sqe, data=interleave(format, blocks))
        return Request(sqe, data=blocks.data, metadata=blocks.metadata)
    count = command.count
    data_length = count * format.data_size
    metadata_length = count * metadata_bytes
    if format.extended:
        return Request(sqe, read_length=data_length + metadata_length)
    return Request(sqe, read_length=data_length, read_metadata_length=metadata_length)


def blocks_from(namespace: Namespace, command: BlockCommand, response: Response) -> Blocks:
    """Return the blocks that a command read, with their metadata apart."""
    format = namespace.format
    interleaved = format.extended and format.metadata_transferred(bool(command.prinfo & PRACT))
    if interleaved and response.status.ok:
        return separate(format, response.data)
    return Blocks(response.data, response.metadata)


def send(
    device: Device, namespace: Namespace, command: BlockCommand, blocks: Blocks | None = None
) -> tuple[Response, Blocks]:
    """Send one command, whatever its status. The blocks are what it read."""
    response = device.execute(request_for(device, namespace, command, blocks))
    return response, blocks_from(namespace, command, response)


def require(
    device: Device, namespace: Namespace, command: BlockCommand, blocks: Blocks | None = None
) -> Blocks:
    """Send one command, and raise DeviceError unless it succeeds."""
    response = device.execute(request_for(device, namespace, command, blocks))
    return require_blocks(device, namespace, command, response)


def require_blocks(
    device: Device, namespace: Namespace, command: BlockCommand, response: Response
) -> Blocks:
    """Return the blocks that a command read, and raise DeviceError unless it succeeded."""
    if not response.status.ok:
        extent = describe_extent(command.slba, command.count)
        raise device.failure(command, response, f" of {extent} in namespace {namespace.nsid}")
    return blocks_from(namespace, command, response)


def read_blocks(device: Device, namespace: Namespace, slba: int, count: int) -> Blocks:
    """Read data and metadata as stored, with no checks, in as many commands as that takes."""
    commands = split(namespace, Read(slba=slba), count, blocks_per_command(device, namespace))
    return Blocks.join([require(device, namespace, command) for command in commands])
