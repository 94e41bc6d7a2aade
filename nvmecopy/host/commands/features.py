"""Get Features and Set Features, with care for the settings that can cut a user off from data."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from nvmecopy.errors import DeviceError, InputError, NvmeCopyError
from nvmecopy.host import inventory
from nvmecopy.host.commands.format import in_doubt
from nvmecopy.host.device import Device
from nvmecopy.host.host_behavior import needing_lbafee
from nvmecopy.protocol.commands.admin import Cns, Feature, GetFeatures, SetFeatures
from nvmecopy.protocol.entries import ALL_NAMESPACES
from nvmecopy.protocol.features import (
    DULBE,
    NAMESPACE_FEATURES,
    HostBehavior,
    Select,
    WriteProtection,
    data_length,
)
from nvmecopy.protocol.identify.namespace import DULBE_SUPPORTED, IdentifyNamespace

_PROTECTION_STATE = 0b111  # in Dword 11 of Namespace Write Protection
# The bits of Dword 11 that are read back after a change.
_CHECKED: dict[int, int] = {
    Feature.ERROR_RECOVERY: DULBE,
    Feature.NAMESPACE_WRITE_PROTECTION: _PROTECTION_STATE,
}
# The states that no command undoes, each with its warning and the word that confirms it.
_LASTING: dict[int, tuple[str, str]] = {
    WriteProtection.UNTIL_POWER_CYCLE: ("Only cutting the drive's power undoes it.", "protect"),
    WriteProtection.PERMANENT: (
        "It can NEVER be undone: the namespace cannot be written or erased again.",
        "permanent",
    ),
}


class FeatureValue(NamedTuple):
    """What one Get Features command returned."""

    command: GetFeatures
    value: int  # Dword 0 of the completion
    data: bytes


def feature_nsid(device: Device, fid: int, chosen: int | None) -> int:
    """Return the NSID for a feature: the user's, or else 0 unless it belongs to a namespace."""
    if fid not in NAMESPACE_FEATURES:
        return chosen or 0
    if chosen == ALL_NAMESPACES and fid != Feature.NAMESPACE_WRITE_PROTECTION:
        return ALL_NAMESPACES
    return inventory.active_nsid(device, chosen)


def get_feature(device: Device, command: GetFeatures, length: int | None = None) -> FeatureValue:
    """Read one feature. `length` is the size of its data, where that is not the standard one."""
    standard = data_length(command.fid, command.cdw11)
    if command.sel == Select.CAPABILITIES:
        # The answer is all in Dword 0.
        length = 0
        standard = 0
    # Over PCIe the controller sends all of the data, however short the buffer is.
    response = device.send(command, read=max(length or 0, standard))
    if not response.status.ok:
        raise device.failure(command, response, f" (FID {command.fid:02X}h)")
    return FeatureValue(command, response.dw0, response.data[:length])


def every_feature(device: Device, command: GetFeatures, nsid: int | None) -> Iterator[FeatureValue]:
    """Read each feature that nvmecopy knows by name, and pass over those that are refused."""
    for fid in Feature:
        try:
            each = command.replace(fid=fid, nsid=feature_nsid(device, fid, nsid))
            yield get_feature(device, each)
        except (InputError, DeviceError):
            continue


def with_dulbe(device: Device, command: SetFeatures, enabled: bool) -> SetFeatures:
    """Make `command` switch DULBE, and keep the time limit that shares its dword."""
    nsid = inventory.active_nsid(device, command.nsid)
    identify = IdentifyNamespace.decode(device.identify(Cns.NAMESPACE, nsid))
    if enabled and not identify.nsfeat & DULBE_SUPPORTED:
        raise InputError(f"Namespace {nsid} does not support DULBE (see NSFEAT in 'id-ns').")
    now = get_feature(device, GetFeatures(fid=command.fid, nsid=nsid)).value
    return command.replace(cdw11=now | DULBE if enabled else now & ~DULBE)


def protection_of(command: SetFeatures) -> int:
    """Return the write protection state that a command sets, or NONE for another feature."""
    if command.fid != Feature.NAMESPACE_WRITE_PROTECTION:
        return WriteProtection.NONE
    return command.cdw11 & _PROTECTION_STATE


def lasting_protection(command: SetFeatures) -> tuple[str, str | None]:
    """Return the warning and the word to type, if no command can undo this one."""
    return _LASTING.get(protection_of(command), ("", None))


def set_feature(device: Device, command: SetFeatures, data: bytes, *, force: bool) -> int:
    """Change a feature, and return Dword 0. DULBE and write protection are read back."""
    with (
        device.transport.claim(writes=cut_off(device, command, data), force=force),
        in_doubt("The feature may have been changed. See 'nvmecopy get-feature DEVICE'."),
    ):
        response = device.send(command, data)
    if not response.status.ok:
        raise device.failure(command, response, f" (FID {command.fid:02X}h)")
    device.forget()
    mask = _CHECKED.get(command.fid)
    if mask and command.nsid != ALL_NAMESPACES:
        now = get_feature(device, GetFeatures(fid=command.fid, nsid=command.nsid)).value
        if now & mask != command.cdw11 & mask:
            raise NvmeCopyError(
                f"{device.name} accepted {command.cdw11:#x}, yet reports {now:#x}. "
                "Check the controller."
            )
    return response.dw0


def cut_off(device: Device, command: SetFeatures, data: bytes) -> list[int]:
    """List the namespaces where this change makes reads or writes fail, a file system's too."""
    sets_dulbe = command.fid == Feature.ERROR_RECOVERY and command.cdw11 & DULBE
    if sets_dulbe or protection_of(command):
        return [command.nsid]
    if command.fid == Feature.HOST_BEHAVIOR_SUPPORT:
        wanted = HostBehavior.from_bits(int.from_bytes(data, "little"))
        return [] if wanted.lbafee else needing_lbafee(device)
    return []
