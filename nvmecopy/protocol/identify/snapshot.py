"""A drive's Identify structures, gathered so that a simulator can be made in its likeness."""

from collections.abc import Sequence
from typing import NamedTuple


class NamespaceSnapshot(NamedTuple):
    """The Identify structures of a namespace. One that the controller refused is empty."""

    nsid: int
    csi: int
    identify: bytes = b""
    nvm: bytes = b""
    zoned: bytes = b""
    zone_capacity: int = 0  # 0 is the zone size


class IdentifySnapshot(NamedTuple):
    """Identify Controller, and the structures of each namespace."""

    controller: bytes
    namespaces: Sequence[NamespaceSnapshot]
    assumed: Sequence[str] = ()  # sentences on what is not known, and stands at a default
