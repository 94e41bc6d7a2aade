"""Finding the first place where blocks differ from what they should be."""

from typing import NamedTuple

from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks


class BlockDifference(NamedTuple):
    """The first byte that differs. Within a block, the data comes before the metadata."""

    block: int  # counted from the first that was compared
    part: str  # "data" or "metadata"
    offset: int  # within that part of the block
    expected: int
    found: int
    mismatch: pi.Mismatch | None = None  # the PI field that holds the byte, if one does

    def describe(self) -> str:
        if self.mismatch:
            _, field, expected, found = self.mismatch
            return f"its {pi.FIELD_NAMES[field]} is {found:#x}, not {expected:#x}"
        return f"{self.part} byte {self.offset} is {self.found:#04x}, not {self.expected:#04x}"


def first_difference(
    format: BlockFormat, expected: Blocks, found: Blocks, *, with_pi: bool = True
) -> BlockDifference | None:
    """Compare two runs of blocks. Metadata counts only if `expected` has some."""
    if not expected.metadata:
        found = Blocks(found.data)
    if expected == found:
        return None
    pi_bytes = range(format.pi_offset, format.pi_offset + format.pi_size)
    for block in range(len(expected.data) // format.data_size):
        want = expected.cut(format, block)
        have = found.cut(format, block)
        for part, ours, theirs in zip(Blocks._fields, want, have, strict=True):
            for at in range(len(ours)) if ours != theirs else ():
                in_pi = part == "metadata" and at in pi_bytes
                if ours[at] != theirs[at] and (with_pi or not in_pi):
                    mismatch = _pi_mismatch(format, block, ours, theirs) if in_pi else None
                    return BlockDifference(block, part, at, ours[at], theirs[at], mismatch)
    return None


def _pi_mismatch(format: BlockFormat, block: int, expected: bytes, found: bytes) -> pi.Mismatch:
    fields = zip(pi.Pi._fields, *pi.unpack(format, expected + found), strict=True)
    return next(pi.Mismatch(block, name, want, have) for name, want, have in fields if want != have)
