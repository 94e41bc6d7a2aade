"""Checking and making the PI of blocks that lie in files."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from nvmecopy.errors import InputError
from nvmecopy.host.blocks.payload import Payload
from nvmecopy.host.blocks.user_files import InputFile
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks, pieces
from nvmecopy.protocol.protection.guard import crc_function
from nvmecopy.protocol.protection.pi import CHECK_REF, Mismatch
from nvmecopy.protocol.protection.tags import GivenTags, first_tags, sound_pi

_CHUNK = 1 << 19


def chunks(payload: Payload, count: int) -> Iterator[tuple[int, Blocks]]:
    """Yield the blocks a few at a time, each lot with the index of its first."""
    max_blocks = max(1, _CHUNK // payload.format.stride)
    for start in range(0, count, max_blocks):
        yield start, payload.take(min(max_blocks, count - start))
    payload.check_unchanged()


def generate(payload: Payload, count: int, tags: GivenTags, slba: int) -> Iterator[Blocks]:
    """Yield the same blocks with new PI. Other metadata is kept, or is zero."""
    format = payload.format
    first = first_tags(format, tags, slba)
    for start, blocks in chunks(payload, count):
        metadata = pi.generate(format, blocks, format.advance_tags(first, start), tags.app_tag or 0)
        yield Blocks(blocks.data, metadata)


class FileCheck:
    """A check of the PI in files, which keeps count of what it finds.

    With neither `slba` nor a reference tag, Type 1's tags must count on from the first one found.
    """

    def __init__(self, payload: Payload, count: int, tags: GivenTags, slba: int | None) -> None:
        self._payload = payload
        self._count = count
        format = payload.format
        self.expect = sound_pi(format, tags, slba or 0)
        counts_up = format.pi_type != 3 and format.ref_bits > 0
        if counts_up and (slba is not None or format.pi_type == 1):
            self.expect = self.expect._replace(prinfo=self.expect.prinfo | CHECK_REF)
        first_tag_is_known = slba is not None or tags.ref_tag is not None
        self._learning = bool(self.expect.prinfo & CHECK_REF) and not first_tag_is_known
        self.learned: int | None = None  # block 0's reference tag, where it came from the file
        self.escaped = 0  # blocks whose tags turn the checks off
        self.bad = 0  # blocks that fail any check
        self.bad_guards = 0
        self.mismatch_count = 0  # a block counts once for each of its fields that fails

    def mismatches(self) -> Iterator[Mismatch]:
        """Yield every failed check. Blocks count from the start of the file."""
        format = self._payload.format
        for start, blocks in chunks(self._payload, self._count):
            if self._learning:
                self._learn(format, start, blocks.metadata)
            self.escaped += pi.count_escapes(format, blocks.metadata)
            expect = self.expect._replace(tags=format.advance_tags(self.expect.tags, start))
            found = list(pi.mismatches(format, blocks, expect))
            self.mismatch_count += len(found)
            self.bad += len({mismatch.block for mismatch in found})
            self.bad_guards += sum(mismatch.field == "guard" for mismatch in found)
            for mismatch in found:
                yield mismatch._replace(block=start + mismatch.block)

    def _learn(self, format: BlockFormat, start: int, metadata: bytes) -> None:
        """Work out block 0's reference tag from the first of these blocks that is checked."""
        for index, found in enumerate(pi.unpack(format, metadata), start):
            if not pi.escapes(format, found):
                self._learning = False
                self.learned = (found.ref_tag - index) & format.ref_mask
                tags = (self.expect.tags & ~format.ref_mask) | self.learned
                self.expect = self.expect._replace(tags=tags)
                return


def file_crcs(source: InputFile, widths: Sequence[int]) -> tuple[int, list[int]]:
    """Return the size of a whole file, and its CRCs."""
    source.require_end()
    functions = [crc_function(width) for width in widths]
    size = 0
    values = [function(b"") for function in functions]
    while piece := source.read(_CHUNK):
        size += len(piece)
        values = [function(piece, value) for function, value in zip(functions, values, strict=True)]
    source.check_unchanged()
    return size, values


def block_crcs(source: InputFile, widths: Sequence[int], size: int) -> Iterator[list[int]]:
    """Yield the CRCs of each block of `size` bytes."""
    source.require_end()
    functions = [crc_function(width) for width in widths]
    uneven = f"{source.name} is not a whole number of {size}-byte blocks. Check -b."
    if (source.size or 0) % size:
        raise InputError(uneven)
    while piece := source.read(max(1, _CHUNK // size) * size):
        if len(piece) % size:
            raise InputError(uneven)
        for block in pieces(piece, size):
            yield [function(block) for function in functions]
    source.check_unchanged()
