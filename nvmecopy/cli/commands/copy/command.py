"""The `copy` command."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import click

from nvmecopy.cli.commands.copy import report
from nvmecopy.cli.commands.copy.listener import Watcher, tracing
from nvmecopy.cli.commands.copy.options import job_options, jobs_from_options
from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.confirm import NOTHING_WRITTEN, writes
from nvmecopy.cli.framework.params import Heading, number
from nvmecopy.cli.framework.streams import on_interrupt
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.output import Output
from nvmecopy.errors import InputError
from nvmecopy.host.copy.prepare import VIAS, prepare, prepare_raw
from nvmecopy.host.copy.result import Result
from nvmecopy.host.copy.run import DEFAULT_DEPTH, Run, RunOptions
from nvmecopy.host.device import Device
from nvmecopy.plan.job import Job
from nvmecopy.protocol.commands.copy import TagOrder

EXIT_CODES = {"device": 1, "mismatch": 1, "transport": 3, "interrupted": 130}


class CopyFlags(NamedTuple):
    """How to carry out the jobs, as the flags of the same names say."""

    dry_run: bool = False
    verbose: int = 0
    raw: bool = False
    no_split: bool = False
    via: str = "offload"
    tag_order: TagOrder = "big"
    queue_depth: int | None = None
    verify: bool = False
    journal: str | None = None
    resume: bool = False
    emit: str | None = None
    trace: str | None = None
    force: bool = False
    yes: bool = False


def _old_timeout(ctx: click.Context, param: click.Parameter, value: str | None) -> None:
    if value is not None:
        ctx.fail("-t changed its meaning between versions of nvme-cli. Use --timeout.")


@command(
    "copy",
    example=[
        "nvmecopy copy --range 101+50 --range 2300-2399 --sdlba 10001",
        "nvmecopy copy /dev/nvme0n1 --ranges ranges.yaml --dry-run -v",
        "nvmecopy copy /dev/nvme0n1 --ranges big.csv -d 0 --verify --journal big.log",
        "nvmecopy copy --raw --sdlba 10001 --slbs 0 --blocks 256",
    ],
    failure_keys={"blocks_total": None, "blocks_copied": 0, "command_count": 0, "seconds": None},
)
@on_device
@job_options
@Heading.PLAN.switch("--dry-run", help="Show the plan and change nothing.")
@click.option("-v", "--verbose", count=True, help="Show each command and its descriptors.")
@Heading.PLAN.switch("--no-split", help="Refuse a job that needs more than one command.")
@Heading.PLAN.switch("--raw", help="Send one command exactly as given, legal or not.")
@Heading.PLAN.option(
    "--via",
    type=click.Choice(VIAS, case_sensitive=False),
    default="offload",
    help="Copy commands (the default), Read and Write, or Read and Write where Copy cannot serve.",
)
@Heading.RUN.switch("--verify", help="Read both sides back and compare them.")
@Heading.RUN.option(
    "--journal", type=click.Path(), metavar="FILE", help="Record progress in this file."
)
@Heading.RUN.switch("--resume", help="Carry on from where the journal ends.")
@Heading.RUN.option(
    "--queue-depth",
    type=number(16),
    help=f"Commands in flight: {DEFAULT_DEPTH} by default, and 1 on a simulator.",
)
@Heading.PI.option(
    "--tag-order",
    type=click.Choice(["big", "little"], case_sensitive=False),
    default="big",
    help="Byte order of the 80-bit tags of formats 1h and 3h: big by default.",
)
@Heading.PLAN.option(
    "--emit",
    type=click.Choice(["nvme-cli"], case_sensitive=False),
    help="With --dry-run, print the commands for nvme-cli.",
)
@click.option("--trace", type=click.Path(), metavar="FILE", help="Log each command, for 'decode'.")
@click.option("-t", hidden=True, expose_value=False, callback=_old_timeout)
@writes
def copy(out: Output, target: Target, **values: Any) -> int:
    """Copy ranges of blocks to one destination.

    Chooses the descriptor format, splits the job into the fewest commands, carries the tags across
    each split, and checks it all before sending anything. Numbers are decimal, 0x2b or 2Bh. LIST
    is numbers with commas between them, one for each range.
    """
    copy_flags = CopyFlags(**{name: values.pop(name) for name in CopyFlags._fields})
    check_flags(copy_flags)
    return run_jobs(out, target, jobs_from_options(out, values, target), copy_flags)


def check_flags(copy_flags: CopyFlags) -> None:
    if copy_flags.emit and not copy_flags.dry_run:
        raise InputError("--emit only prints commands. Add --dry-run.")
    if copy_flags.emit and copy_flags.resume:
        raise InputError("--emit prints the whole job, finished parts too. Leave out --resume.")
    if copy_flags.emit and copy_flags.tag_order != "big":
        raise InputError("nvme-cli sends 80-bit tags big-endian only. Leave out --tag-order.")
    if copy_flags.raw and copy_flags.via != "offload":
        raise InputError("--raw sends one Copy command and nothing else. Leave out --via.")


def run_jobs(out: Output, target: Target, jobs: Sequence[Job], copy_flags: CopyFlags) -> int:
    """Plan, show and run. Returns the exit code."""
    blocks = sum(sum(job.columns.counts) for job in jobs)
    target.session.failure_keys = {**target.session.failure_keys, "blocks_total": blocks}
    with ExitStack() as reporting:
        with target.open() as device, ExitStack() as stack:
            if copy_flags.trace is not None:
                stack.enter_context(tracing(out, device, copy_flags.trace, copy_flags.tag_order))
            watcher = stack.enter_context(Watcher(out, device, yes=copy_flags.yes))
            try:
                run, details = _plan(out, device, jobs, copy_flags, watcher)
                result = dry_run_result(run) if copy_flags.dry_run else run.execute()
            except KeyboardInterrupt as interrupt:
                doubt = "The destination may be partly written."
                interrupt.add_note(doubt if watcher.confirmed else NOTHING_WRITTEN)
                raise
            if not copy_flags.dry_run:
                # A late Ctrl-C must not cost the account of what was written.
                reporting.enter_context(on_interrupt())
        report.show_result(out, device, run, result, details, dry_run=copy_flags.dry_run)
    return EXIT_CODES[result.failure.kind] if result.failure else 0


def _plan(
    out: Output, device: Device, jobs: Sequence[Job], copy_flags: CopyFlags, watcher: Watcher
) -> tuple[Run, dict[str, Any]]:
    """Checks and shows the plans. Also returns the keys that they add to the JSON document."""
    if copy_flags.raw:
        plans = prepare_raw(device, jobs, copy_flags.tag_order)
    else:
        plans = prepare(
            device,
            jobs,
            via=copy_flags.via,
            split=not copy_flags.no_split,
            tag_order=copy_flags.tag_order,
        )
    settings = RunOptions(
        copy_flags.queue_depth,
        copy_flags.verify,
        copy_flags.via == "auto",
        copy_flags.journal,
        copy_flags.resume,
        copy_flags.force,
    )
    run = Run(device, plans, settings, watcher)
    watcher.plans = plans
    if copy_flags.emit:
        return run, report.emit_nvme_cli(out, device, plans)
    return run, report.show_plans(out, device, plans, copy_flags.verbose, copy_flags.tag_order)


def dry_run_result(run: Run) -> Result:
    return Result(
        blocks_total=run.total,
        blocks_copied=run.resumed,
        blocks_resumed=run.resumed,
        command_count=sum(plan.command_count for plan in run.plans),
    )
