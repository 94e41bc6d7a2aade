"""NVMe/TCP from user space: no root and no kernel module."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

from nvmecopy.errors import InputError, NvmeCopyError
from nvmecopy.protocol.fabrics.commands import Subtype
from nvmecopy.transport.base import Options, Transport
from nvmecopy.transport.tcp.address import parse_url
from nvmecopy.transport.tcp.controller import TcpTransport
from nvmecopy.transport.tcp.discovery import SECRET_UNUSED, discover, other_portals
from nvmecopy.transport.tcp.key_sources import load_keys

_LISTED = 16
_PROBE_SECONDS = 3.0  # for each step on a path that the user did not name


class _TcpPath(TcpTransport):
    """A controller that can find the other portals of its subsystem, through discovery."""

    def other_paths(self) -> Iterator[Transport]:
        options = self._options._replace(timeout=self._options.timeout or _PROBE_SECONDS)
        for address in other_portals(self._address, options, self._keys):
            with suppress(NvmeCopyError):
                yield TcpTransport(address, options, self._keys)


def open_tcp(device: str, options: Options) -> Transport:
    """Connect to the subsystem that a URL names."""
    address = parse_url(device)
    if address.nqn:
        return _TcpPath(address, options, load_keys(options))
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
    raise InputError("\n  ".join(lines) + (f"\n{SECRET_UNUSED}" if found.secret_unused else ""))
