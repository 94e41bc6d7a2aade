"""Zone Append and the zone management commands."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import islice

from nvmecopy.protocol.commands.io import ZoneAppend
from nvmecopy.protocol.commands.zones import (
    Zone,
    ZoneAction,
    ZoneManagementReceive,
    ZoneManagementSend,
    ZoneReportHeader,
    ZoneState,
)
from nvmecopy.protocol.copy_rules import bounds_violations
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks
from nvmecopy.protocol.status import Code
from nvmecopy.sim.commands import block_access
from nvmecopy.sim.commands.blocks import finish_write, protect
from nvmecopy.sim.commands.blocks import receive as receive_blocks
from nvmecopy.sim.commands.context import CommandContext
from nvmecopy.sim.refusal import Refusal, enforce
from nvmecopy.sim.state.zones import ACTIVE, OPEN, ZoneTable

# For each action: the states that Select All picks, and those that one named zone may be in.
_TRANSITIONS: dict[int, tuple[tuple[int, ...], tuple[int, ...]]] = {
    ZoneAction.CLOSE: (OPEN, ACTIVE),
    ZoneAction.FINISH: (ACTIVE, (ZoneState.EMPTY, *ACTIVE, ZoneState.FULL)),
    ZoneAction.OPEN: ((ZoneState.CLOSED,), (ZoneState.EMPTY, *ACTIVE)),
    ZoneAction.RESET: ((*ACTIVE, ZoneState.FULL), (ZoneState.EMPTY, *ACTIVE, ZoneState.FULL)),
    ZoneAction.OFFLINE: ((), ()),  # only from Read Only, which no zone here becomes
}
_FILTERS = (None, ZoneState.EMPTY, *ACTIVE, ZoneState.FULL, ZoneState.READ_ONLY, ZoneState.OFFLINE)


def append(context: CommandContext) -> None:
    command = ZoneAppend.from_bits(context.sqe)
    ns = context.io_namespace(command.nsid)
    zones = ZoneTable(context.shared, ns)
    format = ns.facts.format
    state, filled = zones.get(_index(zones, command.slba))
    if format.pi_type == (3 if command.piremap else 1):
        raise Refusal(Code.INVALID_PI)
    blocks = receive_blocks(context, command, format)
    if state == ZoneState.FULL:
        raise Refusal(Code.ZONE_FULL)
    zones.check_write(command.slba + filled, command.count)
    writer = block_access.Writer(
        context, ns, command.slba + filled, [command.count], fua=command.fua
    )
    blocks = protect(command, ns.facts, blocks)
    if format.pi_type and command.piremap:
        blocks = _remap(format, blocks, filled)
    finish_write(context, writer, blocks)
    context.result = command.slba + filled


def _remap(format: BlockFormat, blocks: Blocks, distance: int) -> Blocks:
    """Move the reference tags on. The host numbered the blocks from the start of the zone."""
    moved = [
        each._replace(ref_tag=each.ref_tag + distance & format.ref_mask)
        for each in pi.unpack(format, blocks.metadata)
    ]
    return blocks._replace(metadata=pi.pack(format, moved, blocks.metadata))


def send(context: CommandContext) -> None:
    command = ZoneManagementSend.from_bits(context.sqe)
    ns = context.io_namespace(command.nsid)
    zones = ZoneTable(context.shared, ns)
    if command.zsa not in _TRANSITIONS:
        raise Refusal(Code.INVALID_FIELD)
    selected, allowed = _TRANSITIONS[command.zsa]
    block_access.check_writable(context, ns, 0, 0)
    if command.select_all:
        indexes = [index for index, state in zones.used().items() if state in selected]
        if command.zsa == ZoneAction.OPEN:
            zones.check_explicit_opens(len(indexes))
    else:
        indexes = [_index(zones, command.slba)]
        if zones.get(indexes[0])[0] not in allowed:
            raise Refusal(Code.INVALID_ZONE_TRANSITION)
    if command.zsa == ZoneAction.RESET:
        for index in indexes:
            block_access.check_writable(context, ns, index * zones.size, zones.size)
    for index in indexes:
        context.shared.flush_blocks(ns.facts, index * zones.size, zones.size)
        _act(zones, index, command.zsa)


def _act(zones: ZoneTable, index: int, action: int) -> None:
    if action == ZoneAction.OPEN:
        zones.open(index, ZoneState.EXPLICITLY_OPEN)
    elif action == ZoneAction.CLOSE:
        zones.close(index)
    elif action == ZoneAction.FINISH:
        zones.put(index, ZoneState.FULL, zones.capacity)
    else:
        zones.reset(index)


def receive(context: CommandContext) -> None:
    command = ZoneManagementReceive.from_bits(context.sqe)
    zones = ZoneTable(context.shared, context.io_namespace(command.nsid))
    size = context.report_size(command.numd)
    if command.zra or command.zrasf >= len(_FILTERS):  # there are no descriptor extensions
        raise Refusal(Code.INVALID_FIELD)
    enforce(bounds_violations(zones.namespace, command.slba, 1))
    context.check_reservation(command.nsid, write=False)
    total, indexes = _matching(zones, command.slba // zones.size, _FILTERS[command.zrasf])
    entries = []
    for index in islice(indexes, max(size // Zone.SIZE - 1, 0)):
        (state, filled) = zones.get(index)
        start = index * zones.size
        entries.append(Zone(zs=state, zcap=zones.capacity, zslba=start, wp=start + filled))
    header = ZoneReportHeader(nr_zones=len(entries) if command.partial else total)
    context.give(b"".join(map(bytes, [header, *entries])), size)


def _matching(zones: ZoneTable, first: int, wanted: int | None) -> tuple[int, Iterable[int]]:
    """Return how many zones from `first` on are in this state, and an iterator over them."""
    rest = range(first, zones.count)
    if wanted is None:
        return len(rest), rest
    used = {index: state for index, state in zones.used().items() if index >= first}
    if wanted == ZoneState.EMPTY:
        return len(rest) - len(used), (index for index in rest if index not in used)
    found = [index for index, state in used.items() if state == wanted]
    return len(found), found


def _index(zones: ZoneTable, slba: int) -> int:
    enforce(bounds_violations(zones.namespace, slba, 1))
    if slba % zones.size:
        raise Refusal(Code.INVALID_FIELD)
    return slba // zones.size
