"""Which blocks a command that is sent as given will overwrite, as far as its fields say."""

from __future__ import annotations

from contextlib import suppress
from typing import TypeVar

from nvmecopy.errors import NvmeCopyError
from nvmecopy.host.commands.format import formats_all
from nvmecopy.host.device import Device
from nvmecopy.host.survey.overwrites import Place
from nvmecopy.protocol.commands.admin import FormatNvm
from nvmecopy.protocol.commands.copy import FORMATS, Copy, descriptor_layout
from nvmecopy.protocol.commands.io import BlockCommand, DatasetManagement, DatasetRange
from nvmecopy.protocol.commands.management import DELETE, NamespaceManagement, Sanitize
from nvmecopy.protocol.commands.zones import ZoneAction, ZoneManagementSend
from nvmecopy.protocol.entries import ALL_NAMESPACES, Command
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.opcodes import Admin, Io
from nvmecopy.protocol.wire import Wire
from nvmecopy.transport.base import Request

Entry = TypeVar("Entry", bound=Wire)

_BLOCK_WRITES = (Io.WRITE, Io.WRITE_ZEROES, Io.WRITE_UNCORRECTABLE)
_ERASING_SANITIZE_ACTIONS = (2, 3, 4)  # block erase, overwrite and crypto erase


def places_of(device: Device, request: Request) -> list[Place]:
    """Return where a command destroys data. Of a vendor's command nothing can be said."""
    # The command goes out even where the controller, or the kernel, withholds Identify data.
    with suppress(NvmeCopyError):
        if request.admin and (erased := _erased_nsid(device, request.sqe)):
            return [(nsid, None) for nsid in device.nsids if erased in (nsid, ALL_NAMESPACES)]
        if not request.admin:
            nsid = Command.decode(request.sqe).nsid
            return [(nsid, extent) for extent in _written_extents(device, request)]
    return []


def reset_extent(namespace: Namespace, reset: ZoneManagementSend) -> Extent:
    """Return the blocks that a reset of one zone, or of all, erases."""
    if reset.select_all:
        return Extent(0, namespace.size)
    return Extent(reset.slba, namespace.zone_size)


def _erased_nsid(device: Device, sqe: bytes) -> int | None:
    command = Command.decode(sqe)
    if command.opcode == Admin.FORMAT_NVM:
        return ALL_NAMESPACES if formats_all(device, FormatNvm.decode(sqe)) else command.nsid
    if command.opcode == Admin.NAMESPACE_MANAGEMENT:
        return command.nsid if NamespaceManagement.decode(sqe).sel == DELETE else None
    if command.opcode == Admin.SANITIZE:
        erases = Sanitize.decode(sqe).sanact in _ERASING_SANITIZE_ACTIONS
        return ALL_NAMESPACES if erases else None
    return None


def _written_extents(device: Device, request: Request) -> list[Extent]:
    command = BlockCommand.decode(request.sqe)
    if command.opcode in _BLOCK_WRITES:
        return [Extent(command.slba, command.count)]
    if command.opcode == Io.DATASET_MANAGEMENT:
        management = DatasetManagement.decode(request.sqe)
        ranges = _entries(DatasetRange, request.data, management.nr + 1)
        return [Extent(each.slba, each.llb) for each in ranges if management.ad]
    if command.opcode == Io.COPY and (copy := Copy.decode(request.sqe)).format in FORMATS:
        sources = _entries(descriptor_layout(copy.format), request.data, copy.nr + 1)
        return [Extent(copy.sdlba, sum(source.nlb + 1 for source in sources))]
    if command.opcode == Io.ZONE_MANAGEMENT_SEND:
        send = ZoneManagementSend.decode(request.sqe)
        if send.zsa == ZoneAction.RESET:
            return [reset_extent(device.namespace(send.nsid), send)]
    return []


def _entries(layout: type[Entry], data: bytes, count: int) -> tuple[Entry, ...]:
    """Return the first `count` entries of a buffer, or as many as it holds whole."""
    count = min(count, len(data) // layout.SIZE)
    return layout.decode_all(data[: count * layout.SIZE])
