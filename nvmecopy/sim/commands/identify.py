"""Identify."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping

from nvmecopy.protocol.commands.admin import COMMAND_SET_NAMES, Cns, Csi, Identify
from nvmecopy.protocol.entries import ALL_NAMESPACES
from nvmecopy.protocol.identify.namespace import (
    MAX_LBA_FORMATS,
    NIDT_CSI,
    NIDT_NGUID,
    NIDT_UUID,
    encode_identifiers,
    encode_nsid_list,
)
from nvmecopy.protocol.status import Code
from nvmecopy.sim.commands.capabilities import NAMESPACE_GRANULARITY
from nvmecopy.sim.commands.context import CommandContext, Refusal
from nvmecopy.sim.state.namespace import SHORT_LIST, Volume

_SIZE = 4096
_GRANULE = 4096  # bytes, in which namespaces are best sized


def identify(call: CommandContext) -> None:
    command = Identify.from_bits(call.sqe)
    if command.cns not in _STRUCTURES:
        raise Refusal(Code.INVALID_FIELD)
    call.give(_STRUCTURES[command.cns](call, command), _SIZE)


def visible_formats(call: CommandContext) -> int:
    return MAX_LBA_FORMATS if call.behavior.lbafee else SHORT_LIST


def _controller(call: CommandContext, _: Identify) -> bytes:
    drive = call.drive
    return bytes(
        drive.controller.replace(
            cntlid=call.host.cntlid,
            subnqn=call.host.nqn or drive.controller.subnqn,
            unvmcap=drive.unallocated,
        )
    )


def _find(call: CommandContext, nsid: int, among: Mapping[int, Volume]) -> Volume | None:
    """None for a valid identifier that is not in use, whose structures are all zeros."""
    if nsid == ALL_NAMESPACES:
        return call.drive.template
    call.check_nsid(nsid)
    return among.get(nsid)


def _nguid(call: CommandContext, volume: Volume) -> bytes:
    """Linux refuses two subsystems with one NGUID, so served throwaways differ by their NQN."""
    nguid, nqn = volume.identify.nguid, call.host.nqn
    if nqn is None or call.drive.store.path or not volume.nsid:
        return nguid
    return nguid[:8] + zlib.crc32(nqn.encode()).to_bytes(4) + nguid[12:]


def _namespace(call: CommandContext, command: Identify) -> bytes:
    drive = call.drive
    volume = _find(call, command.nsid, drive.volumes if command.cns else drive.active)
    if volume is None:
        return b""
    if volume.csi not in (Csi.NVM, Csi.ZONED):
        raise Refusal(Code.INVALID_COMMAND_SET)
    shown = volume.identify
    if call.host.nqn is not None:
        extended = bool(shown.lbafs[shown.format_index].ms)
        flbas = shown.flbas | extended << 4
        shown = shown.replace(flbas=flbas, mc=shown.mc and 1, nmic=1, nguid=_nguid(call, volume))
    most = visible_formats(call)
    if shown.format_count > most:
        shown = shown.replace(nlbaf=min(shown.nlbaf, most - 1), nulbaf=0, lbafs=shown.lbafs[:most])
    return bytes(shown)


def _command_set_namespace(call: CommandContext, command: Identify) -> bytes:
    volume, most = _find(call, command.nsid, call.drive.active), visible_formats(call)
    if command.csi not in COMMAND_SET_NAMES:
        raise Refusal(Code.INVALID_FIELD)
    if volume is None:
        return b""
    if command.csi == Csi.NVM and volume.csi in (Csi.NVM, Csi.ZONED):
        nvm = volume.nvm
        return bytes(nvm if most > SHORT_LIST else nvm.replace(elbafs=nvm.elbafs[:most]))
    if command.csi != volume.csi:
        raise Refusal(Code.INVALID_FIELD)
    return bytes(volume.zoned.replace(lbafe=volume.zoned.lbafe[:most])) if volume.zoned else b""


def _command_set_controller(_: CommandContext, command: Identify) -> bytes:
    if command.csi not in COMMAND_SET_NAMES:
        raise Refusal(Code.INVALID_FIELD)
    return b""  # zeros set no limit beyond MDTS


def _independent_namespace(call: CommandContext, command: Identify) -> bytes:
    volume = _find(call, command.nsid, call.drive.active)
    if volume is None:
        return b""
    from nvmecopy.protocol.commands.management import IndependentNamespace

    own = volume.identify
    shared = own.nmic | (call.host.nqn is not None)
    return bytes(
        IndependentNamespace(
            nmic=shared, rescap=own.rescap, nsattr=own.nsattr, endgid=own.endgid, nstat=1
        )
    )


def _identifiers(call: CommandContext, command: Identify) -> bytes:
    volume = call.active_volume(command.nsid)
    nguid = _nguid(call, volume)
    # The version and variant bits of a UUID of our own design (RFC 9562, version 8).
    uuid = int.from_bytes(nguid) & ~(0xF << 76 | 3 << 62) | 8 << 76 | 2 << 62
    return encode_identifiers(
        {NIDT_NGUID: nguid, NIDT_UUID: uuid.to_bytes(16), NIDT_CSI: bytes([volume.csi])}
    )


def _namespace_list(call: CommandContext, command: Identify) -> bytes:
    if command.nsid >= ALL_NAMESPACES - 1:
        raise Refusal(Code.INVALID_NAMESPACE)
    among = call.drive.volumes if command.cns == Cns.ALLOCATED_NAMESPACES else call.drive.active
    nsids = [nsid for nsid in among if nsid > command.nsid]
    if command.cns == Cns.COMMAND_SET_ACTIVE_NAMESPACES:
        nsids = [nsid for nsid in nsids if among[nsid].csi == command.csi]
    return encode_nsid_list(nsids)


def _controller_list(call: CommandContext, command: Identify) -> bytes:
    from nvmecopy.protocol.commands.management import encode_controller_list

    if command.cns == Cns.NAMESPACE_CONTROLLERS:
        call.check_nsid(command.nsid)
        if command.nsid not in call.drive.active:
            return b""
    return encode_controller_list(sorted(n for n in call.drive.hosts if n >= command.cntid))


def _granularity(call: CommandContext, _: Identify) -> bytes:
    from nvmecopy.protocol.commands.management import Granularity, GranularityList

    if not call.drive.controller.ctratt & NAMESPACE_GRANULARITY:
        raise Refusal(Code.INVALID_FIELD)
    common = call.drive.template.identify
    formats = common.lbafs[: min(common.nlbaf + 1, visible_formats(call))]
    sizes = [max(1 << min(format.ds, 32), _GRANULE) for format in formats]
    entries = tuple(Granularity(nszegran=size, ncapgran=size) for size in sizes)
    return bytes(GranularityList(per_format=True, nd=len(entries) - 1, entries=entries))


def _command_sets(_call: CommandContext, _command: Identify) -> bytes:
    return bytes([sum(1 << csi for csi in COMMAND_SET_NAMES)])


_STRUCTURES: dict[int, Callable[[CommandContext, Identify], bytes]] = {
    Cns.NAMESPACE: _namespace,
    Cns.CONTROLLER: _controller,
    Cns.ACTIVE_NAMESPACES: _namespace_list,
    Cns.NAMESPACE_DESCRIPTORS: _identifiers,
    Cns.COMMAND_SET_NAMESPACE: _command_set_namespace,
    Cns.COMMAND_SET_CONTROLLER: _command_set_controller,
    Cns.COMMAND_SET_ACTIVE_NAMESPACES: _namespace_list,
    Cns.INDEPENDENT_NAMESPACE: _independent_namespace,
    Cns.ALLOCATED_NAMESPACES: _namespace_list,
    Cns.ALLOCATED_NAMESPACE: _namespace,
    Cns.NAMESPACE_CONTROLLERS: _controller_list,
    Cns.CONTROLLERS: _controller_list,
    Cns.NAMESPACE_GRANULARITY: _granularity,
    Cns.COMMAND_SETS: _command_sets,
}
