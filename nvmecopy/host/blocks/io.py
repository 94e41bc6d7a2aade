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

_LARGEST_BUFFER = 4 << 20  # where the device sets no limit


def blocks_per_command(device: Device, namespace: Namespace) -> int:
    """The most blocks that one Read or Write can carry."""
    return blocks_in(min(device.max_transfer or _LARGEST_BUFFER, _LARGEST_BUFFER), namespace)


def blocks_in(limit: int, namespace: Namespace) -> int:
    """One command's blocks within `limit` bytes. Metadata counts where it is extended."""
    format = namespace.format
    size = format.data_size + (format.metadata_size if format.extended else 0)
    return max(1, min(limit // size, MAX_BLOCKS))


def split(namespace: Namespace, first: C, count: int, max_blocks: int) -> Iterator[C]:
    """`first` stretched over `count` blocks, `most` at a time, within zones, with tags carried."""
    done = 0
    while done < count:
        slba = first.slba + done
        length = min(count - done, max_blocks)
        if namespace.zone_size:
            length = min(length, namespace.zone_size - slba % namespace.zone_size)
        tags = namespace.format.advance_tags(first.tags, done)
        yield first.replace(nsid=namespace.nsid, slba=slba, nlb=length - 1, tags=tags)
        done += length


def metadata_size(device: Device, namespace: Namespace, prinfo: int) -> int:
    """The bytes of metadata that travel with each block, if the transport can carry them."""
    size = namespace.format.metadata_transferred(bool(prinfo & PRACT))
    if size and not namespace.format.extended and not device.transport.separate_metadata:
        raise InputError(
            f"Namespace {namespace.nsid} keeps its metadata in a separate buffer, which "
            f"{device.name} cannot carry. Format it with extended metadata, or use PRACT."
        )
    return size


def send(
    device: Device, namespace: Namespace, command: BlockCommand, blocks: Blocks | None = None
) -> tuple[Response, Blocks]:
    """Send one command, whatever its status. The blocks are what it read."""
    format, request = namespace.format, Request(bytes(command))
    if blocks is not None and sends_data(command.opcode):
        if not metadata_size(device, namespace, command.prinfo):
            blocks = Blocks(blocks.data)
        elif format.extended:
            blocks = Blocks(interleave(format, blocks))
        request = request._replace(data=blocks.data, metadata=blocks.metadata)
    elif returns_data(command.opcode):
        data = command.count * format.data_size
        metadata = command.count * metadata_size(device, namespace, command.prinfo)
        if format.extended:
            response = device.execute(request._replace(read_length=data + metadata))
            mixed = metadata and response.status.ok
            return response, separate(format, response.data) if mixed else Blocks(response.data)
        request = request._replace(read_length=data, read_metadata_length=metadata)
    response = device.execute(request)
    return response, Blocks(response.data, response.metadata)


def require(
    device: Device, namespace: Namespace, command: BlockCommand, blocks: Blocks | None = None
) -> Blocks:
    """Send one command, and raise DeviceError unless it succeeds."""
    response, result = send(device, namespace, command, blocks)
    if not response.status.ok:
        extent = describe_extent(command.slba, command.count)
        raise device.failure(command, response, f" of {extent} in namespace {namespace.nsid}")
    return result


def read_blocks(device: Device, namespace: Namespace, slba: int, count: int) -> Blocks:
    """Data and metadata as stored, with no checks, in as many commands as that takes."""
    commands = split(namespace, Read(slba=slba), count, blocks_per_command(device, namespace))
    parts = [require(device, namespace, command) for command in commands]
    return Blocks(b"".join(p.data for p in parts), b"".join(p.metadata for p in parts))
