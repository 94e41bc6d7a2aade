"""The flags of commands that print a data structure."""

from __future__ import annotations

import sys
from typing import SupportsBytes

import click

from nvmecopy.cli.framework.params import Callback
from nvmecopy.cli.render.hexdump import show_hex
from nvmecopy.cli.render.output import Output
from nvmecopy.errors import InputError


def structure_options(function: Callback) -> Callback:
    """Add nvme-cli's flags for printing one structure, as the argument `raw_binary`."""
    function = click.option(
        "-H",
        "-v",
        "--human-readable",
        "--verbose",
        is_flag=True,
        expose_value=False,
        help="Accepted as in nvme-cli; meanings are always shown.",
    )(function)
    return click.option("-b", "--raw-binary", is_flag=True, help="The same as -o binary.")(function)


def printed_raw(out: Output, value: SupportsBytes, raw_binary: bool) -> bool:
    """Print the structure's bytes if they were asked for. A terminal gets a hex dump."""
    if raw_binary and out.json:
        raise InputError("-b and -o json both claim standard output. Leave one out.")
    if not raw_binary and out.format != "binary":
        return False
    if sys.stdout.isatty():
        show_hex(out, bytes(value))
    else:
        out.binary(bytes(value))
    return True
