"""Reading a controller's log pages."""

from __future__ import annotations

from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.admin import GetLogPage
from nvmecopy.protocol.entries import ALL_NAMESPACES
from nvmecopy.protocol.logs import ErrorEntry, Log


def error_log(device: Device, count: int) -> tuple[ErrorEntry, ...]:
    """Read the newest `count` entries of Error Information, or as many as the log has."""
    size = min(count, device.controller.elpe + 1) * ErrorEntry.SIZE
    size = min(size, device.max_transfer or size)
    command = GetLogPage(nsid=ALL_NAMESPACES, lid=Log.ERRORS, numd=size // 4 - 1)
    return ErrorEntry.decode_all(device.require(command, read=size).data[:size])
