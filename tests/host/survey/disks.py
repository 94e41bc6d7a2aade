"""Disks for the survey's tests, as {byte offset: bytes}. The guest tests use the real tools."""

import struct
import zlib

from nvmecopy.host.survey import survey_disk
from nvmecopy.host.survey.disk import Disk

LINUX = bytes.fromhex("af3dc60f838472478e793d69d8477de4")


def boot_record(*entries):
    """An MBR or an EBR with these (type, start, blocks)."""
    rows = b"".join(struct.pack("<4xB3xII", *entry) for entry in entries)
    return bytes(446) + rows.ljust(64, b"\0") + b"\x55\xaa"


def gpt_header(own, other, usable, array_lba, array, count=128, entry_size=128):
    fields = (own, other, *usable, array_lba, count, entry_size, zlib.crc32(array))
    tail = struct.pack("<4xQQQQ16xQIII", *fields)
    head = b"EFI PART\0\0\1\0\x5c\0\0\0"
    return head + struct.pack("<I", zlib.crc32(head + bytes(4) + tail)) + tail


def gpt(blocks, *partitions, block=512):
    """Both copies of a GPT with these (start, blocks, name)."""
    array = b"".join(
        struct.pack("<16s16xQQ8x72s", LINUX, start, start + count - 1, name.encode("utf-16-le"))
        for start, count, name in partitions
    ).ljust(16384, b"\0")
    last = blocks - 1
    length = len(array) // block
    usable = (2 + length, last - length - 1)
    return {
        0: boot_record((0xEE, 1, last)),
        block: gpt_header(1, last, usable, 2, array),
        2 * block: array,
        (last - length) * block: array,
        last * block: gpt_header(last, 1, usable, last - length, array),
    }


def ext4(lba, label=b"", block=512):
    superblock = bytearray(256)
    superblock[56:58] = b"\x53\xef"
    superblock[96] = 0x40  # extents
    superblock[120 : 120 + len(label)] = label
    return {lba * block + 1024: bytes(superblock)}


# Partition 1, the extended partition 2, and in that the logical partitions 5 and 6.
LOGICAL = {
    0: boot_record((0x83, 100, 200), (0x05, 1000, 2000)),
    1000 * 512: boot_record((0x83, 100, 200), (0x05, 500, 300)),
    1500 * 512: boot_record((0x83, 100, 200)),
}


def image(pieces, size):
    raw = bytearray(size)
    for offset, piece in pieces.items():
        raw[offset : offset + len(piece)] = piece
    return raw


def surveyed(raw, block=512, reads=None):
    def read_block(lba):
        assert 0 <= lba < len(raw) // block
        if reads is not None:
            reads.append(lba)
        return bytes(raw[lba * block : (lba + 1) * block])

    return survey_disk(Disk(read_block, block, len(raw) // block))


def put(nvmecopy, device, pieces, block=512):
    """Write the pieces with `nvmecopy write`, each padded to whole blocks."""
    for offset, piece in pieces.items():
        lba, lead = divmod(offset, block)
        data = bytes(lead) + piece
        data += bytes(-len(data) % block)
        assert nvmecopy(f"write {device} -s {lba}", stdin=data).code == 0
