"""The flags for the fields that Copy and the block commands have in common, such as PI tags."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from nvmecopy.cli.framework.params import Decorator, Heading, number, options
from nvmecopy.host.engine.loop import DEFAULT_DEPTH, IO_URING_DEPTH
from nvmecopy.protocol.protection.tags import GivenTags


def tag_options(*storage_flag: str, heading: Heading = Heading.PI) -> Decorator:
    """Declare the three tags. nvme-cli's short flag for the storage tag differs by command."""
    return options(
        heading.option("-r", "--ref-tag", type=number(80), help="The first block's reference tag."),
        heading.option("-a", "--app-tag", type=number(16), help="The application tag."),
        heading.option(*storage_flag, "--storage-tag", type=number(), help="The storage tag."),
    )


def mask_option(heading: Heading = Heading.PI) -> Decorator:
    return heading.option(
        "-m", "--app-tag-mask", type=number(16), help="The bits of -a to check. Default: all."
    )


def tags_from(flags: Mapping[str, Any]) -> GivenTags:
    return GivenTags(*(flags.get(name) for name in GivenTags._fields))


media_options = options(
    Heading.OTHER.switch(
        "-f", "--force-unit-access", "fua", help="Bypass the volatile write cache."
    ),
    Heading.OTHER.switch("-l", "--limited-retry", help="Limit the controller's retries."),
)


def directive_options(value_flag: str) -> Decorator:
    """Declare the directive. nvme-cli's short flag for its value differs by command."""
    return options(
        Heading.OTHER.option(
            "-T", "--dir-type", "dtype", type=number(4), help="The directive type."
        ),
        Heading.OTHER.option(
            value_flag, "--dir-spec", "dspec", type=number(16), help="The directive's value."
        ),
    )


spot_check_option = Heading.RUN.option(
    "--spot-check/--no-spot-check",
    default=None,
    help="Whether to read a few blocks back, to catch a false success. "
    "Default: on a real device, and on a simulator that lies.",
)
queue_depth_option = Heading.RUN.option(
    "--queue-depth",
    type=number(16),
    help=f"Commands in flight. Default: {IO_URING_DEPTH} through io_uring, 1 on a simulator, and "
    f"else {DEFAULT_DEPTH}.",
)
