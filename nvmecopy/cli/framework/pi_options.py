"""The flags that give protection information tags."""

from __future__ import annotations

from typing import Any

from nvmecopy.cli.framework.params import Decorator, Heading, number, options
from nvmecopy.host.blocks.pi_files import GivenTags


def tag_options(storage_flag: str) -> Decorator:
    """nvme-cli's short flag for the storage tag differs between commands."""
    return options(
        Heading.PI.option(
            "-r", "--ref-tag", type=number(80), help="The first block's reference tag."
        ),
        Heading.PI.option("-a", "--app-tag", type=number(16), help="The application tag."),
        Heading.PI.option(storage_flag, "--storage-tag", type=number(), help="The storage tag."),
    )


mask_option = Heading.PI.option(
    "-m", "--app-tag-mask", type=number(16), help="The bits of -a to check. Default: all."
)


def tags_from(flags: dict[str, Any]) -> GivenTags:
    return GivenTags(*(flags.get(name) for name in GivenTags._fields))
