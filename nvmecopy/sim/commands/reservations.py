"""Reservation Register, Acquire, Release and Report."""

from __future__ import annotations

from nvmecopy.protocol.commands import reservations as wire
from nvmecopy.protocol.status import Code
from nvmecopy.sim.commands.context import CommandContext, Refusal
from nvmecopy.sim.state.reservations import Reservation

_NO_CONTROLLER = 0xFFFF
_MAX_REGISTRANTS = 1024


def register(call: CommandContext) -> None:
    command = wire.ReservationRegister.from_bits(call.sqe)
    state, host = _load(call, command.nsid)
    given = wire.Keys.decode(call.take(wire.Keys.SIZE))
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
    state.with_keys(keys).save(call.drive, command.nsid)


def acquire(call: CommandContext) -> None:
    command = wire.ReservationAcquire.from_bits(call.sqe)
    state, host = _load(call, command.nsid)
    given = wire.Keys.decode(call.take(wire.Keys.SIZE))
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
    state.save(call.drive, command.nsid)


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


def release(call: CommandContext) -> None:
    command = wire.ReservationRelease.from_bits(call.sqe)
    state, host = _load(call, command.nsid)
    key = int.from_bytes(call.take(8), "little")
    if command.iekey or command.rrela > wire.CLEAR:
        raise Refusal(Code.INVALID_FIELD)
    if state.keys.get(host) != key:
        raise Refusal(Code.RESERVATION_CONFLICT)
    if command.rrela == wire.CLEAR:
        state.with_keys({}).save(call.drive, command.nsid)
    elif state.held_by(host):
        if command.rtype != state.rtype:
            raise Refusal(Code.INVALID_FIELD)
        state.released().save(call.drive, command.nsid)


def report(call: CommandContext) -> None:
    command = wire.ReservationReport.from_bits(call.sqe)
    state, _ = _load(call, command.nsid)
    size = call.report_size(command.numd)
    if not command.eds:  # host identifiers here have 128 bits
        raise Refusal(Code.HOST_ID_INCONSISTENT)
    cntlids = {host_id.hex(): cntlid for cntlid, host_id in call.drive.hosts.items()}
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
    call.give(b"".join(map(bytes, [head, *entries])), size)


def _load(call: CommandContext, nsid: int) -> tuple[Reservation, str]:
    call.active_volume(nsid)
    return Reservation.load(call.drive, nsid), call.host.host_id.hex()
