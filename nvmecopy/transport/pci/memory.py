"""Memory that the controller can reach, and the PRP entries that describe it. No I/O."""

from __future__ import annotations

import struct
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

# The PRP list of this much fits in one page of any size, so no list is chained to another.
MAX_TRANSFER = 2 << 20
_ZEROS = memoryview(bytes(MAX_TRANSFER))


class DmaRegion(NamedTuple):
    """Zeroed memory that is contiguous as the controller sees it, and its address there."""

    memory: memoryview
    address: int


class DmaBuffer:
    """A reusable buffer for one transfer at a time.

    Its pages never move, so its PRP list is written once, in the page behind them. A shorter
    transfer uses the start of that list.
    """

    def __init__(self, allocate: Callable[[int], DmaRegion], size: int, page_size: int) -> None:
        pages = size // page_size
        self.memory, self.address = allocate(size + page_size if pages > 2 else size)
        self.size = size
        self._page_size = page_size
        self._used = 0
        if pages > 2:
            entries = range(self.address + page_size, self.address + size, page_size)
            struct.pack_into(f"<{pages - 1}Q", self.memory, size, *entries)

    def load(self, data: bytes, length: int) -> None:
        """Fill the buffer for a transfer of `length` bytes, with zeros behind `data`.

        An earlier transfer must not show through, or a Read that moved nothing could pass a check.
        """
        size = len(data)
        self.memory[:size] = data
        if self._used > size:
            self.memory[size : self._used] = _ZEROS[: self._used - size]
        self._used = length

    def second_prp(self, length: int) -> int:
        """Return PRP Entry 2 for a transfer: nothing, the second page, or the list."""
        if length <= self._page_size:
            return 0
        if length <= 2 * self._page_size:
            return self.address + self._page_size
        return self.address + self.size


class DmaPool:
    """Buffers in sizes that double. Each is made when first needed, and kept until the end."""

    def __init__(self, allocate: Callable[[int], DmaRegion], page_size: int) -> None:
        self.allocate = allocate
        self._page_size = page_size
        self._idle: defaultdict[int, list[DmaBuffer]] = defaultdict(list)

    def take(self, data: bytes, length: int) -> DmaBuffer:
        """Return a buffer that holds `data` and has room for `length` bytes."""
        size = max(1 << (length - 1).bit_length(), self._page_size)
        idle = self._idle[size]
        if not idle:
            idle.append(DmaBuffer(self.allocate, size, self._page_size))
        buffer = idle.pop()
        buffer.load(data, length)
        return buffer

    def give_back(self, buffer: DmaBuffer) -> None:
        """Allow a buffer's reuse. Its command must have completed."""
        self._idle[buffer.size].append(buffer)
