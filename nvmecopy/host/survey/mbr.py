"""The MBR and its chain of extended boot records, read as Linux's block/partitions/msdos.c does."""

from __future__ import annotations

import struct
from typing import NamedTuple

from nvmecopy.host.survey.disk import Disk, Volume
from nvmecopy.host.survey.regions import MAX_PARTITIONS, Region, RegionKind
from nvmecopy.host.survey.signatures import boot_sector_signature
from nvmecopy.protocol.extent import Extent

PROTECTIVE = 0xEE  # the type of the entry that stands for a GPT

_ENTRY = struct.Struct("<B3xB3xII")
_ENTRIES = slice(446, 510)
_MAGIC = slice(510, 512)
_BOOT_FLAGS = (0x00, 0x80)
_EXTENDED_TYPES = (0x05, 0x0F, 0x85)
_FIRST_LOGICAL = 5
_REACH = 1 << 32  # an entry's numbers have 32 bits


class MbrEntry(NamedTuple):
    """One of the four entries of an MBR or an EBR."""

    boot_flag: int
    type: int
    start: int
    blocks: int

    @property
    def is_extended(self) -> bool:
        return bool(self.blocks) and self.type in _EXTENDED_TYPES


def entries_at(disk: Disk, lba: int) -> list[MbrEntry]:
    """Return the four entries of a block, or none if it lacks the closing bytes 55h AAh."""
    block = disk.block(lba)
    if block[_MAGIC] != b"\x55\xaa":
        return []
    return [MbrEntry(*fields) for fields in _ENTRY.iter_unpack(block[_ENTRIES])]


def read_mbr(disk: Disk) -> list[Region]:
    """Return the tables and partitions of a disk with an MBR, and nothing for any other."""
    entries = entries_at(disk, 0)
    if not entries or any(entry.boot_flag not in _BOOT_FLAGS for entry in entries):
        return []
    # FAT and NTFS close their first sector with the same two bytes. mkfs.fat may even put an
    # entry there, for a partition that starts at LBA 0 and is the file system itself.
    has_partitions = any(entry.blocks and entry.start for entry in entries)
    if not has_partitions and boot_sector_signature(Volume(disk, Extent(0, disk.blocks))):
        return []
    regions = [Region(RegionKind.MBR, Extent(0, 1))]
    room = Extent(1, min(disk.blocks, _REACH) - 1)
    next_logical = _FIRST_LOGICAL
    for number, entry in enumerate(entries, 1):
        extent = Extent(entry.start, entry.blocks)
        if entry.is_extended:
            chain = _read_chain(disk, extent, next_logical)
            regions += [Region(RegionKind.EXTENDED, extent, number), *chain]
            next_logical += sum(region.kind == RegionKind.PARTITION for region in chain)
        elif entry.blocks:
            regions.append(Region(RegionKind.PARTITION, extent, number, room=room))
    return regions


def _read_chain(disk: Disk, extended: Extent, number: int) -> list[Region]:
    """Return the EBRs of an extended partition, and its logical partitions from `number` on."""
    regions: list[Region] = []
    visited: set[int] = set()
    lba = extended.slba
    while entries := entries_at(disk, lba):
        if lba in visited or len(visited) == MAX_PARTITIONS or number > MAX_PARTITIONS:
            disk.doubt("Its chain of extended boot records does not end.")
            break
        visited.add(lba)
        regions.append(Region(RegionKind.EBR, Extent(lba, 1)))
        # A partition's start counts from its own EBR, so it can only lie after that.
        room = Extent(lba + 1, extended.end - lba - 1)
        for index, entry in enumerate(entries):
            extent = Extent(lba + entry.start, entry.blocks)
            # Some tools leave rubbish in the last two entries.
            plausible = index < 2 or extended.contains(extent)
            if entry.blocks and not entry.is_extended and plausible:
                regions.append(Region(RegionKind.PARTITION, extent, number, room=room))
                number += 1
        link = next((entry for entry in entries if entry.is_extended), None)
        if link is None:
            break
        lba = extended.slba + link.start  # a link counts from the extended partition
    return regions
