"""How NVMe/TCP derives the pre-shared key (PSK) of a TLS connection, and its identity.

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
from collections.abc import Collection
from typing import NamedTuple

from nvmecopy.protocol.fabrics.keys import HASHES, Key

_HASH_BY_SIZE = {32: 1, 48: 2}  # a key is as long as its hash, here by its number in HASHES
_LONGEST_CONTEXT = 255  # RFC 8446's label gives its length in one byte


class Psk(NamedTuple):
    """What a TLS handshake needs."""

    identity: str
    key: Key


def hash_of(key: Key) -> str:
    """Name the hash of a key's derivations and cipher suites."""
    return HASHES[_HASH_BY_SIZE[len(key.secret)]]


def derive(key: Key, hostnqn: str, subnqn: str, version: int, *, compat: bool) -> Psk | None:
    """Derive the identity and the PSK for one host and one subsystem.

    Returns None if the names are too long, as two legal NQNs can be for version 0.
    """
    name = hash_of(key)
    number = _HASH_BY_SIZE[len(key.secret)]
    identity = f"NVMe{version}R{number:02} {hostnqn} {subnqn}"
    longest = hostnqn if version else identity
    if len(longest.encode()) > _LONGEST_CONTEXT:
        return None
    retained = key.secret
    if key.hash:
        retained = _expand(name, retained, b"HostNQN", hostnqn, compat)
    context = identity
    if version:
        mac = hmac.digest(retained, f"{hostnqn} {subnqn} NVMe-over-Fabrics".encode(), name)
        digest = base64.b64encode(mac).decode()
        identity = f"{identity} {digest}"
        context = f"{number:02} {digest}"
    return Psk(identity, Key(_expand(name, retained, b"nvme-tls-psk", context, compat), 0))


def _expand(name: str, secret: bytes, label: bytes, context: str, compat: bool) -> bytes:
    """Derive a key by HKDF-Extract without salt, and then HKDF-Expand-Label for one block."""
    size = len(secret)
    label = b"tls13 " + label
    raw = context.encode()
    if compat:
        info = size.to_bytes(2, "little") + label + raw
    else:
        info = size.to_bytes(2, "big") + bytes([len(label)]) + label + bytes([len(raw)]) + raw
    extracted = hmac.digest(bytes(size), secret, name)
    return hmac.digest(extracted, info + b"\1", name)


def offers(key: Key, hostnqn: str, subnqn: str) -> list[Psk]:
    """List what a host can offer, the newest kind first. One handshake carries only one."""
    found = [Psk(key.identity, key)] if key.identity else []
    for version in (1, 0):
        for compat in (False, True):
            if psk := derive(key, hostnqn, subnqn, version, compat=compat):
                found.append(psk)
    return found


def parse_identity(identity: str, subnqns: Collection[str]) -> tuple[str, str, int] | None:
    """Return the host NQN, the subsystem NQN and the version, if it is one of `subnqns`."""
    names = "|".join(map(re.escape, subnqns))
    if found := re.fullmatch(rf"NVMe0R0[12] (.*) ({names})", identity):
        return found[1], found[2], 0
    if found := re.fullmatch(rf"NVMe1R0[12] (.*) ({names}) \S+", identity):
        return found[1], found[2], 1
    return None
