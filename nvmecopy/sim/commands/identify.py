"""The Identify command, with one function for each structure."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping

from nvmecopy.protocol.ana import AnaState
from nvmecopy.protocol.commands import management
from nvmecopy.protocol.commands.admin import COMMAND_SET_NAMES, MAX_LBA_FORMATS, Cns, Csi, Identify
from nvmecopy.protocol.entries import ALL_NAMESPACES
from nvmecopy.protocol.identify.namespace import (
    NIDT_CSI,
    NIDT_NGUID,
    NIDT_UUID,
    encode_identifiers,
    encode_nsid_list,
)
from nvmecopy.protocol.status import Code
from nvmecopy.sim.commands.context import CommandContext
from nvmecopy.sim.faults.triggers import armed
from nvmecopy.sim.refusal import Refusal
from nvmecopy.sim.state.ana import ana_state
from nvmecopy.sim.state.capabilities import NAMESPACE_GRANULARITY
from nvmecopy.sim.state.namespace import SHORT_LIST, AllocatedNamespace

_SIZE = 4096
_UNREACHABLE = (AnaState.INACCESSIBLE, AnaState.PERSISTENT_LOSS)  # capacities then read as 0
_GRANULE = 4096  # bytes, in which namespaces are best sized


def identify(context: CommandContext) -> None:
    command = Identify.from_bits(context.sqe)
    if command.cns not in _STRUCTURES:
        raise Refusal(Code.INVALID_FIELD)
    context.give(_STRUCTURES[command.cns](context, command), _SIZE)


def visible_formats(context: CommandContext) -> int:
    """Return how many LBA formats this host can see, which depends on LBAFEE."""
    return MAX_LBA_FORMATS if context.behavior.lbafee else SHORT_LIST


def _controller(context: CommandContext, _: Identify) -> bytes:
    shared = context.shared
    return bytes(
        shared.controller.replace(
            cntlid=context.host.cntlid,
            subnqn=context.host.nqn or shared.controller.subnqn,
            unvmcap=shared.unallocated,
            cqt=shared.controller.cqt or _quiesce_time(context),
        )
    )


def _quiesce_time(context: CommandContext) -> int:
    """Return the CQT that covers the armed `late` faults, as an honest controller would state."""
    delays = [fault.ms for fault in armed(context.shared) if fault.kind == "late"]
    return min(max(delays, default=0), 0xFFFF)


def _find(
    context: CommandContext, nsid: int, among: Mapping[int, AllocatedNamespace]
) -> AllocatedNamespace | None:
    """Return a namespace, or None for a valid NSID that is not in use and reads as zeros."""
    if nsid == ALL_NAMESPACES:
        return context.shared.template
    context.check_nsid(nsid)
    return among.get(nsid)


def _nguid(context: CommandContext, ns: AllocatedNamespace) -> bytes:
    """Return the NGUID to show. Served throwaways differ by NQN, since Linux refuses duplicates."""
    nguid = ns.identify.nguid
    nqn = context.host.nqn
    if nqn is None or context.shared.store.path or not ns.nsid:
        return nguid
    return nguid[:8] + zlib.crc32(nqn.encode()).to_bytes(4) + nguid[12:]


def _namespace(context: CommandContext, command: Identify) -> bytes:
    shared = context.shared
    ns = _find(context, command.nsid, shared.allocated if command.cns else shared.active)
    if ns is None:
        return b""
    if ns.csi not in (Csi.NVM, Csi.ZONED):
        raise Refusal(Code.INVALID_COMMAND_SET)
    shown = ns.identify
    if context.host.nqn is not None:
        extended = bool(shown.lbafs[shown.format_index].ms)
        flbas = shown.flbas | extended << 4
        shown = shown.replace(flbas=flbas, mc=shown.mc and 1, nmic=1, nguid=_nguid(context, ns))
    if shared.reports_ana and ns.nsid:
        shown = shown.replace(anagrpid=ns.nsid)
        if ana_state(shared, ns.nsid, context.host.port) in _UNREACHABLE:
            shown = shown.replace(nuse=0, nvmcap=0)
    visible = visible_formats(context)
    if shown.format_count > visible:
        shown = shown.replace(
            nlbaf=min(shown.nlbaf, visible - 1), nulbaf=0, lbafs=shown.lbafs[:visible]
        )
    return bytes(shown)


def _command_set_namespace(context: CommandContext, command: Identify) -> bytes:
    ns = _find(context, command.nsid, context.shared.active)
    visible = visible_formats(context)
    if command.csi not in COMMAND_SET_NAMES:
        raise Refusal(Code.INVALID_FIELD)
    if ns is None:
        return b""
    if command.csi == Csi.NVM and ns.csi in (Csi.NVM, Csi.ZONED):
        nvm = ns.nvm
        return bytes(nvm.replace(elbafs=nvm.elbafs[:visible]))
    if command.csi != ns.csi:
        raise Refusal(Code.INVALID_FIELD)
    if ns.zoned is None:
        return b""
    return bytes(ns.zoned.replace(lbafe=ns.zoned.lbafe[:visible]))


def _command_set_controller(_: CommandContext, command: Identify) -> bytes:
    if command.csi not in COMMAND_SET_NAMES:
        raise Refusal(Code.INVALID_FIELD)
    return b""  # zeros set no limit beyond MDTS


def _independent_namespace(context: CommandContext, command: Identify) -> bytes:
    ns = _find(context, command.nsid, context.shared.active)
    if ns is None:
        return b""
    own = ns.identify
    nmic = own.nmic | (context.host.nqn is not None)
    return bytes(
        management.IndependentNamespace(
            nmic=nmic,
            rescap=own.rescap,
            nsattr=own.nsattr,
            endgid=own.endgid,
            nstat=1,
            anagrpid=ns.nsid if context.shared.reports_ana else 0,
        )
    )


def _identifiers(context: CommandContext, command: Identify) -> bytes:
    ns = context.active_namespace(command.nsid)
    nguid = _nguid(context, ns)
    # The version and variant bits of a UUID of our own design (RFC 9562, version 8).
    uuid = int.from_bytes(nguid) & ~(0xF << 76 | 3 << 62) | 8 << 76 | 2 << 62
    return encode_identifiers(
        {NIDT_NGUID: nguid, NIDT_UUID: uuid.to_bytes(16), NIDT_CSI: bytes([ns.csi])}
    )


def _namespace_list(context: CommandContext, command: Identify) -> bytes:
    if command.nsid >= ALL_NAMESPACES - 1:
        raise Refusal(Code.INVALID_NAMESPACE)
    among = context.shared.active
    if command.cns == Cns.ALLOCATED_NAMESPACES:
        among = context.shared.allocated
    nsids = [nsid for nsid in among if nsid > command.nsid]
    if command.cns == Cns.COMMAND_SET_ACTIVE_NAMESPACES:
        nsids = [nsid for nsid in nsids if among[nsid].csi == command.csi]
    return encode_nsid_list(nsids)


def _controller_list(context: CommandContext, command: Identify) -> bytes:
    if command.cns == Cns.NAMESPACE_CONTROLLERS:
        context.check_nsid(command.nsid)
        if command.nsid not in context.shared.active:
            return b""
    cntlids = sorted(n for n in context.shared.hosts if n >= command.cntid)
    return management.encode_controller_list(cntlids)


def _granularity(context: CommandContext, _: Identify) -> bytes:
    if not context.shared.controller.ctratt & NAMESPACE_GRANULARITY:
        raise Refusal(Code.INVALID_FIELD)
    common = context.shared.template.identify
    formats = common.lbafs[: min(common.nlbaf + 1, visible_formats(context))]
    sizes = [max(1 << min(format.ds, 32), _GRANULE) for format in formats]
    entries = tuple(management.Granularity(nszegran=size, ncapgran=size) for size in sizes)
    return bytes(management.GranularityList(per_format=True, nd=len(entries) - 1, entries=entries))


def _command_sets(_context: CommandContext, _command: Identify) -> bytes:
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
