"""NVMe/TCP from user space: no root and no kernel module."""

from __future__ import annotations

from nvmecopy.errors import InputError
from nvmecopy.protocol.fabrics.commands import Subtype
from nvmecopy.transport.base import Options, Transport
from nvmecopy.transport.tcp.address import parse_url
from nvmecopy.transport.tcp.controller import TcpTransport
from nvmecopy.transport.tcp.discovery import discover

_LISTED = 16


def open_tcp(device: str, options: Options) -> Transport:
    address = parse_url(device)
    if address.nqn:
        return TcpTransport(address, options)
    # Even a lone subsystem is not chosen for the user: tomorrow it may be another disk.
    found = discover(device, options)
    urls = [each.url for each in found.records if each.url and each.entry.subtype == Subtype.NVM]
    if not urls:
        raise InputError(
            f"{address} names no subsystem, and discovery lists none for the host {found.hostnqn}. "
            "Add /NQN to the URL, or check --hostnqn."
        )
    more = [f"... and more, which 'nvmecopy discover {address}' lists"] * (len(urls) > _LISTED)
    raise InputError(
        "\n  ".join([f"{address} names no subsystem. Use one of these:", *urls[:_LISTED], *more])
    )
