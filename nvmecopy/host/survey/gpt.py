"""The GUID Partition Table (UEFI specification, chapter 5)."""

from __future__ import annotations

import struct
import zlib
from typing import NamedTuple

from nvmecopy.host.survey import mbr
from nvmecopy.host.survey.disk import Disk
from nvmecopy.host.survey.regions import MAX_PARTITIONS, Region, RegionKind
from nvmecopy.protocol.extent import Extent

_MAGIC = b"EFI PART"
_PRIMARY_LBA = 1
_HEADER = struct.Struct("<12xII4xQQQQ16xQIII")
_HEADER_CRC = slice(16, 20)
_ENTRY = struct.Struct("<16s16xQQ8x72s")  # the type, the first and last LBA, and the name
_UNUSED = bytes(16)
_LARGEST_ARRAY = 1 << 20  # bytes of entries; the usual 128 take 16 KiB


class _GptHeader(NamedTuple):
    """The fields of a header that the survey needs."""

    size: int
    crc: int
    own_lba: int
    other_lba: int
    first_usable: int
    last_usable: int
    array_lba: int
    entry_count: int
    entry_size: int
    array_crc: int

    @property
    def array_size(self) -> int:
        return self.entry_count * self.entry_size


def is_present(disk: Disk) -> bool:
    """Whether a disk has a GPT, sound or not. An ordinary MBR outranks a header left behind."""
    used = [entry for entry in mbr.entries_at(disk, 0) if entry.blocks]
    if used:
        return any(entry.type == mbr.PROTECTIVE and entry.start == _PRIMARY_LBA for entry in used)
    return disk.block(_PRIMARY_LBA).startswith(_MAGIC)


def read_gpt(disk: Disk) -> list[Region]:
    """Return both copies of the table, and the partitions of the first that is sound."""
    primary = _read_header(disk, _PRIMARY_LBA)
    # After a clone to a larger disk, the backup is not at the end.
    backup = _read_header(disk, primary.other_lba if primary else disk.blocks - 1)
    regions = _table_regions(disk, RegionKind.GPT, Extent(0, 2), primary)
    if backup:
        regions += _table_regions(disk, RegionKind.BACKUP_GPT, Extent(backup.own_lba, 1), backup)
    for header in filter(None, (primary, backup)):
        array = disk.read(header.array_lba * disk.block_size, header.array_size)
        if zlib.crc32(array) == header.array_crc:
            return regions + _partitions(disk, header, array)
    disk.doubt("Its GPT is damaged, or was made for another block size.")
    return regions


def _read_header(disk: Disk, lba: int) -> _GptHeader | None:
    """Return the header at `lba`, if it is sound."""
    block = disk.block(lba)
    if not block.startswith(_MAGIC):
        return None
    header = _GptHeader(*_HEADER.unpack_from(block))
    covered = bytearray(block[: header.size])
    covered[_HEADER_CRC] = bytes(4)
    sound = (
        _HEADER.size <= header.size <= disk.block_size
        and zlib.crc32(covered) == header.crc
        and header.own_lba == lba
        and header.entry_size >= _ENTRY.size
        and 0 < header.array_size <= _LARGEST_ARRAY
    )
    return header if sound else None


def _table_regions(
    disk: Disk, kind: RegionKind, head: Extent, header: _GptHeader | None
) -> list[Region]:
    """Return the blocks of one copy: `head` and the entries, as one region where they adjoin."""
    if header is None:
        return [Region(kind, head)]
    array = Extent(header.array_lba, -(-header.array_size // disk.block_size))
    if head.end == array.slba or array.end == head.slba:
        return [Region(kind, Extent(min(head.slba, array.slba), head.count + array.count))]
    return [Region(kind, head), Region(kind, array)]


def _partitions(disk: Disk, header: _GptHeader, array: bytes) -> list[Region]:
    room = Extent(header.first_usable, header.last_usable - header.first_usable + 1)
    regions: list[Region] = []
    for index in range(header.entry_count):
        type_guid, first, last, raw_name = _ENTRY.unpack_from(array, index * header.entry_size)
        if type_guid == _UNUSED or last < first:
            continue
        if len(regions) == MAX_PARTITIONS:
            disk.doubt(f"Its GPT has more than {MAX_PARTITIONS} partitions.")
            break
        name = raw_name.decode("utf-16-le", errors="replace").partition("\0")[0]
        extent = Extent(first, last - first + 1)
        regions.append(Region(RegionKind.PARTITION, extent, index + 1, name, room=room))
    return regions
