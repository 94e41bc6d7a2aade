"""Encoding planned commands, fast enough for a million of them.

A `Wire` value is one integer. All that a command or descriptor shares with its neighbours is
encoded once, with zeros in the fields that vary. Each command then costs a few shifts and ORs.
Nothing here checks that a value fits its field: the preflight and the split have seen to that.
"""

from collections.abc import Callable, Iterator

from nvmecopy.plan.plan import PlannedCopy
from nvmecopy.plan.protection import SideTags
from nvmecopy.plan.split import Batch, SourcePlan
from nvmecopy.protocol.commands.copy import Copy, SourceRange
from nvmecopy.protocol.wire import BigEndian, Field

_SDLBA, _NR = (Copy.FIELDS[name].spans[0][0] for name in ("sdlba", "nr"))
_SLBA, _NLB = (SourceRange.FIELDS[name].spans[0][0] for name in ("slba", "nlb"))
_SQE_SIZE = Copy.SIZE
_new = tuple.__new__  # a NamedTuple's own constructor takes twice as long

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

    @property
    def counts_tags(self) -> bool:
        return bool(self._write_tag or self._read_tag)

    def single(self, sdlba: int, index: int, skipped: int, slba: int, count: int) -> PlannedCopy:
        """Return a command of one range. This is `command` and `descriptor` without the calls."""
        layout = self._layout
        command = self._command | sdlba << _SDLBA
        descriptor = self._descriptor | slba << _SLBA | count - 1 << _NLB
        if self._write_tag:
            command |= self._write_tag(sdlba, sdlba - self._job_sdlba)
        if self._read_tag:
            descriptor |= self._read_tag(slba, skipped)
        sqe = command.to_bytes(_SQE_SIZE, "little")
        data = descriptor.to_bytes(layout.SIZE, "little")
        return _new(PlannedCopy, (sqe, layout, data, [index], count, 0))

    def descriptor(self, skipped: int, slba: int, count: int) -> bytes:
        bits = self._descriptor | slba << _SLBA | count - 1 << _NLB
        if self._read_tag:
            bits |= self._read_tag(slba, skipped)
        return bits.to_bytes(self._layout.SIZE, "little")

    def command(
        self, sdlba: int, parts: list[bytes], origins: list[int], blocks: int
    ) -> PlannedCopy:
        bits = self._command | sdlba << _SDLBA | len(parts) - 1 << _NR
        if self._write_tag:
            bits |= self._write_tag(sdlba, sdlba - self._job_sdlba)
        sqe = bits.to_bytes(_SQE_SIZE, "little")
        return PlannedCopy(sqe, self._layout, b"".join(parts), origins, blocks)


def encode(batch: Batch, encoder: Callable[[SourcePlan], SourceEncoder]) -> Iterator[PlannedCopy]:
    """Yield a batch's commands. Each lies one command's length further on, on both sides."""
    steps = _one_by_one(batch, encoder)
    if batch.repeat == 1 or any(encoder(span.source).counts_tags for span in batch.spans):
        return steps
    return _repeated(next(steps), batch.repeat)


def _one_by_one(
    batch: Batch, encoder: Callable[[SourcePlan], SourceEncoder]
) -> Iterator[PlannedCopy]:
    spans = [(encoder(s.source), s.skipped, s.slba, s.count) for s in batch.spans]
    first = spans[0][0]
    origins = [span.index for span in batch.spans]
    blocks = batch.blocks
    for shift in range(0, batch.repeat * blocks, blocks):
        sdlba = batch.sdlba + shift
        if len(spans) == 1:
            _, before, lba, _ = spans[0]
            yield first.single(sdlba, origins[0], before + shift, lba + shift, blocks)
        else:
            parts = [e.descriptor(before + shift, lba + shift, n) for e, before, lba, n in spans]
            yield first.command(sdlba, parts, origins, blocks)


def _repeated(first: PlannedCopy, count: int) -> Iterator[PlannedCopy]:
    """With no tag that counts up, a command differs from the last by one addition on each side."""
    sqe, layout, data, origins, blocks, _ = first
    command = int.from_bytes(sqe, "little")
    descriptors = int.from_bytes(data, "little")
    each = (blocks << _SLBA).to_bytes(layout.SIZE, "little")
    size = len(data)
    command_step = blocks << _SDLBA
    descriptors_step = int.from_bytes(each * len(origins), "little")
    for _ in range(count):
        sqe = command.to_bytes(_SQE_SIZE, "little")
        data = descriptors.to_bytes(size, "little")
        yield _new(PlannedCopy, (sqe, layout, data, origins, blocks, 0))
        command += command_step
        descriptors += descriptors_step


def _tags(field: Field, side: SideTags) -> tuple[int, _RefTag | None]:
    """Return the bits of a tag field that never change, and how to get those that count up."""
    if not side.format.counts_tags:
        return field.place(side.tags), None
    mask = side.format.ref_mask
    place = field.place
    fixed = place(side.tags & ~mask)
    first = side.tags & mask
    (shift, width) = field.spans[0]
    size = field.width // 8
    swapped = isinstance(field, BigEndian)
    follows_lba = side.follows_lba

    def ref_tag(lba: int, skipped: int) -> int:
        tag = (lba if follows_lba else first + skipped) & mask
        if swapped:
            return int.from_bytes(tag.to_bytes(size, "big"), "little") << shift
        # In a command, the bits above the lowest 32 lie in other dwords.
        return place(tag) if tag >> width else tag << shift

    return fixed, ref_tag
