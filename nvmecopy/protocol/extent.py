"""A run of consecutive logical blocks."""

from __future__ import annotations

from dataclasses import dataclass

from nvmecopy.text.wording import describe_extent


@dataclass(frozen=True, slots=True)
class Extent:
    """`count` logical blocks, from the LBA `slba` on."""

    slba: int
    count: int

    @property
    def end(self) -> int:
        """The first LBA after the extent."""
        return self.slba + self.count

    def overlaps(self, other: Extent) -> bool:
        return max(self.slba, other.slba) < min(self.end, other.end)

    def contains(self, other: Extent) -> bool:
        return self.slba <= other.slba and other.end <= self.end

    def __str__(self) -> str:
        return describe_extent(self.slba, self.count)


def uncovered(extent: Extent, shifted: Extent) -> Extent:
    """Return the part of `extent` that lies outside `shifted`, which is as long as it."""
    count = min(abs(shifted.slba - extent.slba), extent.count)
    if extent.slba < shifted.slba:
        return Extent(extent.slba, count)
    return Extent(extent.end - count, count)
