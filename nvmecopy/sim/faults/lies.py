"""Lies: lasting departures from the proposals, by which a profile imitates a real controller.

A fault strikes one command and is over. A lie is part of the controller, and most of them end in a
success status. docs/profiles.md describes each, and images hold their names.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from enum import StrEnum

from nvmecopy.protocol.commands.copy import CROSS_FORMATS, Copy, SourceRange
from nvmecopy.protocol.commands.io import BlockCommand
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.protection.pi import PRACT


class Lie(StrEnum):
    """One way in which a simulated controller can break the rules."""

    COPY_IGNORES_PRACT = "copy-ignores-pract"
    COPY_IGNORES_CHECKS = "copy-ignores-checks"
    COPY_IGNORES_FUA = "copy-ignores-fua"
    IO_IGNORES_PRACT = "io-ignores-pract"
    IO_IGNORES_CHECKS = "io-ignores-checks"
    STALE_SOURCE = "stale-source"
    DROPS_LAST_RANGE = "drops-last-range"
    IGNORES_COPY_LENGTHS = "ignores-copy-lengths"
    IGNORES_GUARD_FORMAT = "ignores-guard-format"
    IGNORES_LBAFEE = "ignores-lbafee"
    SHORT_DESCRIPTORS = "short-descriptors"
    OUT_OF_RANGE_IS_INTERNAL = "out-of-range-is-internal"
    NO_DNR = "no-dnr"
    COPY_IGNORES_RESERVATIONS = "copy-ignores-reservations"
    HIDDEN_PI = "hidden-pi"
    FIRST_RANGE_ONLY = "first-range-only"
    HIDES_FORMAT_2 = "hides-format-2"
    IGNORES_ATOMICITY = "ignores-atomicity"
    RARE_WRONG_BLOCK = "rare-wrong-block"
    RARE_STALE_SOURCE = "rare-stale-source"
    RARE_STRAY_WRITE = "rare-stray-write"
    RARE_TORN_WRITE = "rare-torn-write"


# Those that only many commands reveal (rare.py), and those that only a power loss does.
RARE_LIES = (Lie.RARE_WRONG_BLOCK, Lie.RARE_STALE_SOURCE, Lie.RARE_STRAY_WRITE, Lie.RARE_TORN_WRITE)
POWER_LOSS_LIES = (Lie.COPY_IGNORES_FUA, Lie.IGNORES_ATOMICITY)


# The rules of protocol/copy_rules.py that a lie leaves unenforced.
_WAIVERS = {
    "pract-mismatch": Lie.COPY_IGNORES_PRACT,
    "pract-needed": Lie.COPY_IGNORES_PRACT,
    "mssrl": Lie.IGNORES_COPY_LENGTHS,
    "mcl": Lie.IGNORES_COPY_LENGTHS,
    "format-guard": Lie.IGNORES_GUARD_FORMAT,
}
_BLOCK_COMMANDS = (Io.READ, Io.WRITE, Io.COMPARE, Io.VERIFY, Io.WRITE_ZEROES, Io.ZONE_APPEND)


def waives(lies: Collection[str], rule: str) -> bool:
    """Whether a controller with these lies lets a Copy break this rule."""
    return _WAIVERS.get(rule) in lies


def without_ignored_bits(lies: Collection[str], opcode: int, sqe: int) -> int:
    """Return an I/O command as the controller understands it: the bits it ignores are clear."""
    if opcode == Io.COPY:
        copy = Copy.from_bits(sqe)
        if Lie.COPY_IGNORES_PRACT in lies:
            copy = copy.replace(prinfor=copy.prinfor & ~PRACT, prinfow=copy.prinfow & ~PRACT)
        if Lie.COPY_IGNORES_CHECKS in lies:
            copy = copy.replace(
                prinfor=copy.prinfor & PRACT, prinfow=copy.prinfow & PRACT, stcr=False, stcw=False
            )
        return (copy.replace(fua=False) if Lie.COPY_IGNORES_FUA in lies else copy).bits
    if opcode not in _BLOCK_COMMANDS:
        return sqe
    command = BlockCommand.from_bits(sqe)
    if Lie.IO_IGNORES_PRACT in lies:
        command = command.replace(prinfo=command.prinfo & ~PRACT)
    if Lie.IO_IGNORES_CHECKS in lies:
        command = command.replace(prinfo=command.prinfo & PRACT, stc=False)
    return command.bits


def with_stale_sources(copy: Copy, ranges: Sequence[SourceRange]) -> Sequence[SourceRange]:
    """Return the ranges as QEMU reads them, which never switches back to the destination."""
    if copy.format not in CROSS_FORMATS:
        return ranges
    nsid = copy.nsid
    stale = []
    for source in ranges:
        if source.snsid != copy.nsid:
            nsid = source.snsid
        stale.append(source.replace(snsid=nsid))
    return stale
