"""What each scratch block holds between cases.

The content depends on nothing but the place, and every case puts back what it changed. So a case
meets the same blocks whether it runs alone or after others.
"""

from __future__ import annotations

import hashlib
import re
from enum import IntEnum

from nvmecopy.conform.scratch import Area
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import Blocks

# Offsets in an area. Blocks that are not named here are sound too.
ROLLOVER = 44  # on Type 2, four blocks whose reference tags pass from all ones to 0
_HOLE = 48  # the deallocated blocks start at the first aligned LBA from here
HOLE_BLOCKS = 8
SPARE = 66  # no case expects anything of its content
DESTINATION = 72
MARGIN = 4  # neighbours that are watched on each side of a destination

APP_TAG = 0x1234
_STORAGE_TAG = 0x0123_4567_89AB_CDEF
_REF_TAG = 0x1A2B_3C4D_5E6F_7081
_LABEL = re.compile(rb"nvmecopy conform: namespace (\d+), LBA (\d+)\n")


class Flaw(IntEnum):
    """A fault in PI. Its value is the offset of the one block that has it.

    The block before each is sound.
    """

    GUARD = 33
    APP_TAG = 35
    REF_TAG = 37
    STORAGE_TAG = 39
    ESCAPE = 41  # everything is wrong, and the tags switch the checks off
    HALF_ESCAPE = 43  # a wrong guard, and an all-ones tag that is not enough to escape


def destination(area: Area) -> int:
    """Return the LBA that cases write to. In a zoned area the first zone holds the sources."""
    return area.slba + (area.namespace.zone_size or DESTINATION)


def hole(area: Area) -> range:
    """Return the deallocated blocks. They are aligned, as controllers ignore part of a page."""
    first = area.slba + _HOLE
    first += -first % HOLE_BLOCKS
    return range(first, first + HOLE_BLOCKS)


def tags(area: Area, lba: int) -> int:
    """Return the storage and reference tags that a check of this block should be given."""
    format = area.format
    offset = lba - area.slba
    if format.pi_type == 1:
        ref_tag = lba
    elif format.pi_type == 3:
        ref_tag = _REF_TAG
    elif ROLLOVER <= offset < ROLLOVER + 4:
        ref_tag = offset - ROLLOVER - 2
    else:
        ref_tag = _REF_TAG + offset
    return format.pack_tags(_STORAGE_TAG & (1 << format.sts) - 1, ref_tag & format.ref_mask)


def checked_storage_bit(area: Area) -> int:
    """Return a bit of the storage tag that a check compares, or 0."""
    mask = area.format.storage_mask
    return mask & -mask  # its lowest bit


def block(area: Area, lba: int) -> Blocks:
    """Return a block's content: a label with its place, then bytes that no other block has."""
    format = area.format
    label = b"nvmecopy conform: namespace %d, LBA %d\n" % (area.nsid, lba)
    noise = hashlib.shake_128(label).digest(format.stride - len(label))
    raw = label + noise
    return with_pi(area, lba, Blocks(raw[: format.data_size], raw[format.data_size :]))


def with_pi(area: Area, lba: int, made: Blocks) -> Blocks:
    """Return a block with the PI that belongs at its place, which in a few places is flawed."""
    format = area.format
    if not format.pi_type:
        return made
    metadata = pi.generate(format, made, tags(area, lba), APP_TAG)
    if Flaw.GUARD <= lba - area.slba <= Flaw.HALF_ESCAPE:
        flawed = _spoil(area, lba - area.slba, pi.unpack(format, metadata)[0])
        metadata = pi.pack(format, [flawed], metadata)
    return Blocks(made.data, metadata)


def origin(data: bytes) -> tuple[int, int] | None:
    """Return the NSID and LBA on a block's label."""
    found = _LABEL.match(data)
    return (int(found[1]), int(found[2])) if found else None


def _spoil(area: Area, offset: int, sound: pi.Pi) -> pi.Pi:
    format = area.format
    wrong = pi.Pi(
        sound.guard ^ 1,
        sound.app_tag ^ 0x0100,
        sound.storage_tag ^ checked_storage_bit(area),
        sound.ref_tag ^ 1 & format.ref_mask,
    )
    escape = wrong._replace(app_tag=0xFFFF)
    half = sound._replace(guard=wrong.guard, ref_tag=format.ref_mask)
    if format.pi_type == 3:
        escape = escape._replace(ref_tag=format.ref_mask)
        half = sound._replace(guard=wrong.guard, app_tag=0xFFFF, ref_tag=0)
    flawed: dict[int, pi.Pi] = {
        Flaw.GUARD: sound._replace(guard=wrong.guard),
        Flaw.APP_TAG: sound._replace(app_tag=wrong.app_tag),
        Flaw.REF_TAG: sound._replace(ref_tag=wrong.ref_tag),
        Flaw.STORAGE_TAG: sound._replace(storage_tag=wrong.storage_tag),
        Flaw.ESCAPE: escape,
        Flaw.HALF_ESCAPE: half,
    }
    return flawed.get(offset, sound)
