"""Listing and resetting the zones of a zoned namespace."""

from __future__ import annotations

from itertools import islice

from nvmecopy.errors import InputError, NvmeCopyError
from nvmecopy.host.ana import require_access
from nvmecopy.host.commands.format import in_doubt
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.zones import (
    STATE_NAMES,
    Zone,
    ZoneAction,
    ZoneManagementSend,
    ZoneState,
)
from nvmecopy.protocol.identify.facts import Namespace

# The states that a reset of all zones leaves as they are.
_NOT_RESET = (ZoneState.EMPTY, ZoneState.READ_ONLY, ZoneState.OFFLINE)


def zoned_namespace(device: Device, slba: int) -> Namespace:
    """Return the chosen namespace, which must be zoned and hold the block `slba`."""
    require_access(device, [device.resolve_nsid()])
    namespace = device.block_namespace()
    if not namespace.zone_size:
        raise InputError(
            f"Namespace {namespace.nsid} is not zoned. 'nvmecopy list DEVICE' shows which are."
        )
    if slba >= namespace.size:
        raise InputError(
            f"LBA {slba} is past the end of namespace {namespace.nsid}, whose last LBA is "
            f"{namespace.size - 1}."
        )
    return namespace


def report_zones(
    device: Device, namespace: Namespace, slba: int, state: int | None, limit: int | None
) -> tuple[int, list[Zone]]:
    """Count the namespace's zones in `state`, and list up to `limit` of them from `slba` on."""
    size = namespace.zone_size
    with device.transport.claim(reads=[namespace.nsid]):
        if state is None:
            zones = device.zones(namespace, slba, namespace.size)
            return namespace.size // size, list(islice(zones, limit))
        found = [zone for zone in device.zones(namespace, 0, namespace.size) if zone.zs == state]
    from_slba = [zone for zone in found if zone.zslba + size > slba]
    return len(found), from_slba[:limit]


def plan_reset(namespace: Namespace, slba: int | None) -> ZoneManagementSend:
    """Build the command that resets the zone at `slba`, or every zone for None."""
    if slba is not None and slba % namespace.zone_size:
        raise InputError(
            f"LBA {slba} is not the start of a zone. Its zone starts at LBA "
            f"{slba - slba % namespace.zone_size}, and a reset erases the whole of it."
        )
    return ZoneManagementSend(
        nsid=namespace.nsid, slba=slba or 0, zsa=ZoneAction.RESET, select_all=slba is None
    )


def run_reset(
    device: Device, namespace: Namespace, command: ZoneManagementSend, *, force: bool
) -> None:
    """Send the reset, and check that the controller then reports the zones as empty."""
    with (
        device.transport.claim(writes=[namespace.nsid], force=force),
        in_doubt("The data may be gone. See 'nvmecopy zns report-zones DEVICE'."),
    ):
        device.require(command)
        blocks = namespace.size if command.select_all else 1
        allowed = _NOT_RESET if command.select_all else (ZoneState.EMPTY,)
        for zone in device.zones(namespace, command.slba, blocks):
            if zone.zs not in allowed:
                raise NvmeCopyError(
                    f"{device.name} accepted the reset, yet reports the zone at LBA {zone.zslba} "
                    f"as {STATE_NAMES.get(zone.zs, 'in a reserved state')}. Check the controller."
                )
