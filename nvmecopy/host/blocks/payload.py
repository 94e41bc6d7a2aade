"""Matching the sizes of a user's files and flags to blocks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from nvmecopy.errors import InputError
from nvmecopy.host.blocks.user_files import InputFile
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks, separate
from nvmecopy.text.wording import plural


class _Fit(NamedTuple):
    """One way to read a size as whole blocks."""

    blocks: int
    stride: int  # the bytes of each, with any interleaved metadata


class Sizes(NamedTuple):
    """What the flags say of a transfer's length. None was not given."""

    blocks: int | None = None
    data: int | None = None  # in bytes
    metadata: int | None = None

    def count_blocks(self, format: BlockFormat, prinfo_strips: bool) -> int | None:
        """Return the number of blocks, if the flags tell. Extended metadata may count as data."""
        strides = [format.data_size]
        if format.extended and not prinfo_strips:
            strides.insert(0, format.stride)
        if self.data is None:
            return self.blocks
        return _fits("-z is", self.data, strides, self.blocks)[0].blocks

    def check_metadata(self, format: BlockFormat, count: int) -> None:
        if self.metadata and self.metadata != count * format.metadata_size:
            raise InputError(
                f"-y is {self.metadata} bytes, but the metadata of {plural(count, 'block')} is "
                f"{count * format.metadata_size}. Correct it, or leave it out."
            )


class Payload:
    """Blocks from a data file, with metadata from the same file, another one, or none."""

    def __init__(
        self, format: BlockFormat, data: InputFile, metadata: InputFile | None, interleaved: bool
    ) -> None:
        self.format = format
        self.interleaved = interleaved
        self.has_metadata = interleaved or metadata is not None
        self.name = data.name
        self._data = data
        self._metadata = metadata

    @property
    def notes(self) -> list[str]:
        """What the user should be told of how the files are read."""
        taking = f"Taking {self.name} as blocks with their metadata interleaved."
        return [taking] if self.interleaved else []

    def check_unchanged(self) -> None:
        """Raise if a file has changed since it was measured. Call it after the last `take`."""
        for file in filter(None, (self._data, self._metadata)):
            file.check_unchanged()

    def take(self, count: int) -> Blocks:
        """Read the next `count` blocks."""
        format = self.format
        if self.interleaved:
            return separate(format, self._data.read_exactly(count * format.stride))
        data = self._data.read_exactly(count * format.data_size)
        if self._metadata is None:
            return Blocks(data)
        return Blocks(data, self._metadata.read_exactly(count * format.metadata_size))


def measure_payload(
    format: BlockFormat,
    data: InputFile,
    metadata: InputFile | None,
    *,
    layouts: Sequence[bool],
    count: int | None,
    room: int,
) -> tuple[Payload, int]:
    """Return the payload and its number of blocks, if the files hold exactly that.

    `layouts` says whether the data file may be interleaved (True), plain (False) or either.
    `room` is the most blocks that there can be.
    """
    strides = [format.stride if interleaved else format.data_size for interleaved in layouts]
    max_bytes = min(count or room, room) * max(strides)
    size = data.measure(max_bytes)
    if size is None:
        if count is None:
            raise InputError(f"{data.name} has no end. Say how many blocks to take, with --count.")
        stride = min(strides)
    elif data.spooled and size > max_bytes:
        raise InputError(
            f"{data.name} holds more than {max_bytes} bytes, which is all that "
            f"{plural(max_bytes // max(strides), 'block')} can take. Cut it with 'head -c'."
        )
    else:
        fits = _fits(f"{data.name} holds", size, strides, count)
        count, stride = fits[0]
        if len(fits) > 1:
            raise InputError(
                f"{data.name} could be {count} blocks with their metadata, or {fits[1].blocks} "
                "without. Say which with --count."
            )
    if metadata is not None:
        _check_metadata(format, metadata, count)
    return Payload(format, data, metadata, interleaved=stride > format.data_size), count


def _check_metadata(format: BlockFormat, metadata: InputFile, count: int) -> None:
    wanted = count * format.metadata_size
    size = metadata.measure(wanted)
    if size not in (None, wanted):
        held = str(size)
        if metadata.spooled and (size or 0) > wanted:
            held = f"more than {wanted}"  # the rest of the pipe was not read
        raise InputError(
            f"{metadata.name} holds {held} bytes, but the metadata of {plural(count, 'block')} of "
            f"{format.describe_size()} is {wanted}. Check the file, and the block format."
        )


def _fits(subject: str, size: int, strides: list[int], count: int | None) -> list[_Fit]:
    """List each count and stride that make exactly `size` bytes. There is at least one."""
    if not size:
        raise InputError(f"{subject} 0 bytes. At least one block of {min(strides)} is needed.")
    whole = [_Fit(size // stride, stride) for stride in strides if not size % stride]
    if fits := [fit for fit in whole if count in (None, fit.blocks)]:
        return fits
    blocks = " or ".join(map(str, strides))
    if count is None:
        next_size = size + -size % strides[0]
        raise InputError(
            f"{subject} {size} bytes, which is not a whole number of blocks of {blocks}. "
            f"The next size that fits is {next_size}."
        )
    wanted = " or ".join(str(count * stride) for stride in strides)
    advice = "Make the two agree."
    if whole:
        held = whole[0].blocks
        advice = f"For that size, say --count {held} (or -c {held - 1}: it is 0's based)."
    raise InputError(
        f"{subject} {size} bytes, but {plural(count, 'block')} of {blocks} would be {wanted}. "
        f"{advice}"
    )
