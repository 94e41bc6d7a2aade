"""Generating and checking protection information (TP4068c, 8.3). Its fields are big-endian."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from struct import Struct, calcsize
from typing import NamedTuple

from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks, pieces
from nvmecopy.protocol.protection.guard import crc_function
from nvmecopy.protocol.status import Code

# The bits of PRINFO.
PRACT = 8
CHECK_GUARD = 4
CHECK_APP = 2
CHECK_REF = 1

ESCAPE_APP_TAG = 0xFFFF

FIELD_NAMES = {
    "guard": "guard",
    "app_tag": "application tag",
    "storage_tag": "storage tag",
    "ref_tag": "reference tag",
}
_CHECK_BITS = {"guard": CHECK_GUARD, "app_tag": CHECK_APP, "ref_tag": CHECK_REF}


def describe_prinfo(prinfo: int) -> str:
    checks = ", ".join(FIELD_NAMES[field] for field, bit in _CHECK_BITS.items() if prinfo & bit)
    return ("PRACT, " if prinfo & PRACT else "") + (f"check {checks}" if checks else "no checks")


class Pi(NamedTuple):
    """One block's protection information."""

    guard: int
    app_tag: int
    storage_tag: int
    ref_tag: int


class Expectation(NamedTuple):
    """What a command asks to have checked, and the values for its first block."""

    prinfo: int = 0
    storage_check: bool = False
    tags: int = 0
    app_tag: int = 0
    app_mask: int = 0

    @property
    def fields(self) -> list[str]:
        """The names of the fields of Pi that are checked."""
        checks = {field: self.prinfo & bit for field, bit in _CHECK_BITS.items()}
        return [field for field in Pi._fields if checks.get(field, self.storage_check)]


class Mismatch(NamedTuple):
    """One field of one block that failed its check."""

    block: int  # counted from the first block that was checked
    field: str  # the name of a field of Pi
    expected: int
    found: int

    @property
    def status(self) -> Code:
        """The status with which a controller reports it."""
        return _STATUSES[self.field]

    def describe(self, format: BlockFormat) -> str:
        found, expected = (field_hex(format, self.field, n) for n in (self.found, self.expected))
        return f"{FIELD_NAMES[self.field]} is {found}, expected {expected}"


_STATUSES = {
    "guard": Code.GUARD_CHECK,
    "app_tag": Code.APP_TAG_CHECK,
    "storage_tag": Code.STORAGE_TAG_CHECK,
    "ref_tag": Code.REF_TAG_CHECK,
}


def field_bits(format: BlockFormat, field: str) -> int:
    """Return the width of one field of Pi. A format may give a tag no bits."""
    bits: int = getattr(Pi(format.guard, 16, format.sts, format.ref_bits), field)
    return bits


def field_hex(format: BlockFormat, field: str, value: int) -> str:
    """Write the value of one field of Pi in hexadecimal, at the field's full width."""
    return f"0x{value:0{(field_bits(format, field) + 3) // 4}x}"


def unpack(format: BlockFormat, metadata: bytes) -> list[Pi]:
    """Return the PI of each block."""
    tag_bits = format.tag_bits
    numbers = map(int.from_bytes, pieces(_pi_bytes(format, metadata), format.pi_size))
    return [Pi(n >> tag_bits + 16, n >> tag_bits & 0xFFFF, *format.split_tags(n)) for n in numbers]


def pack(format: BlockFormat, values: Iterable[Pi], metadata: bytes = b"") -> bytes:
    """Return metadata with this PI. The rest of it comes from `metadata`, or is zero."""
    packed = b"".join(_to_number(format, pi).to_bytes(format.pi_size) for pi in values)
    return _embed(format, packed, metadata)


def guards(format: BlockFormat, blocks: Blocks) -> list[int]:
    """Compute each block's CRC, which also covers the metadata that precedes the PI."""
    crc = crc_function(format.guard)
    size = format.data_size
    covered = format.pi_offset
    data = blocks.data
    starts = range(0, len(blocks.data), size)
    if not covered:
        view = memoryview(data)
        return [crc(view[at : at + size]) for at in starts]
    metadata = blocks.metadata or bytes(len(starts) * format.metadata_size)
    return [
        crc(data[at : at + size] + metadata[meta : meta + covered])
        for at, meta in zip(starts, range(0, len(metadata), format.metadata_size), strict=True)
    ]


def generate(
    format: BlockFormat, blocks: Blocks, tags: int = 0, app_tag: int = 0, *, checked: bool = False
) -> bytes:
    """Return the metadata that a write with PRACT stores: new PI, and the rest as it was or zero.

    Blocks that are `checked` have just passed a guard check, which saves computing their CRCs.
    """
    if checked and not count_escapes(format, blocks.metadata):
        spread = _patterns(format.guard, format.pi_size, len(blocks.data) // format.data_size)[0]
        crcs = list(spread.unpack(_pi_bytes(format, blocks.metadata)))
    else:
        crcs = guards(format, blocks)
    return _embed(format, _sequence(format, crcs, tags, app_tag), blocks.metadata)


def escapes(format: BlockFormat, pi: Pi) -> bool:
    """Whether the block's own tags switch every check off."""
    return pi.app_tag == ESCAPE_APP_TAG and (format.pi_type != 3 or pi.ref_tag == format.ref_mask)


def count_escapes(format: BlockFormat, metadata: bytes) -> int:
    high = format.pi_offset + format.guard // 8
    if 0xFF not in metadata[high :: format.metadata_size]:
        return 0
    return sum(escapes(format, pi) for pi in unpack(format, metadata))


def mismatches(format: BlockFormat, blocks: Blocks, expect: Expectation) -> Iterator[Mismatch]:
    """Yield every failed check, block by block, and within a block in the order of Pi's fields."""
    if not format.pi_type:
        return
    masks = Pi(
        guard=(1 << format.guard) - 1 if expect.prinfo & CHECK_GUARD else 0,
        app_tag=expect.app_mask if expect.prinfo & CHECK_APP else 0,
        storage_tag=format.storage_mask if expect.storage_check else 0,
        ref_tag=format.ref_mask if expect.prinfo & CHECK_REF else 0,
    )
    if not any(masks):
        return
    count = len(blocks.data) // format.data_size
    crcs = guards(format, blocks) if masks.guard else [0] * count
    wanted = _sequence(format, crcs, expect.tags, expect.app_tag)
    # One wide comparison clears the usual case, in which every block is sound.
    stored = _pi_bytes(format, blocks.metadata)
    if wanted == stored:
        return
    mask = _to_number(format, masks) * _patterns(format.guard, format.pi_size, count)[1]
    if not (int.from_bytes(wanted) ^ int.from_bytes(stored)) & mask:
        return
    expected = unpack(format._replace(metadata_size=format.pi_size), wanted)
    for block, found in enumerate(unpack(format, blocks.metadata)):
        if not escapes(format, found):
            for field, bits, want, have in zip(
                Pi._fields, masks, expected[block], found, strict=True
            ):
                if (want ^ have) & bits:
                    yield Mismatch(block, field, want, have)


def _to_number(format: BlockFormat, pi: Pi) -> int:
    tags = format.pack_tags(pi.storage_tag, pi.ref_tag)
    return (pi.guard << 16 | pi.app_tag) << format.tag_bits | tags


def _sequence(format: BlockFormat, crcs: list[int], tags: int, app_tag: int) -> bytes:
    """Return the bare PI of consecutive blocks, whose first has `tags`."""
    storage_tag, ref_tag = format.split_tags(tags)
    first = _to_number(format, Pi(0, app_tag, storage_tag, ref_tag))
    count = len(crcs)
    size = format.pi_size
    if format.pi_type != 3 and ref_tag + count > format.ref_mask:
        shift = format.tag_bits + 16
        rolled = (crc << shift | format.advance_tags(first, n) for n, crc in enumerate(crcs))
        return b"".join([number.to_bytes(size) for number in rolled])
    # All the blocks' PI as one long number: a loop here would slow a check noticeably.
    spread, ones, ramp = _patterns(format.guard, size, count)
    number = int.from_bytes(spread.pack(*crcs)) + first * ones
    return (number if format.pi_type == 3 else number + ramp).to_bytes(size * count)


@lru_cache(maxsize=16)
def _patterns(guard: int, size: int, count: int) -> tuple[Struct, int, int]:
    """Return patterns for `count` PIs in a row: the guards' places, 1 in each, and 0, 1, 2..."""
    code = next(code for code in "BHIQ" if calcsize(f">{code}") * 8 == guard)
    return (
        Struct(">" + f"{code}{size - guard // 8}x" * count),
        int.from_bytes((1).to_bytes(size) * count),
        int.from_bytes(Struct(">" + f"{size - 4}xI" * count).pack(*range(count))),
    )


def _pi_bytes(format: BlockFormat, metadata: bytes) -> bytes:
    if format.pi_only:
        return metadata
    starts = range(format.pi_offset, len(metadata), format.metadata_size)
    size = format.pi_size
    return b"".join([metadata[at : at + size] for at in starts])


def _embed(format: BlockFormat, packed: bytes, metadata: bytes) -> bytes:
    if format.pi_only:
        return packed
    size = format.pi_size
    stride = format.metadata_size
    result = bytearray(metadata or len(packed) // size * stride)
    for byte in range(size):
        result[format.pi_offset + byte :: stride] = packed[byte::size]
    return bytes(result)
