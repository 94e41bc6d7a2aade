"""Get Features and Set Features. None can be saved."""

from typing import NamedTuple

from nvmecopy.protocol.commands.admin import Feature, GetFeatures, SetFeatures
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, format_mask
from nvmecopy.protocol.entries import ALL_NAMESPACES
from nvmecopy.protocol.features import DULBE, HostBehavior, Select, WriteProtection
from nvmecopy.protocol.identify.namespace import DULBE_SUPPORTED
from nvmecopy.protocol.status import Code
from nvmecopy.sim.commands.context import CommandContext
from nvmecopy.sim.refusal import Refusal
from nvmecopy.sim.state.capabilities import has_lba_status
from nvmecopy.sim.state.namespace import AllocatedNamespace
from nvmecopy.sim.state.reservations import Reservation

# Bits of a feature's capabilities.
_PER_NAMESPACE = 1 << 1
_CHANGEABLE = 1 << 2

_QUEUES = 63 << 16 | 63  # 64 of each kind, 0's based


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
    Feature.LBA_STATUS_INFORMATION: _Dword(0xFFFF),  # the host cannot set the poll interval
    Feature.COMMAND_SET_PROFILE: _Dword(0),
    Feature.RESERVATION_NOTIFICATION_MASK: _Dword(0b1110, per_namespace=True),
    Feature.RESERVATION_PERSISTENCE: _Dword(1, per_namespace=True),
    Feature.NAMESPACE_WRITE_PROTECTION: _Dword(7, per_namespace=True),
}
_STRUCTURES = (Feature.HOST_BEHAVIOR_SUPPORT, Feature.HOST_IDENTIFIER)


def get_features(context: CommandContext) -> None:
    command = GetFeatures.from_bits(context.sqe)
    fid = command.fid
    current = command.sel == Select.CURRENT
    if command.sel > Select.CAPABILITIES or not _has_feature(context, fid):
        raise Refusal(Code.INVALID_FIELD)
    if command.sel == Select.CAPABILITIES:
        per_namespace = fid in _DWORDS and _DWORDS[fid].per_namespace
        changeable = fid != Feature.HOST_IDENTIFIER
        context.result = _CHANGEABLE * changeable | _PER_NAMESPACE * per_namespace
    elif fid == Feature.HOST_BEHAVIOR_SUPPORT:
        context.data_out = bytes(context.behavior if current else HostBehavior())
    elif fid == Feature.HOST_IDENTIFIER:
        if not command.cdw11 & 1:
            raise Refusal(Code.HOST_ID_INCONSISTENT)
        context.data_out = context.host.host_id
    elif _DWORDS[fid].per_namespace:
        ns = context.active_namespace(command.nsid)
        context.result = _namespace_value(context, ns, fid) if current else 0
    else:
        name, default = _name(fid, command.cdw11)
        context.result = context.feature(name, default) if current else default


def set_features(context: CommandContext) -> None:
    command = SetFeatures.from_bits(context.sqe)
    fid = command.fid
    if not _has_feature(context, fid):
        raise Refusal(Code.INVALID_FIELD)
    if command.sv:
        raise Refusal(Code.FEATURE_NOT_SAVEABLE)
    if fid == Feature.HOST_BEHAVIOR_SUPPORT:
        _set_behavior(context)
    elif fid == Feature.HOST_IDENTIFIER:
        raise Refusal(Code.COMMAND_SEQUENCE_ERROR)  # it is set once, and it is set
    elif fid == Feature.NUMBER_OF_QUEUES:
        context.result = _QUEUES
    elif _DWORDS[fid].per_namespace:
        everywhere = command.nsid == ALL_NAMESPACES and fid != Feature.NAMESPACE_WRITE_PROTECTION
        for nsid in list(context.shared.active) if everywhere else [command.nsid]:
            _set_for_namespace(context, context.active_namespace(nsid), fid, command.cdw11)
    else:
        value = command.cdw11 & _DWORDS[fid].mask
        context.set_feature(_name(fid, command.cdw11)[0], value)
        if fid == Feature.LBA_STATUS_INFORMATION:
            context.result = value  # a controller may round the interval, so it says what it took
        context.flush = fid == Feature.VOLATILE_WRITE_CACHE and not command.cdw11 & 1


def _has_feature(context: CommandContext, fid: int) -> bool:
    if fid == Feature.LBA_STATUS_INFORMATION:
        return has_lba_status(context.shared.controller)
    return fid in _DWORDS or fid in _STRUCTURES


def _name(fid: int, cdw11: int) -> tuple[str, int]:
    """Return the key under which a feature's value is kept, and its default."""
    if fid == Feature.TEMPERATURE_THRESHOLD and cdw11 >> 20 & 3:
        return "low_temperature_threshold", 0
    return Feature(fid).name.lower(), _DWORDS[fid].default


def _set_behavior(context: CommandContext) -> None:
    wanted = HostBehavior.decode(context.take(HostBehavior.SIZE))
    if max(wanted.acre, wanted.etdas, wanted.lbafee) > 1:
        raise Refusal(Code.INVALID_FIELD)
    # Bits 1:0 are unused, and a format that is not supported stays disabled.
    cdfe = wanted.cdfe & format_mask(CROSS_FORMATS) & context.shared.controller.ocfs
    context.set_feature("host_behavior", wanted.replace(cdfe=cdfe).bits)


def _namespace_value(context: CommandContext, ns: AllocatedNamespace, fid: int) -> int:
    if fid == Feature.NAMESPACE_WRITE_PROTECTION:
        return ns.write_protection
    if fid == Feature.RESERVATION_PERSISTENCE:
        return Reservation.load(context.shared, ns.nsid).persists
    return int(context.shared.get(f"features/{ns.nsid}", {}).get(_name(fid, 0)[0], 0))


def _set_for_namespace(
    context: CommandContext, ns: AllocatedNamespace, fid: int, cdw11: int
) -> None:
    shared = context.shared
    value = cdw11 & _DWORDS[fid].mask
    if fid == Feature.NAMESPACE_WRITE_PROTECTION:
        # NWPC has one bit for turning it on and off, and one for each state that outlasts that.
        supported = shared.controller.nwpc >> max(value - 1, 0) & 1
        if value > WriteProtection.PERMANENT or not supported:
            raise Refusal(Code.INVALID_FIELD)
        if ns.write_protection > WriteProtection.PROTECTED and value != ns.write_protection:
            raise Refusal(Code.FEATURE_NOT_CHANGEABLE)
        shared.put_namespace(ns.replace(write_protection=value))
        context.flush = True
    elif fid == Feature.RESERVATION_PERSISTENCE:
        Reservation.load(shared, ns.nsid)._replace(persists=bool(value)).save(shared, ns.nsid)
    elif value & DULBE and not ns.identify.nsfeat & DULBE_SUPPORTED:
        raise Refusal(Code.INVALID_FIELD)
    else:
        key = f"features/{ns.nsid}"
        shared.store.put(key, shared.get(key, {}) | {_name(fid, 0)[0]: value})
