"""Recognising file systems and volumes by their signatures, under the names that blkid gives them.

A magic number of four bytes or more is taken at its word. A shorter one would turn up in random
data, so its neighbouring fields must make sense too. Offsets count bytes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from nvmecopy.host.survey.disk import Volume
from nvmecopy.host.survey.regions import Signature

_KIB = 1024
_SECTOR = 512


@dataclass(frozen=True)
class _Magic:
    """A signature that is no more than certain bytes in a certain place."""

    type: str
    offset: int
    magic: bytes
    label_offset: int = 0
    label_length: int = 0

    def __call__(self, volume: Volume) -> Signature | None:
        if not volume.has(self.offset, self.magic):
            return None
        return Signature(self.type, self.offset, volume.text(self.label_offset, self.label_length))


def _raid(volume: Volume) -> Signature | None:
    """Find a member of a Linux MD array. Each version of its superblock has its own place."""
    magic = (0xA92B4EFC).to_bytes(4, "little")
    version_0_90 = _round_down(volume.size, 64 * _KIB) - 64 * _KIB
    version_1_0 = _round_down(volume.size - 8 * _KIB, 4 * _KIB)
    version_1_1 = 0
    version_1_2 = 4 * _KIB
    for offset in (version_1_2, version_1_1, version_1_0):
        # A superblock says where it lies. One that is elsewhere belongs to a volume within.
        if volume.has(offset, magic) and volume.number(offset + 144, 8) * _SECTOR == offset:
            return Signature("linux_raid_member", offset, volume.text(offset + 32, 32))
    if volume.has(version_0_90, magic):
        return Signature("linux_raid_member", version_0_90)
    return None


def _lvm(volume: Volume) -> Signature | None:
    """Find an LVM physical volume, whose label is in one of the first four sectors."""
    for offset in range(0, 4 * _SECTOR, _SECTOR):
        if volume.has(offset, b"LABELONE") and volume.has(offset + 24, b"LVM2 001"):
            return Signature("LVM2_member", offset)
    return None


def _luks(volume: Volume) -> Signature | None:
    if not volume.has(0, b"LUKS\xba\xbe"):
        return None
    has_label = volume.has(6, b"\0\2")  # version 1 names its cipher there instead
    return Signature("crypto_LUKS", 0, volume.text(24, 48) if has_label else "")


def _swap(volume: Volume) -> Signature | None:
    """Find swap space, whose magic ends the first page. Hibernating replaces that magic."""
    types = {b"SWAPSPACE2": "swap", b"S1SUSPEND\0": "swsuspend"}
    for page_size in (4 * _KIB, 8 * _KIB, 16 * _KIB, 64 * _KIB):
        offset = page_size - 10
        if found := types.get(volume.read(offset, 10)):
            return Signature(found, offset, volume.text(_KIB + 28, 16))
    return None


def _ext(volume: Volume) -> Signature | None:
    """Find ext2, ext3 or ext4, which differ only in the features that their superblock lists."""
    superblock = _KIB
    if not volume.has(superblock + 56, b"\x53\xef"):
        return None
    log_block_size = volume.number(superblock + 24, 4)
    revision = volume.number(superblock + 76, 4)
    if log_block_size > 6 or revision > 1:
        return None
    has_journal = volume.number(superblock + 92, 4) & 0x4
    # ext3 knows these incompatible and read-only features, and no others.
    newer_incompatible = volume.number(superblock + 96, 4) & ~0x16
    newer_read_only = volume.number(superblock + 100, 4) & ~0x7
    if newer_incompatible or newer_read_only:
        name = "ext4"
    elif has_journal:
        name = "ext3"
    else:
        name = "ext2"
    return Signature(name, superblock, volume.text(superblock + 120, 16))


def _fat(volume: Volume) -> Signature | None:
    """Find FAT, and the label in its boot sector. Windows may have a newer one in the root."""
    sector_size = volume.number(11, 2)
    fat_count = volume.number(16, 1)
    if sector_size not in (512, 1024, 2048, 4096) or not fat_count:
        return None
    for type_offset in (54, 82):  # FAT12 and FAT16, then FAT32
        if volume.has(type_offset, b"FAT"):
            label = volume.text(type_offset - 11, 11)
            return Signature("vfat", 0, "" if label == "NO NAME" else label)
    return None


def _round_down(number: int, unit: int) -> int:
    return number - number % unit


_Probe = Callable[[Volume], Signature | None]

# Those whose first sector can pass for an MBR.
_BOOT_SECTORS: tuple[_Probe, ...] = (
    _Magic("BitLocker", 3, b"-FVE-FS-"),
    _Magic("ntfs", 3, b"NTFS    "),
    _Magic("exfat", 3, b"EXFAT   "),
    _fat,
)
# The first match counts. Containers come first, because what they hold can show through.
_PROBES: tuple[_Probe, ...] = (
    _raid,
    _lvm,
    _luks,
    _Magic("bcache", 4 * _KIB + 24, bytes.fromhex("c68573f64e1a45ca8265f57f48ba6d81")),
    _Magic("ceph_bluestore", 0, b"bluestore block device"),
    # The first name in the list that each ZFS label holds, with its length before it.
    _Magic("zfs_member", 16 * _KIB + 20, b"\0\0\0\7version"),
    _swap,
    _Magic("xfs", 0, b"XFSB", 108, 12),
    _ext,
    _Magic("btrfs", 64 * _KIB + 64, b"_BHRfS_M", 64 * _KIB + 299, 256),
    _Magic("f2fs", _KIB, b"\x10\x20\xf5\xf2"),
    _Magic("erofs", _KIB, b"\xe2\xe1\xf5\xe0", _KIB + 64, 16),
    _Magic("squashfs", 0, b"hsqs"),
    _Magic("iso9660", 32 * _KIB + 1, b"CD001", 32 * _KIB + 40, 32),
    *_BOOT_SECTORS,
)


def find_signature(volume: Volume) -> Signature | None:
    return _first_match(_PROBES, volume)


def boot_sector_signature(volume: Volume) -> Signature | None:
    """Return the signature of a file system that begins with a boot sector, as an MBR does."""
    return _first_match(_BOOT_SECTORS, volume)


def _first_match(probes: tuple[_Probe, ...], volume: Volume) -> Signature | None:
    for probe in probes:
        if signature := probe(volume):
            return signature
    return None
