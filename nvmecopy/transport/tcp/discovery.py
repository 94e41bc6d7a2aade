"""What a discovery controller lists."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing, suppress
from itertools import islice
from typing import NamedTuple

from nvmecopy.errors import DeviceError, NvmeCopyError, TransportError
from nvmecopy.protocol.commands.admin import GetLogPage
from nvmecopy.protocol.fabrics import commands
from nvmecopy.protocol.fabrics.commands import DiscoveryEntry, DiscoveryHeader, Subtype
from nvmecopy.protocol.fabrics.keys import Keys
from nvmecopy.transport.base import Options, Request, Transport
from nvmecopy.transport.tcp.address import Address, is_host, is_port, parse_url
from nvmecopy.transport.tcp.controller import TcpTransport
from nvmecopy.transport.tcp.credentials import connect
from nvmecopy.transport.tcp.link import Refused

_SECRET_UNUSED = "The discovery service does not authenticate, so the secret was not used."
_MAX_RECORDS = 16384
_PIECE = 4096  # fits every MDTS
_ATTEMPTS = 10
_MAX_PORTALS = 16
_ANY_ADDRESS = ("0.0.0.0", "::")


class DiscoveryRecord(NamedTuple):
    """An entry of the discovery log, with the URL that leads there."""

    entry: DiscoveryEntry
    url: str | None  # None for other transports, and for addresses that make no sense


class Discovery(NamedTuple):
    """The answer of one discovery service."""

    url: str  # of the port that answered
    hostnqn: str  # a target lists only what this host may use
    genctr: int
    records: list[DiscoveryRecord]
    notes: Sequence[str]  # for the user, on how the connection was made
    warnings: Sequence[str]


def discover(url: str, options: Options) -> Discovery:
    """Read a target's discovery log. Without a port, try the discovery port, then the I/O port."""
    address = parse_url(url)

    def ask(port: int) -> Discovery:
        portal = Address(address.host, port)
        service = portal._replace(nqn=commands.DISCOVERY_NQN)
        return _ask(connect(service, options, TcpTransport, str(portal)), address.host)

    if address.port is not None:
        return ask(address.port)
    try:
        return ask(commands.DISCOVERY_PORT)
    except Refused:
        return ask(commands.IO_PORT)


def other_portals(address: Address, options: Options, keys: Keys) -> list[Address]:
    """Find where else discovery lists a subsystem. A service that cannot be read is passed over.

    Linux lists only the port that was asked, so referrals are followed.
    """
    services = [address._replace(nqn=""), Address(address.host, commands.DISCOVERY_PORT)]
    found = [address]  # so that it is not listed again
    for service in islice(services, _MAX_PORTALS):  # the list grows meanwhile
        with suppress(NvmeCopyError):
            # Each portal has to prove itself later, so the list need not.
            transport = TcpTransport(
                service._replace(nqn=commands.DISCOVERY_NQN),
                options,
                keys._replace(controller=None),
            )
            for record in _ask(transport, service.host).records:
                listed = parse_url(record.url) if record.url else address
                if not listed.nqn and listed not in services:
                    services.append(listed)
                elif listed.nqn == address.nqn and listed not in found:
                    found.append(listed)
    return found[1 : 1 + _MAX_PORTALS]


def _ask(transport: TcpTransport, host: str) -> Discovery:
    """Read the log of the discovery controller at `host`, and close the connection."""
    with closing(transport):
        header, entries = _read_log(transport)
    records = [DiscoveryRecord(entry, _url(entry, host)) for entry in entries]
    warnings = list(transport.traits.warnings)
    secret = transport.keys.host
    if secret and not secret.optional and not transport.authenticated:
        warnings.append(_SECRET_UNUSED)
    hostnqn = transport.identity.nqn
    notes = transport.traits.notes
    return Discovery(transport.name, hostnqn, header.genctr, records, notes, warnings)


def _read_log(transport: Transport) -> tuple[DiscoveryHeader, tuple[DiscoveryEntry, ...]]:
    """Read the log in pieces, until its generation is the same before and after."""
    size = DiscoveryHeader.SIZE
    header = DiscoveryHeader.decode(_read(transport, 0, size))
    for _ in range(_ATTEMPTS):
        if header.recfmt or header.numrec > _MAX_RECORDS:
            raise TransportError(
                f"{transport.name}: the discovery log claims {header.numrec} records of format "
                f"{header.recfmt}; nvmecopy reads up to {_MAX_RECORDS} of format 0. Check the "
                "target.",
                sent=False,
            )
        end = size + header.numrec * DiscoveryEntry.SIZE
        pieces = [_read(transport, at, min(_PIECE, end - at)) for at in range(size, end, _PIECE)]
        before = header
        header = DiscoveryHeader.decode(_read(transport, 0, size))
        if header == before:
            return header, DiscoveryEntry.decode_all(b"".join(pieces))
    raise TransportError(
        f"{transport.name}: the discovery log keeps changing. Try again later.", sent=False
    )


def _read(transport: Transport, offset: int, length: int) -> bytes:
    command = GetLogPage(lid=commands.DISCOVERY_LOG, lpo=offset, numd=length // 4 - 1)
    response = transport.execute(Request(bytes(command), admin=True, read_length=length))
    if not response.status.ok:
        message = f"{transport.name}: reading the discovery log failed with {response.status}."
        raise DeviceError(message, response.status, response.dw0)
    if len(response.data) != length:
        message = f"{transport.name}: the discovery log came short. Check the target."
        raise TransportError(message, sent=False)
    return response.data


def _url(entry: DiscoveryEntry, asked: str) -> str | None:
    host = entry.traddr.strip()
    port = entry.trsvcid.strip()
    if entry.trtype != commands.TCP or not is_host(host) or not is_port(port):
        return None
    nqn = entry.subnqn.strip() if entry.subtype == Subtype.NVM else ""
    return str(Address(asked if host in _ANY_ADDRESS else host, int(port), nqn))
