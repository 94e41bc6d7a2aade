"""Reading a controller's log pages."""

from __future__ import annotations

from nvmecopy.errors import InputError
from nvmecopy.host import inventory
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.admin import GetLogPage
from nvmecopy.protocol.entries import ALL_NAMESPACES
from nvmecopy.protocol.logs import ErrorEntry, Log, SmartLog

_SMART_BY_NAMESPACE = 1  # in LPA


def smart_log(device: Device, nsid: int | None = None) -> SmartLog:
    """Fetch the controller's health log, or one namespace's where it keeps them apart."""
    if nsid is None or nsid == ALL_NAMESPACES:
        nsid = ALL_NAMESPACES
    else:
        inventory.active_nsid(device, nsid)
        if not device.controller.lpa & _SMART_BY_NAMESPACE:
            raise InputError(f"{device.name} keeps no log for each namespace. Leave -n out.")
    command = GetLogPage(nsid=nsid, lid=Log.SMART, numd=SmartLog.SIZE // 4 - 1)
    return SmartLog.decode(device.require(command, read=SmartLog.SIZE).data[: SmartLog.SIZE])


def error_log(device: Device, count: int) -> tuple[ErrorEntry, ...]:
    """Read the newest `count` entries of Error Information, or as many as the log has."""
    size = min(count, device.controller.elpe + 1) * ErrorEntry.SIZE
    size = min(size, device.max_transfer or size)
    command = GetLogPage(nsid=ALL_NAMESPACES, lid=Log.ERRORS, numd=size // 4 - 1)
    return ErrorEntry.decode_all(device.require(command, read=size).data[:size])
