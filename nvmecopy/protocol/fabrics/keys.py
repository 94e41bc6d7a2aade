"""DH-HMAC-CHAP secrets and TLS keys, in the text formats that nvme-cli makes.

Both are a prefix, a hash's number, and the secret with its CRC-32 in base64. No message or repr
here shows any part of a secret.
"""

from __future__ import annotations

import binascii
import re
from dataclasses import dataclass, field
from typing import NamedTuple

from nvmecopy.errors import InputError

HASHES = {1: "sha256", 2: "sha384", 3: "sha512"}  # by the number that keys and messages use
_CRC_SIZE = 4
# How a line starts that was exported from the kernel's keyring: with a PSK's identity.
_EXPORTED = re.compile(r"(?i)NVMe\d[RG]\d\d.*NVMeTLSkey")


class KeyFormat(NamedTuple):
    """One kind of key, as text."""

    title: str
    prefix: str
    maker: str  # the command that makes one
    sizes: tuple[int, ...]  # of a secret in bytes, by its hash's number from 1


DHCHAP_FORMAT = KeyFormat("a DH-HMAC-CHAP secret", "DHHC-1", "nvme gen-dhchap-key", (32, 48, 64))
TLS_FORMAT = KeyFormat("a TLS key", "NVMeTLSkey-1", "nvme gen-tls-key", (32, 48))


@dataclass(frozen=True)
class Key:
    """A secret, and the hash that binds it to an NQN before use. Hash 0 leaves it as it is."""

    secret: bytes = field(repr=False)
    hash: int
    place: str = ""  # the flag or variable that gave it, for messages
    path: str = ""  # the file that held it, if any
    identity: str = ""  # for TLS: the identity whose PSK the secret may be already
    optional: bool = False  # the user did not give it, so a target may leave it unused


class Keys(NamedTuple):
    """The keys of one end of a connection. Each is optional."""

    host: Key | None = None  # DH-HMAC-CHAP: the host proves that it has this one
    controller: Key | None = None  # and the controller this one
    tls: Key | None = None


def parse_key(text: str, kind: KeyFormat, place: str, path: str = "") -> Key:
    """Read a key. Raises InputError, which says whether it is of the wrong kind or damaged."""
    where = f"{place} ({path})" if path else place
    unwrapped = "".join(text.split())  # mail and terminals break long lines
    unescaped = unwrapped.replace("\\/", "/")  # as JSON may write a slash
    bare = unescaped.removesuffix(",").strip("'\"")
    prefix, *parts = bare.removesuffix(":").split(":")
    if prefix.lower() != kind.prefix.lower():
        raise InputError(f"{where}: {_wrong_kind(bare, kind, in_file=bool(path))}")

    def damaged(cause: str) -> InputError:
        return InputError(f"{where}: the key is damaged: {cause}. Copy it again, whole.")

    if len(parts) != 2:
        raise damaged("it is not one key of three parts between colons")
    numbers = [f"{number:02}" for number in range(len(kind.sizes) + 1)]
    if parts[0] not in numbers:
        raise damaged(f"its second part, the hash, is not from 00 to {numbers[-1]}")
    try:
        raw = binascii.a2b_base64(parts[1], strict_mode=True)
    except ValueError:
        raise damaged("its third part is not base64") from None
    secret = raw[:-_CRC_SIZE]
    crc = raw[-_CRC_SIZE:]
    if len(secret) not in kind.sizes:
        raise damaged(f"a secret does not have {len(secret)} bytes")
    if binascii.crc32(secret) != int.from_bytes(crc, "little"):
        raise damaged("its checksum does not match")
    number = int(parts[0])
    if kind is TLS_FORMAT and number and len(secret) != kind.sizes[number - 1]:
        raise damaged(f"its hash, {parts[0]}, does not go with a secret of {len(secret)} bytes")
    return Key(secret, number, place, path)


def _wrong_kind(text: str, kind: KeyFormat, *, in_file: bool) -> str:
    """Say what a text is that does not start as a key of `kind` does, and what to give instead."""
    if _EXPORTED.match(text):
        return (
            "this is an identity and its derived PSK, as exported from the kernel's keyring. The "
            "key in it is not the configured key, so cutting it out will not help. Give the "
            f"configured key, as '{kind.maker}' printed it."
        )
    for other in (DHCHAP_FORMAT, TLS_FORMAT):
        if text.partition(":")[0].lower() == other.prefix.lower():
            return f"this is {other.title}. Give {kind.title} here."
    advice = f"'{kind.maker}' makes one."
    if not in_file:
        advice += " To read one from a file, write @FILE."
    return f"this is not {kind.title}, which starts with {kind.prefix}. {advice}"
