"""Honouring other hosts' reservations, which a controller's Copy may ignore, as SPDK's does."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from nvmecopy.errors import DeviceError, TransportError
from nvmecopy.host.device import Device
from nvmecopy.host.inventory import linux_control
from nvmecopy.protocol.commands.admin import Feature, GetFeatures
from nvmecopy.protocol.commands.reservations import (
    TYPE_NAMES,
    Registrant,
    ReservationReport,
    ReservationStatus,
    ShortRegistrant,
    permits,
)
from nvmecopy.protocol.entries import Command
from nvmecopy.protocol.identify.controller import Oncs
from nvmecopy.protocol.status import Code, Status
from nvmecopy.transport.base import Response

_FIRST_READ = 4096  # holds 63 registrants, and fits every MDTS
# The other host has no record of the job, so nothing there would refuse to start it afresh.
RESERVATION_ADVICE = (
    "Run the job on the host that holds the reservation, or have that host release it. "
    "If the job has begun with a journal, take that along and resume it."
)


class Reserved(DeviceError):
    """Another host's reservation forbids a job. It has the status that a Write would get."""

    def __init__(self, message: str) -> None:
        super().__init__(message, Status(Code.RESERVATION_CONFLICT, dnr=True))
        self.hint = RESERVATION_ADVICE


class _Reservation(NamedTuple):
    """What a Reservation Report says."""

    rtype: int  # 0 if there is no reservation
    registrants: tuple[Registrant | ShortRegistrant, ...]
    extended: bool  # whether host identifiers have 128 bits


def check_reservations(
    device: Device, *, reads: Collection[int] = (), writes: Collection[int] = ()
) -> list[int]:
    """Raise Reserved if another host's reservation forbids this one to read or write.

    Returns the NSIDs for which the controller claims reservations and yet gives no report.
    """
    if not device.controller.oncs & Oncs.RESERVATIONS:
        return []
    unknown = []
    for nsid in sorted({*reads, *writes}):
        if not device.namespace(nsid).identify.rescap:
            continue
        reservation = _report(device, nsid)
        if reservation is None:
            unknown.append(nsid)
        elif reservation.rtype:
            _check(device, nsid, reservation, write=nsid in writes)
    return unknown


def _check(device: Device, nsid: int, reservation: _Reservation, *, write: bool) -> None:
    ours = _own_registrations(device, reservation)
    holder = any(each.holds for each in ours)
    if permits(reservation.rtype, write=write, holder=holder, registrant=bool(ours)):
        return
    kind = TYPE_NAMES.get(reservation.rtype, f"type {reservation.rtype}")
    holders = [each.hostid.hex() for each in reservation.registrants if each.holds]
    who = f"The host with the identifier {holders[0]}" if holders else "Another host"
    action = "write" if write else "read"
    raise Reserved(
        f"{who} has reserved namespace {nsid} ({kind}), which forbids this host to {action} it."
    )


def _own_registrations(
    device: Device, reservation: _Reservation
) -> list[Registrant | ShortRegistrant]:
    """Find this host among the registrants.

    A controller's number may have been another host's when that one registered. So it counts only
    for a host without an identifier, which is known by its controller alone.
    """
    hostid = _host_identifier(device, extended=reservation.extended)
    if any(hostid):
        return [each for each in reservation.registrants if each.hostid == hostid]
    return [each for each in reservation.registrants if each.cntlid == device.controller.cntlid]


def _host_identifier(device: Device, *, extended: bool) -> bytes:
    """Return this host's identifier, or nothing. Linux passes Get Features on only for root."""
    command = GetFeatures(fid=Feature.HOST_IDENTIFIER, cdw11=int(extended))
    response = _ask(device, command, 16 if extended else 8)
    if response and response.status.ok:
        return response.data
    control = linux_control(device)
    return control.host_identifier() if control and extended else b""


def _report(device: Device, nsid: int) -> _Reservation | None:
    """Fetch a namespace's reservation, or return None if the controller does not tell."""

    def fetch(size: int, extended: bool) -> Response | None:
        return _ask(device, ReservationReport(nsid=nsid, numd=size // 4 - 1, eds=extended), size)

    extended = True
    response = fetch(_FIRST_READ, extended)
    if response and response.status.code == Code.HOST_ID_INCONSISTENT:
        extended = False
        response = fetch(_FIRST_READ, extended)
    if not response or not response.status.ok:
        return None
    data = response.data
    head = ReservationStatus.decode(data[: ReservationStatus.SIZE])
    layout = Registrant if extended else ShortRegistrant
    size = (1 + head.regctl) * layout.SIZE  # in both forms the head is as long as an entry
    if head.rtype and size > _FIRST_READ:
        longer = fetch(min(size, device.max_transfer or size), extended)
        if longer and longer.status.ok:
            data = longer.data
    return _Reservation(head.rtype, layout.decode_all(data[layout.SIZE : size]), extended)


def _ask(device: Device, command: Command, size: int) -> Response | None:
    """Send a command, or return None if the kernel will not pass it on for this user."""
    try:
        return device.send(command, read=size)
    except TransportError as error:
        if error.sent:
            raise
        return None
