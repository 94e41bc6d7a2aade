"""What every scratch block should hold, in 12 bytes a block.

A block's `data` is one of the values below, or else names the Write that made it: the command's
number and the position that it wrote. Its `tags` name the position at which its PI was made, and
the low bits of the number of the command that made it. A Copy carries the first along, and the
second too where it passes PI through. Journals hold both numbers, so their meaning must not change.
"""

from __future__ import annotations

from array import array
from typing import NamedTuple

from nvmecopy.errors import InputError
from nvmecopy.soak.operation import Operation, OperationKind
from nvmecopy.soak.space import POSITION_BITS

UNKNOWN = 0  # not filled yet, or above a zone's write pointer
ZEROS = 1
ONES = 2
POSITION_MASK = (1 << POSITION_BITS) - 1
# Deallocate is only advice. Until a Read shows what it did, a block may be blank or as it was.
OR_BLANK = 1 << 63
LAST_COMMAND = (OR_BLANK >> POSITION_BITS) - 1
_VARIANTS = 16


class Values(NamedTuple):
    """The two numbers of each block of a run."""

    data: array[int]
    tags: array[int]

    def cut(self, first: int, stop: int) -> Values:
        return Values(self.data[first:stop], self.tags[first:stop])


def tag_variant(number: int) -> int:
    """Return what sets the tags of this command apart from those of the commands around it."""
    return number % _VARIANTS


class Model:
    """The values of all positions of a `Space`."""

    def __init__(self, size: int) -> None:
        try:
            self.values = Values(array("Q", [UNKNOWN]) * size, array("I", [0]) * size)
        except MemoryError:
            raise InputError(
                "There is not enough memory to follow the areas. Give smaller ones to --scratch."
            ) from None

    def __getitem__(self, blocks: range) -> Values:
        return self.values.cut(blocks.start, blocks.stop)

    def __setitem__(self, blocks: range, values: Values) -> None:
        self.values.data[blocks.start : blocks.stop] = values.data
        self.values.tags[blocks.start : blocks.stop] = values.tags

    def apply(self, operation: Operation) -> None:
        self[operation.blocks] = self.result(operation)

    def result(self, operation: Operation) -> Values:
        """Return what a command would leave in the blocks that it changes."""
        blocks = operation.blocks
        kind = operation.kind
        if kind is OperationKind.DEALLOCATE:
            data, tags = self[blocks]
            return Values(array("Q", [value | OR_BLANK for value in data]), tags)
        tags = _counting("I", tag_variant(operation.number), blocks)
        if kind is OperationKind.WRITE:
            return Values(_counting("Q", operation.number, blocks), tags)
        if kind is not OperationKind.COPY:
            value = ZEROS if kind is OperationKind.WRITE_ZEROES else UNKNOWN
            return Values(array("Q", [value]) * len(blocks), tags)
        copied = Values(array("Q"), array("I"))
        for source in operation.sources:
            part = self[source]
            copied.data.extend(part.data)
            copied.tags.extend(part.tags)
        return copied if operation.keeps_pi else Values(copied.data, tags)


def _counting(typecode: str, high: int, blocks: range) -> array[int]:
    """Return each position with `high` in the bits above it."""
    base = high << POSITION_BITS
    return array(typecode, range(base + blocks.start, base + blocks.stop))
