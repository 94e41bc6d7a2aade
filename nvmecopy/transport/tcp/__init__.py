"""NVMe/TCP from user space: no root and no kernel module."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

from nvmecopy.errors import InputError, NvmeCopyError
from nvmecopy.protocol.fabrics.commands import Subtype
from nvmecopy.transport.base import Options, Transport
from nvmecopy.transport.tcp.address import parse_url
from nvmecopy.transport.tcp.controller import TcpTransport
from nvmecopy.transport.tcp.credentials import connect
from nvmecopy.transport.tcp.discovery import discover, other_portals

_LISTED = 16
_PROBE_SECONDS = 3.0  # for each step on a path that the user did not name


class _TcpPath(TcpTransport):
    """A controller that can find the other portals of its subsystem, through discovery."""

    def other_paths(self) -> Iterator[Transport]:
        options = self._options._replace(timeout=self._options.timeout or _PROBE_SECONDS)
        for address in other_portals(self._address, options, self.keys):
            with suppress(NvmeCopyError):
                yield TcpTransport(address, options, self.keys)


def open_tcp(device: str, options: Options) -> Transport:
    """Connect to the subsystem that a URL names."""
    address = parse_url(device)
    if address.nqn:
        return connect(address, options, _TcpPath)
    # Even a lone subsystem is not chosen for the user: tomorrow it may be another disk.
    found = discover(device, options)
    urls = [each.url for each in found.records if each.url and each.entry.subtype == Subtype.NVM]
    if not urls:
        raise InputError(
            f"{address} names no subsystem, and discovery lists none for the host {found.hostnqn}. "
            "Add /NQN to the URL, or check --hostnqn."
        )
    lines = [f"{address} names no subsystem. Use one of these:", *urls[:_LISTED]]
    if len(urls) > _LISTED:
        lines.append(f"... and more, which 'nvmecopy discover {address}' lists")
    raise InputError("\n".join(["\n  ".join(lines), *found.notes, *found.warnings]))
