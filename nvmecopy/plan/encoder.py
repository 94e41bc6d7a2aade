"""Encoding planned commands, fast enough for a million of them.

A `Wire` value is one integer. All that a command or descriptor shares with its neighbours is
encoded once, with zeros in the fields that vary. Each command then costs a few shifts and ORs.
Nothing here checks that an LBA or a length fits its field: the preflight and the split saw to that.
"""

from collections.abc import Callable, Iterator

from nvmecopy.plan.plan import PlannedCopy
from nvmecopy.plan.protection import SideTags
from nvmecopy.plan.split import Batch, SourcePlan
from nvmecopy.protocol.commands.copy import Copy, SourceRange
from nvmecopy.protocol.wire import Field


def _first_bit(field: Field) -> int:
    first, _ = field.spans[0]
    return first


_SDLBA = _first_bit(Copy.FIELDS["sdlba"])
_NR = _first_bit(Copy.FIELDS["nr"])
_SLBA = _first_bit(SourceRange.FIELDS["slba"])
_NLB = _first_bit(SourceRange.FIELDS["nlb"])

# From a block's LBA and the number of blocks before it to the bits of its reference tag.
_RefTag = Callable[[int, int], int]


class SourceEncoder:
    """Encodes the descriptors of one source, and the commands that start with one of them."""

    __slots__ = ("_command", "_descriptor", "_job_sdlba", "_layout", "_read_tag", "_write_tag")

    def __init__(
        self, command: Copy, write: SideTags, descriptor: SourceRange, read: SideTags, sdlba: int
    ) -> None:
        """Prepare for a job from `sdlba` on. `command` and `descriptor` hold shared fields."""
        fixed, self._write_tag = _tags(Copy.FIELDS["tags"], write)
        self._command = command.bits | fixed
        fixed, self._read_tag = _tags(descriptor.FIELDS["tags"], read)
        self._descriptor = descriptor.bits | fixed
        self._layout = type(descriptor)
        self._job_sdlba = sdlba

    def descriptor(self, skipped: int, slba: int, count: int) -> bytes:
        """Encode `count` blocks from `slba`, which lies `skipped` blocks into the user's range."""
        nlb = count - 1
        bits = self._descriptor | (slba << _SLBA) | (nlb << _NLB)
        if self._read_tag:
            bits |= self._read_tag(slba, skipped)
        return bits.to_bytes(self._layout.SIZE, "little")

    def command(
        self, sdlba: int, descriptors: list[bytes], origins: list[int], blocks: int
    ) -> PlannedCopy:
        """Encode the command that copies `descriptors` to the blocks from `sdlba` on."""
        nr = len(descriptors) - 1
        bits = self._command | (sdlba << _SDLBA) | (nr << _NR)
        if self._write_tag:
            bits |= self._write_tag(sdlba, sdlba - self._job_sdlba)
        sqe = bits.to_bytes(Copy.SIZE, "little")
        return PlannedCopy(sqe, self._layout, b"".join(descriptors), origins, blocks)


def encode(batch: Batch, encoder: Callable[[SourcePlan], SourceEncoder]) -> Iterator[PlannedCopy]:
    """Yield a batch's commands. Each lies one command's length further on, on both sides."""
    encoded_by = [(span, encoder(span.source)) for span in batch.spans]
    origins = [span.index for span in batch.spans]
    # The ranges of a batch agree on the command's fields, so any of their encoders would do.
    _, first = encoded_by[0]
    for shift in range(0, batch.repeat * batch.blocks, batch.blocks):
        descriptors = []
        for span, source in encoded_by:
            descriptors.append(
                source.descriptor(span.skipped + shift, span.slba + shift, span.count)
            )
        yield first.command(batch.sdlba + shift, descriptors, origins, batch.blocks)


def _tags(field: Field, side: SideTags) -> tuple[int, _RefTag | None]:
    """Return the bits of a tag field that never change, and how to get those that count up."""
    if not side.format.counts_tags:
        return field.place(side.tags), None
    mask = side.format.ref_mask
    storage_tag_bits = field.place(side.tags & ~mask)
    first_ref_tag = side.tags & mask

    def ref_tag(lba: int, skipped: int) -> int:
        tag = lba if side.follows_lba else first_ref_tag + skipped
        return field.place(tag & mask)

    return storage_tag_bits, ref_tag
