"""Judging blocks that are read back, to catch a controller that reports a false success.

A spot check costs a bounded number of Reads, so it proves nothing about the other blocks. No
message may call it a verification.
"""

from __future__ import annotations

from enum import StrEnum

from nvmecopy.host.blocks.difference import first_difference
from nvmecopy.host.device import Device
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks


class SpotOutcome(StrEnum):
    """How a spot check ended. The values are those of the JSON documents."""

    PASSED = "passed"
    FAILED = "failed"
    UNCHECKED = "unchecked"  # the blocks could not be read back


def wants_spot_check(device: Device, chosen: bool | None) -> bool:
    """Return the user's choice, or else whether the device could report a false success."""
    if chosen is not None:
        return chosen
    traits = device.transport.traits
    return traits.real or traits.lies


def false_success(nsid: int, lba: int, fault: str) -> str:
    return f"The controller reported success, but at LBA {lba} of namespace {nsid} {fault}."


def is_blank(data: bytes) -> bool:
    """Whether a block's data is what a deallocated one reads as."""
    return not data.strip(b"\0") or not data.strip(b"\xff")


def explain_difference(
    format: BlockFormat, expected: Blocks, found: Blocks, source: Blocks | None = None
) -> str | None:
    """Say what a controller did that stored the one block `found` in place of `expected`.

    The answer reads like "it kept the old reference tags (...)", or is None if the block is right.
    `source` is the block that a Copy read, if its format is the same.
    """
    difference = first_difference(format, expected, found)
    if difference is None:
        return None
    if difference.mismatch is None:
        return f"it stored other {difference.part} ({difference.describe()})"
    (stored,) = pi.unpack(format, found.metadata)
    field = difference.mismatch.field
    escaped = pi.escapes(format, stored)
    if escaped and is_blank(found.data):
        return None  # a controller may deallocate such a block, which then reads like this
    name = pi.FIELD_NAMES[field]
    if source and source.metadata and pi.unpack(format, source.metadata) == [stored]:
        action = f"it kept the old {name}s"
    elif field == "guard" or escaped or not any(stored):
        action = "it stored no valid PI"
    else:
        action = f"it stored a wrong {name}"
    return f"{action} (the {difference.mismatch.describe(format)})"
