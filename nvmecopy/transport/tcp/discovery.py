"""What a discovery controller lists."""

from __future__ import annotations

from contextlib import closing
from typing import NamedTuple

from nvmecopy.errors import DeviceError, TransportError
from nvmecopy.protocol.commands.admin import GetLogPage
from nvmecopy.protocol.fabrics import commands
from nvmecopy.protocol.fabrics.commands import DiscoveryEntry, DiscoveryHeader, Subtype
from nvmecopy.transport.base import Options, Request, Transport
from nvmecopy.transport.tcp.address import Address, is_host, is_port, parse_url
from nvmecopy.transport.tcp.controller import TcpTransport
from nvmecopy.transport.tcp.link import Refused

_MAX_RECORDS = 16384
_PIECE = 4096  # fits every MDTS
_ATTEMPTS = 10
_ANY_ADDRESS = ("0.0.0.0", "::")


class DiscoveryRecord(NamedTuple):
    entry: DiscoveryEntry
    url: str | None  # None for other transports, and for addresses that make no sense


class Discovery(NamedTuple):
    url: str  # of the port that answered
    hostnqn: str  # a target lists only what this host may use
    genctr: int
    records: list[DiscoveryRecord]


def discover(url: str, options: Options) -> Discovery:
    """Without a port: the discovery port, and if nothing listens there, the I/O port."""
    address = parse_url(url)._replace(nqn=commands.DISCOVERY_NQN)
    if address.port is not None:
        return _ask(address, options)
    try:
        return _ask(address._replace(port=commands.DISCOVERY_PORT), options)
    except Refused:
        return _ask(address._replace(port=commands.IO_PORT), options)


def _ask(address: Address, options: Options) -> Discovery:
    portal = str(address._replace(nqn=""))
    with closing(TcpTransport(address, options, portal)) as transport:
        header, entries = _read_log(transport)
    records = [DiscoveryRecord(entry, _url(entry, address.host)) for entry in entries]
    return Discovery(portal, transport.identity.nqn, header.genctr, records)


def _read_log(transport: Transport) -> tuple[DiscoveryHeader, tuple[DiscoveryEntry, ...]]:
    """The log comes in pieces, so it counts only if its generation is the same afterwards."""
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
        before, header = header, DiscoveryHeader.decode(_read(transport, 0, size))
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
    host, port = entry.traddr.strip(), entry.trsvcid.strip()
    if entry.trtype != commands.TCP or not is_host(host) or not is_port(port):
        return None
    nqn = entry.subnqn.strip() if entry.subtype == Subtype.NVM else ""
    return str(Address(asked if host in _ANY_ADDRESS else host, int(port), nqn))
