"""Which namespace formats can copy to which (TP4130a, 3.2.2.STBD4.1)."""

from __future__ import annotations

from enum import Enum

from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.protocol.protection.pi import PRACT


class Handling(Enum):
    """What a Copy does with protection information."""

    NONE = "none"
    PASS = "pass"
    REPLACE = "replace"
    INSERT = "insert"
    STRIP = "strip"

    @property
    def generates(self) -> bool:
        return self in (Handling.REPLACE, Handling.INSERT)


def handling(source: BlockFormat, destination: BlockFormat, prinfow: int) -> Handling:
    """Return the handling between two formats, given that the command is legal."""
    if source.pi_type and destination.pi_type:
        return Handling.REPLACE if prinfow & PRACT else Handling.PASS
    if destination.pi_type:
        return Handling.INSERT
    return Handling.STRIP if source.pi_type else Handling.NONE


def incompatibility(source: BlockFormat, destination: BlockFormat) -> str | None:
    """Say why the formats neither match nor correspond, if so."""
    if source.data_size != destination.data_size:
        return f"their blocks hold {source.data_size} and {destination.data_size} bytes"
    if bool(source.pi_type) != bool(destination.pi_type):
        protected, plain = (source, destination) if source.pi_type else (destination, source)
        if protected.pi_only and not plain.metadata_size:
            return None
        return "PI is inserted or stripped only where it is all the metadata that there is"
    pairs = zip(_settings(source), _settings(destination), strict=True)
    for (name, ours), (_, theirs) in pairs:
        if ours != theirs:
            return f"their {name} differ ({ours} and {theirs})"
    return None


def _settings(format: BlockFormat) -> list[tuple[str, object]]:
    """List what must be the same in matching formats. How metadata travels is not among it."""
    settings: list[tuple[str, object]] = [("metadata sizes", format.metadata_size)]
    if format.pi_type:
        settings += [
            ("protection types", format.pi_type),
            ("PI positions", "first" if format.pi_first else "last"),
            ("guards", f"{format.guard}b{', qualified' if format.qualified else ''}"),
            ("storage tag sizes", format.sts),
            ("storage tag masks", hex(format.storage_mask)),
            ("PI format attributes", format.pifa),
        ]
    return settings
