"""What a survey finds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from nvmecopy.protocol.extent import Extent

MAX_PARTITIONS = 255  # as in Linux


class RegionKind(StrEnum):
    """What a region of a namespace is. The values are those of the JSON documents."""

    GPT = "gpt"  # with its protective MBR
    BACKUP_GPT = "backup-gpt"
    MBR = "mbr"
    EBR = "ebr"  # an extended boot record, which describes one logical partition
    PARTITION = "partition"  # a logical one too
    EXTENDED = "extended"  # the partition that holds the logical ones
    NAMESPACE = "namespace"  # a file system or a volume without a partition around it


_TABLES = (RegionKind.GPT, RegionKind.BACKUP_GPT, RegionKind.MBR, RegionKind.EBR)


class Signature(NamedTuple):
    """The mark of a file system or a volume."""

    type: str  # blkid's name for it
    offset: int  # of the structure that gave it away, in bytes from the volume's start
    label: str = ""


@dataclass(frozen=True)
class Region:
    """Blocks that are known to hold something."""

    kind: RegionKind
    extent: Extent
    number: int | None = None  # of a partition, as Linux counts them
    name: str = ""  # of a GPT partition
    signature: Signature | None = None
    room: Extent | None = None  # the blocks within which a partition's table lets it lie

    @property
    def is_table(self) -> bool:
        return self.kind in _TABLES


class Survey(NamedTuple):
    """What a namespace holds, in the order of its LBAs."""

    regions: tuple[Region, ...]
    unknown: str | None = None  # why there may be more than was found, as a sentence

    def reached_by(self, extents: Sequence[Extent]) -> list[Region]:
        return [region for region in self.regions if any(map(region.extent.overlaps, extents))]

    def partition(self, number: int) -> Region | None:
        return next((region for region in self.regions if region.number == number), None)
