"""Sending any command as given, after asking what it may destroy and whether its buffers fit."""

from __future__ import annotations

from typing import NamedTuple

from nvmecopy.errors import InputError
from nvmecopy.host.blocks.user_files import InputFile
from nvmecopy.host.commands.features import cut_off
from nvmecopy.host.commands.format import formats_all, in_doubt
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.admin import FormatNvm, GetLogPage, SetFeatures
from nvmecopy.protocol.commands.copy import FORMATS, Copy, descriptor_layout
from nvmecopy.protocol.commands.io import BlockCommand, DatasetManagement, DatasetRange
from nvmecopy.protocol.commands.zones import ZoneManagementReceive
from nvmecopy.protocol.entries import ALL_NAMESPACES, Command
from nvmecopy.protocol.opcodes import Admin, Io
from nvmecopy.protocol.protection.pi import PRACT
from nvmecopy.transport.base import Request, Response

LARGEST_BUFFER = 64 << 20

# Every opcode that is not listed is taken to write: a vendor's may do anything.
_HARMLESS_IO = (
    Io.FLUSH,
    Io.READ,
    Io.COMPARE,
    Io.VERIFY,
    Io.RESERVATION_REPORT,
    Io.IO_MANAGEMENT_RECEIVE,
    Io.ZONE_MANAGEMENT_RECEIVE,
)
_HARMLESS_ADMIN = (
    Admin.GET_LOG_PAGE,
    Admin.IDENTIFY,
    Admin.GET_FEATURES,
    Admin.KEEP_ALIVE,
    Admin.DIRECTIVE_RECEIVE,
    Admin.MI_RECEIVE,
    Admin.SECURITY_RECEIVE,
    Admin.GET_LBA_STATUS,
)
_SETTINGS_ADMIN = (
    Admin.ABORT,
    Admin.ASYNCHRONOUS_EVENT_REQUEST,
    Admin.FIRMWARE_IMAGE_DOWNLOAD,
    Admin.DEVICE_SELF_TEST,
    Admin.DIRECTIVE_SEND,
)
_ERASING_ADMIN = (
    Admin.FORMAT_NVM,
    Admin.SANITIZE,
    Admin.NAMESPACE_MANAGEMENT,
    Admin.CAPACITY_MANAGEMENT,
)
_BLOCK_IO = (Io.READ, Io.WRITE, Io.COMPARE, Io.ZONE_APPEND)


class Effect(NamedTuple):
    """What a command may do to the device."""

    changes: bool = False  # anything at all
    writes: tuple[int, ...] = ()  # the NSIDs whose data it may change, or put out of reach
    erases: bool = False  # whole namespaces, as a format does


def effect_of(device: Device, request: Request) -> Effect:
    """Judge a command by its opcode. An unknown one is taken to write."""
    command = Command.decode(request.sqe)
    opcode = command.opcode
    if opcode in (_HARMLESS_ADMIN if request.admin else _HARMLESS_IO):
        return Effect()
    if not request.admin:
        return Effect(changes=True, writes=(command.nsid,))
    if opcode == Admin.SET_FEATURES:
        unreachable = cut_off(device, SetFeatures.decode(request.sqe), request.data)
        return Effect(changes=True, writes=tuple(unreachable))
    if opcode in _SETTINGS_ADMIN:
        return Effect(changes=True)
    if opcode == Admin.FORMAT_NVM and not formats_all(device, FormatNvm.decode(request.sqe)):
        return Effect(changes=True, writes=(command.nsid,), erases=True)
    return Effect(changes=True, writes=(ALL_NAMESPACES,), erases=opcode in _ERASING_ADMIN)


def load_buffer(source: InputFile | None, length: int | None, prefill: int | None) -> bytes:
    """Read a buffer to send. The file must fit `length`, unless `prefill` fills the rest."""
    if source is None:
        return bytes([prefill or 0]) * (length or 0)
    if source.endless and length is not None:
        return source.read_exactly(length)
    limit = LARGEST_BUFFER if length is None else length
    raw = source.read(limit + 1)
    if len(raw) > limit:
        raise InputError(f"{source.name} holds more than the buffer's {limit} bytes. Cut it.")
    if length is not None and len(raw) < length and prefill is None:
        raise InputError(
            f"{source.name} holds {len(raw)} bytes, and the buffer {length}. "
            "Correct the length, or pad the file with --prefill 0."
        )
    return raw.ljust(length or 0, bytes([prefill or 0]))


def check_buffers(device: Device, request: Request) -> None:
    """Refuse a buffer that is too small for the command's transfer.

    Over PCIe nothing else does, and the controller would go on into other memory.
    """
    if request.admin:
        data_needed = _admin_length(request.sqe)
        metadata_needed = 0
    else:
        data_needed, metadata_needed = _io_lengths(device, request.sqe)
    data_given = len(request.data) or request.read_length
    metadata_given = len(request.metadata) or request.read_metadata_length
    _check_buffer("data", "-l", data_given, data_needed)
    _check_buffer("metadata", "-m", metadata_given, metadata_needed)


def _check_buffer(content: str, flag: str, given: int, needed: int) -> None:
    if given < needed:
        raise InputError(
            f"This command moves {needed} bytes of {content}, and its buffer has {given}. "
            f"The controller could reach into other memory. Say {flag} {needed}, or add --force."
        )


def send(device: Device, request: Request, effect: Effect, *, force: bool) -> Response:
    """Send the command under the in-use guard, and return its completion whatever the status."""
    reads = [] if request.admin else [Command.decode(request.sqe).nsid]
    doubt = "It changes nothing."
    if effect.changes:
        doubt = "It may have been carried out."
    with device.transport.claim(reads=reads, writes=effect.writes, force=force), in_doubt(doubt):
        return device.execute(request)


def _admin_length(sqe: bytes) -> int:
    """Return the bytes that an admin command moves, or 0 where that is not known."""
    opcode = Command.decode(sqe).opcode
    if opcode == Admin.GET_LOG_PAGE:
        return (GetLogPage.decode(sqe).numd + 1) * 4
    return 4096 if opcode == Admin.IDENTIFY else 0


def _io_lengths(device: Device, sqe: bytes) -> tuple[int, int]:
    """Return the bytes of data and of separate metadata that an I/O command moves, if known."""
    command = BlockCommand.decode(sqe)
    if command.opcode in _BLOCK_IO and command.nsid in device.nsids:
        namespace = device.namespace(command.nsid)
        format = namespace.format
        count = command.count if namespace.has_blocks else 0
        data = count * format.data_size
        metadata = count * format.metadata_transferred(bool(command.prinfo & PRACT))
        return (data + metadata, 0) if format.extended else (data, metadata)
    if command.opcode == Io.DATASET_MANAGEMENT:
        return (DatasetManagement.decode(sqe).nr + 1) * DatasetRange.SIZE, 0
    if command.opcode == Io.COPY and (copy := Copy.decode(sqe)).format in FORMATS:
        return (copy.nr + 1) * descriptor_layout(copy.format).SIZE, 0
    if command.opcode == Io.ZONE_MANAGEMENT_RECEIVE:
        return (ZoneManagementReceive.decode(sqe).numd + 1) * 4, 0
    return 0, 0
