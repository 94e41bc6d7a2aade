"""Reading a few blocks back, to catch a controller that reports success and does something else.

A spot check costs a bounded number of Reads, so it proves nothing about the other blocks. No
message may call it a verification.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from enum import Enum
from typing import NamedTuple

from nvmecopy.errors import DeviceError
from nvmecopy.host.blocks import io
from nvmecopy.host.blocks.difference import first_difference
from nvmecopy.host.device import Device
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks


class SpotOutcome(Enum):
    """How a spot check ended. The values are those of the JSON documents."""

    PASSED = "passed"
    FAILED = "failed"
    UNCHECKED = "unchecked"  # the blocks could not be read back


class SpotCheck(NamedTuple):
    """The result of a spot check. Unless it passed, `reason` is a sentence that says why not."""

    outcome: SpotOutcome
    reason: str = ""


def edges(slba: int, count: int) -> list[int]:
    """Return the LBAs of the first and the last block of an extent."""
    return sorted({slba, slba + count - 1})


def read_back(
    device: Device,
    namespace: Namespace,
    lbas: Iterable[int],
    judge: Callable[[int, Blocks], str | None],
) -> SpotCheck:
    """Read each block as it is stored, and ask `judge` what the controller did wrong, if anything.

    `judge` gets the LBA and the block, and answers as `explain_difference` does. A lost connection
    raises TransportError.
    """
    if not io.carries_metadata(device, namespace):
        reason = f"{device.name} cannot carry the metadata of namespace {namespace.nsid}."
        return SpotCheck(SpotOutcome.UNCHECKED, reason)
    result = SpotCheck(SpotOutcome.PASSED)
    for lba in lbas:
        try:
            found = io.read_blocks(device, namespace, lba, 1)
        except DeviceError as error:
            result = SpotCheck(SpotOutcome.UNCHECKED, str(error))
            continue
        if fault := judge(lba, found):
            return SpotCheck(SpotOutcome.FAILED, false_success(namespace.nsid, lba, fault))
    return result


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
    (stored,), field = pi.unpack(format, found.metadata), difference.mismatch.field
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
