"""The `move` command, which shares the flags and the report of `copy`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from nvmecopy.cli.commands.copy import report
from nvmecopy.cli.commands.copy.command import copy, run_jobs, take_flags
from nvmecopy.cli.commands.copy.options import jobs_from_options
from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.params import Heading, Parsed
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.output import Output
from nvmecopy.errors import InputError
from nvmecopy.host.copy.result import Result
from nvmecopy.plan.formats.flags import parse_range
from nvmecopy.plan.job import Range

if TYPE_CHECKING:
    from nvmecopy.host.move.run import MoveRun

_SHARED = (
    "slba dry_run verbose via format verify spot_check resume queue_depth force yes trace pi "
    "prinfor prinfow ref_tag app_tag storage_tag app_tag_mask expected_ref_tags expected_app_tags "
    "expected_app_tag_masks expected_storage_tags storage_tag_check stcr stcw tag_order"
)


@command(
    "move",
    example=[
        "nvmecopy move --range 1MiB+100MiB --sdlba 17MiB --dry-run",
        "nvmecopy move /dev/nvme0n1 --range 1MiB+100MiB -d 17MiB --journal move.json",
    ],
    failure_keys=copy.failure_keys,
)
@on_device
@Heading.JOB.option(
    "--range",
    "source",
    type=Parsed("range", parse_range),
    required=True,
    help="The blocks, as SLBA+COUNT or FIRST-LAST. SLBA and COUNT may be sizes, as in 1GiB+4MiB.",
)
@Heading.RUN.option(
    "--journal", type=click.Path(), metavar="FILE", help="Record progress here, on another disk."
)
def move(out: Output, target: Target, source: Range, **values: Any) -> int:
    """Shift blocks within a namespace, even onto themselves.

    No block is overwritten until its copy is flushed and recorded in the journal, so --resume can
    finish a move after a kill or a power loss. It needs --range, --sdlba and, except in a dry run,
    --journal. No partition table is edited.
    """
    from nvmecopy.host.move.run import MoveRun  # noqa: PLC0415 (start-up)

    flags = take_flags(values)
    if flags.options.journal is None and not flags.dry_run:
        raise InputError("Only a journal can finish a move that stops. Add --journal FILE.")
    jobs = jobs_from_options(out, values | {"sources": [source]}, target)
    return run_jobs(out, target, jobs, flags, prepare=MoveRun, show=_show_result)


move.params += [param for param in copy.params if param.name in _SHARED.split()]


def _show_result(
    out: Output, run: MoveRun, result: Result, details: dict[str, Any], *, dry_run: bool
) -> None:
    if dry_run and run.options.resume:
        out.line(" ".join(map(str, run.parts)))
    details = details | {"parts": [part._asdict() for part in run.parts]}
    report.show_result(out, run, result, details, dry_run=dry_run)
