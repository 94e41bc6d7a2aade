"""Reservation Register, Acquire, Release and Report."""

from __future__ import annotations

from nvmecopy.protocol.commands import reservations as wire
from nvmecopy.protocol.status import Code
from nvmecopy.sim.commands.context import CommandContext
from nvmecopy.sim.refusal import Refusal
from nvmecopy.sim.state.reservations import Reservation

_NO_CONTROLLER = 0xFFFF
_MAX_REGISTRANTS = 1024


def register(context: CommandContext) -> None:
    command = wire.ReservationRegister.from_bits(context.sqe)
    state, host = _load(context, command.nsid)
    given = wire.ReservationKeys.decode(context.take(wire.ReservationKeys.SIZE))
    if command.rrega > wire.REPLACE or command.cptpl == 1:
        raise Refusal(Code.INVALID_FIELD)
    keys = state.keys | {host: given.other}
    if command.rrega == wire.REGISTER:
        if state.keys.get(host, given.other) != given.other:
            raise Refusal(Code.RESERVATION_CONFLICT)
        if len(keys) > _MAX_REGISTRANTS:
            raise Refusal(Code.INSUFFICIENT_RESOURCES)
    elif host not in state.keys or not (command.iekey or state.keys[host] == given.crkey):
        raise Refusal(Code.RESERVATION_CONFLICT)
    if command.rrega == wire.UNREGISTER:
        del keys[host]
    if command.cptpl != wire.PTPL_UNCHANGED:
        state = state._replace(persists=command.cptpl == wire.PTPL_ON)
    state.with_keys(keys).save(context.shared, command.nsid)


def acquire(context: CommandContext) -> None:
    command = wire.ReservationAcquire.from_bits(context.sqe)
    state, host = _load(context, command.nsid)
    given = wire.ReservationKeys.decode(context.take(wire.ReservationKeys.SIZE))
    if command.iekey or command.racqa > wire.PREEMPT_AND_ABORT:
        raise Refusal(Code.INVALID_FIELD)
    if command.rtype not in wire.TYPE_NAMES:
        raise Refusal(Code.INVALID_FIELD)
    if state.keys.get(host) != given.crkey:
        raise Refusal(Code.RESERVATION_CONFLICT)
    if command.racqa != wire.ACQUIRE:
        # Commands run one at a time, so none is left to abort.
        state = _preempt(state, host, given.other, command.rtype)
    elif not state.rtype:
        state = state._replace(rtype=command.rtype, holder=host)
    elif not state.held_by(host) or state.rtype != command.rtype:
        raise Refusal(Code.RESERVATION_CONFLICT)
    state.save(context.shared, command.nsid)


def _preempt(state: Reservation, host: str, key: int, rtype: int) -> Reservation:
    shared = state.rtype in wire.ALL_REGISTRANTS
    others = {other: theirs for other, theirs in state.keys.items() if theirs != key}
    if shared and key == 0:
        others = {}
    elif shared or not state.rtype or state.keys[state.holder] != key:
        # Only registrations go; the reservation stays as it is.
        if state.rtype and key == 0:
            raise Refusal(Code.INVALID_FIELD)
        if state.rtype and others == state.keys:
            raise Refusal(Code.RESERVATION_CONFLICT)
        return state.with_keys(others)
    taken = state._replace(rtype=rtype, holder=host)
    return taken.with_keys(others | {host: state.keys[host]})


def release(context: CommandContext) -> None:
    command = wire.ReservationRelease.from_bits(context.sqe)
    state, host = _load(context, command.nsid)
    key = int.from_bytes(context.take(8), "little")
    if command.iekey or command.rrela > wire.CLEAR:
        raise Refusal(Code.INVALID_FIELD)
    if state.keys.get(host) != key:
        raise Refusal(Code.RESERVATION_CONFLICT)
    if command.rrela == wire.CLEAR:
        state.with_keys({}).save(context.shared, command.nsid)
    elif state.held_by(host):
        if command.rtype != state.rtype:
            raise Refusal(Code.INVALID_FIELD)
        state.released().save(context.shared, command.nsid)


def report(context: CommandContext) -> None:
    command = wire.ReservationReport.from_bits(context.sqe)
    state, _ = _load(context, command.nsid)
    size = context.report_size(command.numd)
    if not command.eds:  # host identifiers here have 128 bits
        raise Refusal(Code.HOST_ID_INCONSISTENT)
    cntlids = {host_id.hex(): cntlid for cntlid, host_id in context.shared.hosts.items()}
    head = wire.ReservationStatus(
        gen=state.generation, rtype=state.rtype, regctl=len(state.keys), ptpls=state.persists
    )
    entries = [
        wire.Registrant(
            cntlid=cntlids.get(host, _NO_CONTROLLER),
            holds=state.held_by(host),
            rkey=key,
            hostid=bytes.fromhex(host),
        )
        for host, key in state.keys.items()
    ]
    context.give(b"".join(map(bytes, [head, *entries])), size)


def _load(context: CommandContext, nsid: int) -> tuple[Reservation, str]:
    context.active_namespace(nsid)
    return Reservation.load(context.shared, nsid), context.host.host_id.hex()
