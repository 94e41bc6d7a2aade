"""A block command as the user gave it, and as it is once the namespace has filled in the rest."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from nvmecopy.host.blocks import io
from nvmecopy.host.blocks.payload import Sizes
from nvmecopy.protocol.commands.io import BlockCommand, Write, WriteZeroes
from nvmecopy.protocol.entries import Command
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.protection.block_format import BlockFormat
from nvmecopy.protocol.protection.pi import PRACT, Expectation
from nvmecopy.protocol.protection.tags import GivenTags, first_tags, sound_pi
from nvmecopy.protocol.wire import Wire


class BlockOptions(NamedTuple):
    """A block command as the user gave it. None leaves the choice to us."""

    slba: int = 0
    sizes: Sizes = Sizes()
    prinfo: int | None = None
    tags: GivenTags = GivenTags()
    stc: bool = False
    fua: bool = False
    lr: bool = False
    dtype: int = 0
    dspec: int = 0
    dsm: int = 0
    deac: bool = False
    queue_depth: int | None = None
    spot_check: bool | None = None  # by default, on a real device or a lying simulator

    def strips(self, format: BlockFormat) -> bool:
        """Whether the user's PRACT keeps all metadata off the bus."""
        return format.pi_only and bool((self.prinfo or 0) & PRACT)

    def extent(self, format: BlockFormat, count: int | None = None) -> Extent:
        """Return the blocks to work on: `count` of them, or as many as the flags say, or one."""
        count = count or self.sizes.count_blocks(format, self.strips(format)) or 1
        self.sizes.check_metadata(format, count)
        return Extent(self.slba, count)

    def leaves_pi_to_us(self, format: BlockFormat) -> bool:
        """Whether the blocks have PI, and PRINFO was not given."""
        return bool(format.pi_type) and self.prinfo is None


class BlockStep(NamedTuple):
    """One command, and the blocks that it covers."""

    command: Command
    slba: int
    length: int
    payload: tuple[Wire, ...] = ()  # what it carries, where that is not blocks


class BlockCommands(NamedTuple):
    """The commands that cover an extent. They differ from `first` only in their blocks and tags."""

    namespace: Namespace
    extent: Extent
    first: BlockCommand
    max_blocks: int
    sound: Expectation  # what sound PI looks like in the extent's first block

    def steps(self) -> Iterator[BlockStep]:
        for command in io.split(self.namespace, self.first, self.extent.count, self.max_blocks):
            yield BlockStep(command, command.slba, command.count)

    def sound_at(self, lba: int) -> Expectation:
        """Return what sound PI looks like in the blocks from `lba` on."""
        tags = self.namespace.format.advance_tags(self.sound.tags, lba - self.extent.slba)
        return self.sound._replace(tags=tags)


def resolve(
    namespace: Namespace,
    options: BlockOptions,
    extent: Extent,
    opcode: Io,
    *,
    max_blocks: int,
    default_prinfo: int = 0,
) -> BlockCommands:
    """Fill in what the options leave open. `default_prinfo` is for a namespace with PI."""
    format = namespace.format
    given = options.tags
    prinfo = options.prinfo or 0
    if options.leaves_pi_to_us(format):
        prinfo = default_prinfo
    # Write has every field that nvme-cli can set on the others, but for DEAC.
    blank: BlockCommand = WriteZeroes(deac=True) if options.deac else Write(dsm=options.dsm)
    first = blank.replace(
        opcode=opcode,
        slba=extent.slba,
        prinfo=prinfo,
        tags=first_tags(format, given, extent.slba),
        lbat=given.app_tag or 0,
        lbatm=given.mask_for(prinfo),
        stc=options.stc,
        fua=options.fua,
        lr=options.lr,
        dtype=options.dtype,
        dspec=options.dspec,
    )
    return BlockCommands(namespace, extent, first, max_blocks, sound_pi(format, given, extent.slba))
