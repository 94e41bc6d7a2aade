"""The flags that block commands share with nvme-cli's, and running a transfer for them."""

from __future__ import annotations

from typing import Any

import click

from nvmecopy.cli.framework.params import SIZE, Decorator, Heading, number, options, switch
from nvmecopy.cli.framework.pi_options import mask_option, tag_options, tags_from
from nvmecopy.errors import InputError
from nvmecopy.host.blocks.payload import Sizes
from nvmecopy.host.blocks.transfers import BlockOptions

extent_options = options(
    Heading.BLOCKS.option(
        "-s", "--start-block", type=number(), metavar="LBA", help="The first block."
    ),
    Heading.BLOCKS.option(
        "-c", "--block-count", type=number(), help="How many blocks, less one (0's based)."
    ),
    Heading.BLOCKS.option("--count", type=number(), help="How many blocks."),
)

buffer_options = options(
    Heading.DATA.option(
        "-z", "--data-size", type=SIZE, help="Bytes of data; checked against the blocks."
    ),
    Heading.DATA.option(
        "-y", "--metadata-size", type=SIZE, help="Bytes of metadata; checked likewise."
    ),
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
        mask_option,
        Heading.PI.switch("-C", "--storage-tag-check", help="Check the storage tag."),
        Heading.OTHER.switch("-l", "--limited-retry", help="Limit the controller's retries."),
        Heading.OTHER.switch("-f", "--force-unit-access", help="Bypass the volatile write cache."),
    )


def directive_options(specific_flag: str) -> Decorator:
    return options(
        Heading.OTHER.option("-T", "--dir-type", type=number(4), help="The directive type."),
        Heading.OTHER.option(
            specific_flag, "--dir-spec", type=number(16), help="The directive's value."
        ),
    )


unneeded_verbose = click.option(
    "-v", "--verbose", is_flag=True, expose_value=False, help="Accepted as in nvme-cli."
)

dsm_option = Heading.OTHER.option("-D", "--dsm", type=number(8), help="Dataset Management hints.")

sending_options = options(
    switch("-V", "-v", "--show-command", "--verbose", help="Show each command as it is sent."),
    switch("-w", "--dry-run", help="Show the commands, and send none."),
    switch("--latency", help="Say how long the commands took."),
)


def block_count(flags: dict[str, Any]) -> int | None:
    zero_based, count = flags["block_count"], flags["count"]
    if zero_based is not None and count is not None:
        raise InputError("-c (0's based) and --count both give the length. Leave one out.")
    if count == 0:
        raise InputError("--count is the real number of blocks, so it cannot be 0. Give 1 or more.")
    result: int | None = count if zero_based is None else zero_based + 1
    return result


def settings_from(flags: dict[str, Any]) -> BlockOptions:
    return BlockOptions(
        flags["start_block"] or 0,
        Sizes(block_count(flags), flags.get("data_size"), flags.get("metadata_size")),
        flags["prinfo"],
        tags_from(flags),
        stc=flags["storage_tag_check"],
        fua=flags["force_unit_access"],
        lr=flags["limited_retry"],
        dtype=flags.get("dir_type") or 0,
        dspec=flags.get("dir_spec") or 0,
        dsm=flags.get("dsm") or 0,
        deac=bool(flags.get("deac")),
    )
