"""Get Features and Set Features. None can be saved."""

from __future__ import annotations

from typing import NamedTuple

from nvmecopy.protocol.commands.admin import Feature, GetFeatures, SetFeatures
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, format_mask
from nvmecopy.protocol.entries import ALL_NAMESPACES
from nvmecopy.protocol.features import DULBE, HostBehavior
from nvmecopy.protocol.identify.namespace import DULBE_SUPPORTED
from nvmecopy.protocol.status import Code
from nvmecopy.sim.commands.context import CommandContext, Refusal
from nvmecopy.sim.state.namespace import PERMANENT, PROTECTED, Volume

_CURRENT, _DEFAULT, _SAVED, _CAPABILITIES = range(4)
_PER_NAMESPACE, _CHANGEABLE = 2, 4  # among the capabilities
_QUEUES = 63 << 16 | 63


class _Dword(NamedTuple):
    """A feature whose value is Dword 11."""

    mask: int
    default: int = 0
    per_namespace: bool = False


_DWORDS: dict[int, _Dword] = {
    Feature.ARBITRATION: _Dword(0xFFFF_FF07),
    Feature.POWER_MANAGEMENT: _Dword(0xE0),
    Feature.TEMPERATURE_THRESHOLD: _Dword(0xFFFF, 343),
    Feature.ERROR_RECOVERY: _Dword(0x1_FFFF, per_namespace=True),
    Feature.VOLATILE_WRITE_CACHE: _Dword(1, 1),
    Feature.NUMBER_OF_QUEUES: _Dword(0, _QUEUES),
    Feature.WRITE_ATOMICITY_NORMAL: _Dword(1),
    Feature.ASYNCHRONOUS_EVENT_CONFIGURATION: _Dword(0xFFFF_FFFF),
    Feature.COMMAND_SET_PROFILE: _Dword(0),
    Feature.RESERVATION_NOTIFICATION_MASK: _Dword(0b1110, per_namespace=True),
    Feature.RESERVATION_PERSISTENCE: _Dword(1, per_namespace=True),
    Feature.NAMESPACE_WRITE_PROTECTION: _Dword(7, per_namespace=True),
}
_STRUCTURES = (Feature.HOST_BEHAVIOR_SUPPORT, Feature.HOST_IDENTIFIER)


def get_features(call: CommandContext) -> None:
    command = GetFeatures.from_bits(call.sqe)
    fid, current = command.fid, command.sel == _CURRENT
    if command.sel > _CAPABILITIES or not (fid in _DWORDS or fid in _STRUCTURES):
        raise Refusal(Code.INVALID_FIELD)
    if command.sel == _CAPABILITIES:
        per_namespace = fid in _DWORDS and _DWORDS[fid].per_namespace
        changeable = fid != Feature.HOST_IDENTIFIER
        call.result = _CHANGEABLE * changeable | _PER_NAMESPACE * per_namespace
    elif fid == Feature.HOST_BEHAVIOR_SUPPORT:
        call.data_out = bytes(call.behavior if current else HostBehavior())
    elif fid == Feature.HOST_IDENTIFIER:
        if not command.cdw11 & 1:
            raise Refusal(Code.HOST_ID_INCONSISTENT)
        call.data_out = call.host.host_id
    elif _DWORDS[fid].per_namespace:
        volume = call.active_volume(command.nsid)
        call.result = _namespace_value(call, volume, fid) if current else 0
    else:
        name, default = _name(fid, command.cdw11)
        call.result = call.feature(name, default) if current else default


def set_features(call: CommandContext) -> None:
    command = SetFeatures.from_bits(call.sqe)
    fid = command.fid
    if not (fid in _DWORDS or fid in _STRUCTURES):
        raise Refusal(Code.INVALID_FIELD)
    if command.sv:
        raise Refusal(Code.FEATURE_NOT_SAVEABLE)
    if fid == Feature.HOST_BEHAVIOR_SUPPORT:
        _set_behavior(call)
    elif fid == Feature.HOST_IDENTIFIER:
        raise Refusal(Code.COMMAND_SEQUENCE_ERROR)  # it is set once, and it is set
    elif fid == Feature.NUMBER_OF_QUEUES:
        call.result = _QUEUES
    elif _DWORDS[fid].per_namespace:
        everywhere = command.nsid == ALL_NAMESPACES and fid != Feature.NAMESPACE_WRITE_PROTECTION
        for nsid in list(call.drive.active) if everywhere else [command.nsid]:
            _set_for_namespace(call, call.active_volume(nsid), fid, command.cdw11)
    else:
        call.set_feature(_name(fid, command.cdw11)[0], command.cdw11 & _DWORDS[fid].mask)
        call.flush = fid == Feature.VOLATILE_WRITE_CACHE and not command.cdw11 & 1


def _name(fid: int, cdw11: int) -> tuple[str, int]:
    """Where a value is kept, and its default."""
    if fid == Feature.TEMPERATURE_THRESHOLD and cdw11 >> 20 & 3:
        return "low_temperature_threshold", 0
    return Feature(fid).name.lower(), _DWORDS[fid].default


def _set_behavior(call: CommandContext) -> None:
    wanted = HostBehavior.decode(call.take(HostBehavior.SIZE))
    if max(wanted.acre, wanted.etdas, wanted.lbafee) > 1:
        raise Refusal(Code.INVALID_FIELD)
    # Bits 1:0 are unused, and a format that is not supported stays disabled.
    cdfe = wanted.cdfe & format_mask(CROSS_FORMATS) & call.drive.controller.ocfs
    call.set_feature("host_behavior", wanted.replace(cdfe=cdfe).bits)


def _namespace_value(call: CommandContext, volume: Volume, fid: int) -> int:
    if fid == Feature.NAMESPACE_WRITE_PROTECTION:
        return volume.write_protection
    if fid == Feature.RESERVATION_PERSISTENCE:
        from nvmecopy.sim.state.reservations import Reservation

        return Reservation.load(call.drive, volume.nsid).persists
    return int(call.drive.get(f"features/{volume.nsid}", {}).get(_name(fid, 0)[0], 0))


def _set_for_namespace(call: CommandContext, volume: Volume, fid: int, cdw11: int) -> None:
    drive, value = call.drive, cdw11 & _DWORDS[fid].mask
    if fid == Feature.NAMESPACE_WRITE_PROTECTION:
        if value > PERMANENT or not drive.controller.nwpc >> max(value - 1, 0) & 1:
            raise Refusal(Code.INVALID_FIELD)
        if volume.write_protection > PROTECTED and value != volume.write_protection:
            raise Refusal(Code.FEATURE_NOT_CHANGEABLE)
        drive.put_volume(volume.replace(write_protection=value))
        call.flush = True
    elif fid == Feature.RESERVATION_PERSISTENCE:
        from nvmecopy.sim.state.reservations import Reservation

        Reservation.load(drive, volume.nsid)._replace(persists=bool(value)).save(drive, volume.nsid)
    elif value & DULBE and not volume.identify.nsfeat & DULBE_SUPPORTED:
        raise Refusal(Code.INVALID_FIELD)
    else:
        key = f"features/{volume.nsid}"
        drive.store.put(key, drive.get(key, {}) | {_name(fid, 0)[0]: value})
