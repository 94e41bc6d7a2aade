"""The bytes that go with the model's values: making them, comparing them, and reading their labels.

A written block starts with a line of text that says which run and command wrote it, and where. The
rest, with any metadata beside the PI, is noise that depends on the same things, so a drive can
neither compress it nor pass an earlier run's block for it. A check after a power cut may be made by
a later release, so none of this may change while the journal's version stays.
"""

from __future__ import annotations

import hashlib
import re
import zlib
from array import array
from collections.abc import Callable, Iterator
from typing import NamedTuple

from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks, separate
from nvmecopy.soak.model import ONES, OR_BLANK, POSITION_MASK, UNKNOWN, ZEROS, Values
from nvmecopy.soak.space import POSITION_BITS, Space

APP_TAG = 0x5A00  # its low byte says which command made the PI
APP_TAG_MASK = 0xFF00  # the bits that are the same in every block
FILLS = {ZEROS: b"\0", ONES: b"\xff"}

_STORAGE_TAG = 0x0123_4567_89AB_CDEF
_LABEL = re.compile(rb"nvmecopy soak of (\S{27}), command (\d+), namespace (\d+), LBA +(\d+)\n")
_LABEL_START = b"nvmecopy soak of %b, command %d, namespace %d, LBA "
_LABEL_END = b"%10d\n"
_NOISE_STARTS = 1_048_573  # a prime
_NOISE_STEP = 648_047  # near its golden section, which spreads neighbours far apart


class Label(NamedTuple):
    """What a written block says about itself."""

    began: str  # when the run began, in UTC
    number: int
    nsid: int
    lba: int

    @classmethod
    def on(cls, data: bytes) -> Label | None:
        found = _LABEL.match(data)
        if found is None:
            return None
        return cls(found[1].decode("ascii", "replace"), *map(int, found.groups()[1:]))


def storage_tag(format: BlockFormat) -> int:
    return _STORAGE_TAG & (1 << format.sts) - 1


def tags_at(format: BlockFormat, lba: int) -> int:
    """Return the storage and reference tags of PI that is made at this LBA."""
    ref_tag = lba & format.ref_mask if format.counts_tags else 0
    return format.pack_tags(storage_tag(format), ref_tag)


class Content:
    """The blocks of one run. Without `judges_blank_pi`, a blank block may have any PI."""

    def __init__(self, space: Space, began: str, *, judges_blank_pi: bool = True) -> None:
        self.began = began
        self._space = space
        self._judges_blank_pi = judges_blank_pi
        self._salt = zlib.crc32(began.encode())
        longest = max(area.format.stride for area in space.areas.values())
        self._noise = hashlib.shake_128(b"nvmecopy soak").digest(_NOISE_STARTS + longest)

    def label(self, data: int) -> Label | None:
        """Return the label of a block with this value, unless it is blank or unknown."""
        if not _is_written(data):
            return None
        number = (data & ~OR_BLANK) >> POSITION_BITS
        area, lba = self._space.locate(data & POSITION_MASK)
        return Label(self.began, number, area.nsid, lba)

    def make(self, format: BlockFormat, values: Values) -> Blocks:
        """Return the blocks that have these values. One that is unknown comes out as zeros."""
        parts: list[bytes] = []
        for first, count in _runs(values.data, counts_up=_is_written):
            parts += self._raw(values.data[first] & ~OR_BLANK, count, format.stride)
        blocks = separate(format, b"".join(parts))
        if not format.pi_type:
            return blocks
        metadata = []
        for first, count in _runs(values.tags, counts_up=lambda _: True):
            variant, position = divmod(values.tags[first], 1 << POSITION_BITS)
            tags = tags_at(format, self._space.locate(position)[1])
            part = blocks.cut(format, first, count)
            metadata.append(pi.generate(format, part, tags, APP_TAG | variant))
        return Blocks(blocks.data, b"".join(metadata))

    def wrong(self, format: BlockFormat, values: Values, found: Blocks) -> list[int]:
        """Return the indexes of the blocks that cannot have these values."""
        expected = self.make(format, values)
        if expected == found:
            return []
        wrong = []
        for index, data in enumerate(values.data):
            block = found.cut(format, index)
            if data & ~OR_BLANK == UNKNOWN or block == expected.cut(format, index):
                continue
            blank = _fill_of(format, block)
            if blank is None or not (data & OR_BLANK or data == blank):
                wrong.append(index)
            # Any blank block may have been deallocated. Otherwise it has the PI made for it.
            elif not self._has_blank_pi(format, block):
                made = Values(array("Q", [blank]), values.tags[index : index + 1])
                if block != self.make(format, made):
                    wrong.append(index)
        return wrong

    def deallocated(self, format: BlockFormat, block: Blocks) -> int | None:
        """Return ZEROS or ONES if the block reads as a deallocated one may (TP4068c, 6.7.1.1)."""
        blank = _fill_of(format, block)
        return blank if blank and self._has_blank_pi(format, block) else None

    def _has_blank_pi(self, format: BlockFormat, block: Blocks) -> bool:
        if not (format.pi_type and self._judges_blank_pi):
            return True
        stored = block.metadata[format.pi_offset : format.pi_offset + format.pi_size]
        guard = stored[: format.guard // 8]
        if stored[len(guard) :].strip(b"\xff"):
            return False
        return not guard.strip(b"\xff") or [int.from_bytes(guard)] == pi.guards(format, block)

    def _raw(self, data: int, count: int, size: int) -> list[bytes]:
        """Return, in parts, `count` blocks with their metadata, in a run from `data`."""
        label = self.label(data)
        if label is None:
            return [FILLS.get(data, b"\0") * (size * count)]
        start = _LABEL_START % (self.began.encode(), label.number, label.nsid)
        length = size - len(start + _LABEL_END % 0)
        noise = self._noise
        at = (data + self._salt) * _NOISE_STEP % _NOISE_STARTS
        parts: list[bytes] = []
        for lba in range(label.lba, label.lba + count):
            parts += (start, _LABEL_END % lba, noise[at : at + length])
            at = (at + _NOISE_STEP) % _NOISE_STARTS
        return parts


def _fill_of(format: BlockFormat, block: Blocks) -> int | None:
    """Return ZEROS or ONES if that is all that a block holds beside its PI."""
    offset = format.pi_offset
    rest = block.data + block.metadata[:offset] + block.metadata[offset + format.pi_size :]
    return next((value for value, fill in FILLS.items() if rest == fill * len(rest)), None)


def _is_written(data: int) -> bool:
    """Return whether a value names a Write, and so is neither blank nor unknown."""
    return data & ~OR_BLANK > POSITION_MASK


def _runs(values: array[int], counts_up: Callable[[int], bool]) -> Iterator[tuple[int, int]]:
    """Yield the index and length of each run of values.

    A run goes up by one if `counts_up` is true of its first value, and otherwise repeats that.
    """
    first = 0
    step = counts_up(values[0])
    following = values[0]
    for index, value in enumerate(values):
        if value != following:
            yield first, index - first
            first = index
            step = counts_up(value)
        following = value + step
    yield first, len(values) - first
