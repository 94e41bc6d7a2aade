"""TLS 1.3 with a pre-shared key (PSK), as NVMe/TCP uses it. No I/O: `ssl` does the handshake.

The configured key becomes a retained key for one host, and that becomes the PSK for one identity,
which names the host and the subsystem. Peers differ in two ways. An identity of version 1 ends
with a digest of the retained key, and one of version 0 does not. And both steps use HKDF with RFC
8446's label, but older libnvme, as in nvme-cli 2.13, built the label otherwise; newer libnvme calls
that derivation "compat".
"""

from __future__ import annotations

import base64
import hmac
import re
import ssl
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from nvmecopy.errors import InputError
from nvmecopy.protocol.fabrics.keys import Key

_SIZE = 32  # of SHA-256, the only hash that Python's ssl can pair with a PSK
_LONGEST_IDENTITY = 255


class Psk(NamedTuple):
    """What a TLS handshake needs."""

    identity: str
    key: Key


def check_usable(key: Key) -> None:
    """Refuse a TLS key that this Python cannot use."""
    if len(key.secret) != _SIZE or key.hash > 1:
        raise InputError(
            f"{key.place}: this is a SHA-384 key, and Python's ssl module takes pre-shared keys "
            "only with SHA-256. Give both ends a SHA-256 key, which starts NVMeTLSkey-1:01."
        )
    if not getattr(ssl, "HAS_PSK", False):
        raise InputError(
            f"{key.place}: TLS with a pre-shared key needs the ssl module of Python 3.13 or later. "
            "Install nvmecopy with such a Python."
        )


def derive(key: Key, hostnqn: str, subnqn: str, version: int, *, compat: bool) -> Psk:
    """Derive the identity and the PSK for one host and one subsystem."""
    retained = key.secret
    if key.hash:
        retained = _expand(retained, b"HostNQN", hostnqn, compat)
    context = identity = f"NVMe{version}R01 {hostnqn} {subnqn}"
    if version:
        mac = hmac.digest(retained, f"{hostnqn} {subnqn} NVMe-over-Fabrics".encode(), "sha256")
        digest = base64.b64encode(mac).decode()
        identity = f"{identity} {digest}"
        context = f"01 {digest}"
    if len(identity.encode()) > _LONGEST_IDENTITY:
        raise InputError(
            f"The two NQNs make a TLS identity of more than {_LONGEST_IDENTITY} bytes, which "
            "Python's ssl module cannot send. Use a shorter host NQN."
        )
    return Psk(identity, Key(_expand(retained, b"nvme-tls-psk", context, compat), 0))


def _expand(secret: bytes, label: bytes, context: str, compat: bool) -> bytes:
    """Derive a key by HKDF-Extract without salt, and then HKDF-Expand-Label for one block."""
    label = b"tls13 " + label
    raw = context.encode()
    if compat:
        info = _SIZE.to_bytes(2, "little") + label + raw
    else:
        info = _SIZE.to_bytes(2, "big") + bytes([len(label)]) + label + bytes([len(raw)]) + raw
    return hmac.digest(hmac.digest(bytes(_SIZE), secret, "sha256"), info + b"\1", "sha256")


def offers(key: Key, hostnqn: str, subnqn: str) -> list[Psk]:
    """List what a host can offer, the newest kind first. One handshake carries only one."""
    found = []
    for version in (1, 0):
        try:
            found += [derive(key, hostnqn, subnqn, version, compat=each) for each in (False, True)]
        except InputError:
            if not version:  # the shorter identity does not fit either
                raise
    return found


def parse_identity(identity: str, subnqns: Collection[str]) -> tuple[str, str, int] | None:
    """Return the host NQN, the subsystem NQN and the version, if it is one of `subnqns`."""
    names = "|".join(map(re.escape, subnqns))
    found = re.fullmatch(rf"NVMe0R01 (.*) ({names})", identity)
    found = found or re.fullmatch(rf"NVMe1R01 (.*) ({names}) \S+", identity)
    return (found[1], found[2], int(identity[4])) if found else None


def host_context(psk: Psk) -> ssl.SSLContext:
    """Make a host's context. It trusts no certificate, so only the PSK can end a handshake."""
    context: Any = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.set_psk_client_callback(lambda _: (psk.identity, psk.key.secret))
    return context  # type: ignore[no-any-return]


def target_context(find: Callable[[str], Psk | None]) -> ssl.SSLContext:
    """Make a target's context, which has no certificate. `find` is asked for each identity."""

    def secret(identity: str | None) -> bytes:
        psk = find(identity or "")
        return psk.key.secret if psk else b""

    context: Any = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.num_tickets = 0  # Linux's host takes a ticket for a fault
    context.set_psk_server_callback(secret)
    return context  # type: ignore[no-any-return]
