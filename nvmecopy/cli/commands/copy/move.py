"""The `move` command, which shares the flags and the report of `copy`."""

from __future__ import annotations

from typing import Any

import click

from nvmecopy.cli.commands.copy.command import copy, note_total, run_work, take_flags
from nvmecopy.cli.commands.copy.options import jobs_from_options
from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.params import Heading, Parsed
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.output import Output
from nvmecopy.errors import InputError
from nvmecopy.host.copy.lifecycle import Listener, Run
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.device import Device
from nvmecopy.host.move.run import parts_of, prepare_move
from nvmecopy.host.move.steps import Move
from nvmecopy.plan.formats.flags import parse_range
from nvmecopy.plan.job import Job, Range

_SHARED = (
    "slba dry_run verbose via format verify spot_check resume ignore_changes queue_depth force "
    "yes trace pi "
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
    flags = take_flags(values)
    if flags.options.journal is None and not flags.dry_run:
        raise InputError("Only a journal can finish a move that stops. Add --journal FILE.")
    jobs = jobs_from_options(out, values | {"sources": [source]}, target)
    note_total(target, jobs)
    return run_work(out, target, _MoveWork(out, jobs[0]), flags)


move.params += [param for param in copy.params if param.name in _SHARED.split()]


class _MoveWork:
    """A move as work for `run_work`. Its report adds where the data lies."""

    def __init__(self, out: Output, job: Job) -> None:
        self._out = out
        self._job = job

    def prepare(self, device: Device, options: CopyOptions, listener: Listener) -> Run:
        return prepare_move(Move(device, self._job), options, listener)

    def report(self, run: Run, *, dry_run: bool) -> dict[str, Any]:
        parts = parts_of(run)
        if dry_run and run.options.resume:
            self._out.line(" ".join(map(str, parts)))
        return {"parts": [part._asdict() for part in parts]}
