"""The `conform` command."""

from __future__ import annotations

import click

from nvmecopy.cli.common import Parsed, Target, command, number, on_device, writes
from nvmecopy.cli.output import Output
from nvmecopy.plan.flags import parse_range
from nvmecopy.plan.job import Range


@command(
    "conform",
    example=[
        "nvmecopy conform",
        "nvmecopy conform /dev/nvme0 --scratch 1:4096+4096 --scratch 2:4096+4096",
        "nvmecopy conform /dev/nvme0n1 --scratch 4096+4096 -k overlap --yes -o junit",
        "nvmecopy conform -k random --random 500 --seed 7",
    ],
    formats=["junit"],
    failure_keys={"cases": []},
)
@on_device
@click.option(
    "--scratch",
    type=Parsed("range", parse_range),
    multiple=True,
    metavar="NSID:SLBA+COUNT",
    help="Blocks that may be overwritten. Repeatable: one for each namespace.",
)
@click.option(
    "-k",
    "--select",
    "patterns",
    multiple=True,
    metavar="PATTERN",
    help="Only the cases whose names contain this; * is any text. Repeatable.",
)
@click.option("--list", "listing", is_flag=True, help="List the cases, and write nothing.")
@click.option("--random", "count", type=number(20), metavar="N", help="Add N generated commands.")
@click.option("--seed", type=number(), metavar="S", help="The seed for --random: 0 by default.")
@click.option("-v", "--verbose", is_flag=True, help="Show every case, not only those that fail.")
@writes
def conform(
    out: Output,
    target: Target,
    scratch: tuple[Range, ...],
    patterns: tuple[str, ...],
    listing: bool,
    count: int | None,
    seed: int | None,
    verbose: bool,
    force: bool,
    yes: bool,
) -> int:
    """Test a controller's Copy against the specification.

    Overwrites the scratch areas and nothing else, even if the controller accepts an illegal
    command. Each failure names the section that it breaks and the commands that reproduce it.
    Exits with 1 if a case fails.
    """
    raise NotImplementedError
