"""The `move` command, which shares the flags and the report of `copy`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import click

from nvmecopy.cli.commands.copy.command import copy, note_total, run_work, take_flags
from nvmecopy.cli.commands.copy.options import jobs_from_options
from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.nvme_cli import refused_option
from nvmecopy.cli.framework.params import Heading, Parsed
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.output import Output
from nvmecopy.errors import InputError
from nvmecopy.host.copy.lifecycle import Listener, Run
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.device import Device
from nvmecopy.host.move.partition import Partition, claim_for, is_partition, recorded_move
from nvmecopy.host.move.run import parts_of, prepare_move
from nvmecopy.host.move.steps import Move
from nvmecopy.plan.formats.flags import parse_range
from nvmecopy.plan.job import Job, Range
from nvmecopy.plan.units import extent_of, to_blocks
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.text.numbers import Amount, parse_shift
from nvmecopy.text.wording import plural

_SHARED = (
    "slba dry_run verbose via format verify spot_check resume ignore_changes queue_depth force "
    "yes quiet trace pi "
    "prinfor prinfow ref_tag app_tag storage_tag app_tag_mask expected_ref_tags expected_app_tags "
    "expected_app_tag_masks expected_storage_tags storage_tag_check stcr stcw tag_order"
)


@command(
    "move",
    example=[
        "nvmecopy move --range 1MiB+100MiB --sdlba 17MiB --dry-run",
        "nvmecopy move /dev/nvme0n1p2 --by +1GiB --journal move.json",
        "nvmecopy move /dev/nvme0n1 --range 1MiB+100MiB -d 17MiB --journal move.json",
    ],
    failure_keys=copy.failure_keys,
)
@on_device
@Heading.JOB.option(
    "--range",
    "source",
    type=Parsed("range", parse_range),
    help="The blocks, as SLBA+COUNT or FIRST-LAST. SLBA and COUNT may be sizes, as in 1GiB+4MiB.",
)
@Heading.JOB.option(
    "--by",
    type=Parsed("distance", parse_shift),
    help="How far, in place of --sdlba: blocks or a size, as in +1GiB or -2048.",
)
@Heading.RUN.option(
    "--journal", type=click.Path(), metavar="FILE", help="Record progress here, on another disk."
)
@refused_option(
    "--start-or-resume",
    is_flag=True,
    why="A move overwrites its source, so starting it again can destroy data. Leave out "
    "--start-or-resume, and add --resume only to finish a move that stopped.",
)
def move(
    out: Output, target: Target, source: Range | None, by: Amount | None, **values: Any
) -> int:
    """Shift a partition or a range of blocks, even onto itself.

    DEVICE is a partition, whose start is then changed in its table, or a namespace with --range.
    Either needs --by or --sdlba and, except in a dry run, --journal. No block is overwritten until
    its copy is flushed and recorded there, so --resume can finish a move after a kill or a power
    loss.
    """
    flags = take_flags(values)
    partition = Partition(target.name) if target.name and is_partition(target.name) else None
    if source is None and partition is None:
        raise InputError("Missing option '--range'. Give it, or a partition's node as DEVICE.")
    if by is None and values["slba"] is None:
        raise InputError("There is no destination. Give --sdlba or --by.")
    if by is not None and values["slba"] is not None:
        raise InputError("--sdlba and --by both give the destination. Leave one out.")
    if flags.options.journal is None and not flags.dry_run:
        raise InputError("Only a journal can finish a move that stops. Add --journal FILE.")
    if partition:
        # The advice for a resume gives the blocks. The journal then checks them.
        if (source and not flags.options.resume) or target.nsid not in (None, partition.nsid):
            raise InputError(
                f"{partition.name} is a partition, and is moved whole. Leave out --range and -n, "
                f"or name its disk, {partition.disk}, whose start the LBAs count from."
            )
        target = Target(target.session, partition.disk, partition.nsid, target.options)
    # A partition's blocks are filled in once the device is open.
    jobs = jobs_from_options(out, values | {"sources": [source or Range(0, 1)]}, target)
    if source:
        note_total(target, jobs)
    work = _MoveWork(out, target, jobs[0], by, partition, has_range=source is not None)
    return run_work(out, target, work, flags)


move.params += [param for param in copy.params if param.name in _SHARED.split()]


class _MoveWork:
    """A move as work for `run_work`. Its report adds where the data lies."""

    def __init__(
        self,
        out: Output,
        target: Target,
        job: Job,
        by: Amount | None,
        partition: Partition | None,
        *,
        has_range: bool,
    ) -> None:
        self._out = out
        self._target = target
        self._job = job
        self._by = by
        self._partition = partition
        self._has_range = has_range

    def prepare(self, device: Device, options: CopyOptions, listener: Listener) -> Run:
        namespace = device.block_namespace(self._job.destination.nsid)
        recorded = recorded_move(options)
        if recorded and recorded.partition and not self._partition:
            self._partition = Partition.numbered(device, namespace.nsid, recorded.partition)
        partition = self._partition
        job = self._job
        if partition and not self._has_range:
            source = recorded.source if recorded else partition.extent(device)
            job = replace(job, ranges=[Range(source.slba, source.count)])
        if self._by:
            job = _shifted(job, self._by, namespace)
        self._move = Move(device, job, partition.number if partition else None)
        if partition is None:
            return prepare_move(self._move, options, listener, claim_for(self._move))
        if recorded and recorded.partition != partition.number:
            raise InputError(
                f"{options.journal} is not the journal of a move of {partition.name}. Resume with "
                "the DEVICE and the flags that its move began with."
            )
        return partition.prepare(self._move, options, listener)

    def report(self, run: Run, *, dry_run: bool) -> dict[str, Any]:
        parts = parts_of(run)
        if dry_run and run.options.resume:
            self._out.line(" ".join(map(str, parts)))
        keys: dict[str, Any] = {"parts": [part._asdict() for part in parts], "partition": None}
        if partition := self._partition:
            keys["partition"] = {"node": partition.name, "number": partition.number}
            if not dry_run and run.checkpointer.durable.job:
                # Should Linux refuse, the error's document must still say that the data has moved.
                blocks = {"blocks_total": run.total, "blocks_copied": run.total}
                session = self._target.session
                session.failure_keys = {**session.failure_keys, **blocks, **keys}
                partition.update_linux(self._move)
                self._out.line(f"{partition.name} now lies at {self._move.destination}.")
        return keys


def _shifted(job: Job, by: Amount, namespace: Namespace) -> Job:
    """Return the job with the destination that --by gives its range."""
    start = extent_of(job.ranges[0], namespace).slba
    try:
        distance = to_blocks(by._replace(value=abs(by.value)), namespace)
    except InputError as error:
        error.add_context(before="In --by,")
        raise
    if by.value < 0 and distance > start:
        raise InputError(
            f"The blocks start at LBA {start}, so they cannot move {plural(distance, 'block')} "
            "down. Check --by."
        )
    slba = start + distance if by.value > 0 else start - distance
    return replace(job, destination=replace(job.destination, slba=slba))
