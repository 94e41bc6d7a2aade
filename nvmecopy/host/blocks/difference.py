"""Finding the first place where blocks differ from what they should be."""

from collections.abc import Iterator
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
    for block in range(len(expected.data) // format.data_size):
        want = expected.cut(format, block)
        have = found.cut(format, block)
        for at in _differing_bytes(want.data, have.data):
            return BlockDifference(block, "data", at, want.data[at], have.data[at])
        for at in _differing_bytes(want.metadata, have.metadata):
            difference = BlockDifference(
                block, "metadata", at, want.metadata[at], have.metadata[at]
            )
            in_pi = format.pi_offset <= at < format.pi_offset + format.pi_size
            if not in_pi:
                return difference
            if with_pi:
                mismatch = _pi_mismatch(format, block, want.metadata, have.metadata)
                return difference._replace(mismatch=mismatch)
    return None


def _differing_bytes(expected: bytes, found: bytes) -> Iterator[int]:
    if expected != found:
        yield from (at for at in range(len(expected)) if expected[at] != found[at])


def _pi_mismatch(format: BlockFormat, block: int, expected: bytes, found: bytes) -> pi.Mismatch:
    """Return the first PI field in which the metadata of one block differs."""
    expected_pi, found_pi = pi.unpack(format, expected + found)
    fields = zip(pi.Pi._fields, expected_pi, found_pi, strict=True)
    return next(pi.Mismatch(block, name, want, have) for name, want, have in fields if want != have)
