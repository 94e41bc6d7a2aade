"""The flags that block commands share with nvme-cli's, and their parsing."""

from __future__ import annotations

from typing import Any, NamedTuple

import click

from nvmecopy.cli.framework.field_options import (
    mask_option,
    media_options,
    queue_depth_option,
    tag_options,
    tags_from,
)
from nvmecopy.cli.framework.params import (
    LENGTH,
    POSITION,
    SIZE,
    Decorator,
    Heading,
    number,
    options,
    switch,
)
from nvmecopy.errors import InputError
from nvmecopy.host.blocks.options import BlockOptions
from nvmecopy.host.blocks.payload import Sizes
from nvmecopy.host.device import Device
from nvmecopy.plan.units import to_blocks
from nvmecopy.text.numbers import Amount, Unit

extent_options = options(
    Heading.BLOCKS.option(
        "-s", "--start-block", type=POSITION, help="The first block, or an offset such as 1MiB."
    ),
    Heading.BLOCKS.option(
        "-c", "--block-count", type=number(), help="How many blocks, less one (0's based)."
    ),
    Heading.BLOCKS.option(
        "--count", type=LENGTH, help="How many blocks, or a size such as 1MiB, or all."
    ),
)

buffer_options = options(
    Heading.DATA.option(
        "-z", "--data-size", type=SIZE, help="Bytes of data; checked against the blocks."
    ),
    Heading.DATA.option(
        "-y", "--metadata-size", type=SIZE, help="Bytes of metadata; checked likewise."
    ),
    Heading.DATA.option("-b", "--block-size", type=SIZE, help="A block's bytes; checked likewise."),
)


def command_options(storage_flag: str) -> Decorator:
    return options(
        Heading.PI.option(
            "-p",
            "--prinfo",
            type=number(4),
            help="PRINFO: the sum of 8 PRACT, 4 guard, 2 application and 1 reference tag check.",
        ),
        tag_options(storage_flag),
        mask_option(),
        Heading.PI.switch("-C", "--storage-tag-check", help="Check the storage tag."),
        media_options,
    )


unneeded_verbose = click.option(
    "-v", "--verbose", is_flag=True, expose_value=False, help="Accepted as in nvme-cli."
)

dsm_option = Heading.OTHER.option("-D", "--dsm", type=number(8), help="Dataset Management hints.")

sending_options = options(
    queue_depth_option,
    switch("-V", "-v", "--show-command", "--verbose", help="Show each command as it is sent."),
    switch("-w", "--dry-run", help="Show the commands, and send none."),
    switch("--latency", help="Say how long the commands took."),
)


class BlockFlags(NamedTuple):
    """The flags of a block command. `options` lacks the blocks, whose size only a device knows."""

    start: Amount | None
    length: Amount | None
    options: BlockOptions
    block_size: int | None
    dry_run: bool
    show_command: bool
    latency: bool
    force: bool
    yes: bool

    def options_for(self, device: Device) -> BlockOptions:
        """Return the options with their start and length, in the namespace's blocks."""
        namespace = device.block_namespace()
        format = namespace.format
        # nvme-cli counts extended metadata in, unless PRACT strips it. It reads 0 as not given.
        extended = format.data_size
        if format.extended:
            extended += format.metadata_size
        if self.block_size and self.block_size not in (format.data_size, extended):
            raise InputError(
                f"--block-size is {self.block_size}, but namespace {namespace.nsid} has the "
                f"format ({format}). Leave it out."
            )
        try:
            slba = to_blocks(self.start, namespace) if self.start else 0
            blocks = to_blocks(self.length, namespace, slba) if self.length else None
        except InputError as error:
            error.add_context(before="In -s or --count,")
            raise
        return self.options._replace(slba=slba, sizes=self.options.sizes._replace(blocks=blocks))


def parse(flags: dict[str, Any]) -> BlockFlags:
    """Turn Click's values into typed ones. A flag that the command lacks has its default."""
    zero_based = flags["block_count"]
    count = flags["count"]
    if zero_based is not None and count is not None:
        raise InputError("-c (0's based) and --count both give the length. Leave one out.")
    if count and not count.value:
        raise InputError("--count is the real number of blocks, so it cannot be 0. Give 1 or more.")
    if flags["queue_depth"] == 0:
        raise InputError("--queue-depth is 0. Give 1 or more.")
    length = count
    if zero_based is not None:
        length = Amount(zero_based + 1, Unit.BLOCKS)
    block_options = BlockOptions(
        sizes=Sizes(None, flags.get("data_size"), flags.get("metadata_size")),
        prinfo=flags.get("prinfo"),
        tags=tags_from(flags),
        stc=bool(flags.get("storage_tag_check")),
        fua=bool(flags.get("fua")),
        lr=bool(flags.get("limited_retry")),
        dtype=flags.get("dtype") or 0,
        dspec=flags.get("dspec") or 0,
        dsm=flags.get("dsm") or 0,
        deac=bool(flags.get("deac")),
        queue_depth=flags["queue_depth"],
        spot_check=flags.get("spot_check"),
    )
    switches = ("dry_run", "show_command", "latency", "force", "yes")
    given = {name: bool(flags.get(name)) for name in switches}
    return BlockFlags(flags["start_block"], length, block_options, flags.get("block_size"), **given)
