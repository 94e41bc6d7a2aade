"""The `copy` command."""

import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import fields
from typing import Any, NamedTuple, Protocol

import click

from nvmecopy.cli.commands.copy import report
from nvmecopy.cli.commands.copy.listener import Watcher, tracing
from nvmecopy.cli.commands.copy.nodes import NodeCopy
from nvmecopy.cli.commands.copy.options import job_options, jobs_from_options
from nvmecopy.cli.commands.copy.script import emit_nvme_cli
from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.confirm import NOTHING_WRITTEN, writes
from nvmecopy.cli.framework.field_options import queue_depth_option, spot_check_option
from nvmecopy.cli.framework.nvme_cli import refused_option
from nvmecopy.cli.framework.params import FILE, Heading
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.output import Output
from nvmecopy.errors import DeviceError, InputError, TransportError
from nvmecopy.files import same_file
from nvmecopy.host.copy.journal import supersede_finished
from nvmecopy.host.copy.lifecycle import Listener, Run
from nvmecopy.host.copy.options import TAG_ORDERS, VIAS, CopyOptions
from nvmecopy.host.copy.result import FailureKind
from nvmecopy.host.copy.run import ReplayLoop, prepare_run
from nvmecopy.host.device import Device
from nvmecopy.host.signals import on_stop_signals
from nvmecopy.plan.job import Job

EXIT_CODES: dict[str, int] = {
    FailureKind.DEVICE: DeviceError.exit_code,
    FailureKind.MISMATCH: DeviceError.exit_code,
    FailureKind.TRANSPORT: TransportError.exit_code,
    FailureKind.INTERRUPTED: 130,
}


class CopyFlags(NamedTuple):
    """The flags that say how to carry out the jobs: the run's options, and the terminal's own."""

    options: CopyOptions
    dry_run: bool = False
    verbose: int = 0
    emit: str | None = None
    trace: str | None = None
    yes: bool = False
    quiet: bool = False


_OPTION_NAMES = {field.name for field in fields(CopyOptions)}
FLAG_NAMES = {*CopyFlags._fields, *_OPTION_NAMES, "no_split"}


def take_flags(values: dict[str, Any]) -> CopyFlags:
    """Remove these flags from a command's values, and refuse those that conflict."""

    def take(names: Iterable[str]) -> dict[str, Any]:
        return {name: values.pop(name) for name in names if name in values}

    split = not values.pop("no_split", False)
    retry = not click.get_current_context().params["no_retries"]
    options = CopyOptions(split=split, retry=retry, **take(_OPTION_NAMES))
    flags = CopyFlags(options, **take(CopyFlags._fields))
    if flags.emit and not flags.dry_run:
        raise InputError("--emit only prints commands. Add --dry-run.")
    if flags.emit and options.resume:
        raise InputError("--emit prints the whole job, finished parts too. Leave out --resume.")
    if flags.emit and options.start_or_resume:
        raise InputError(
            "--emit prints the whole job, with no journal. Leave out --start-or-resume."
        )
    if flags.emit and options.tag_order != "big":
        raise InputError("nvme-cli sends 80-bit tags big-endian only. Leave out --tag-order.")
    if flags.trace and options.journal and same_file(flags.trace, os.fspath(options.journal)):
        raise InputError("--trace and --journal name the same file. Give each its own.")
    return flags


@command(
    "copy",
    example=[
        "nvmecopy copy --range 101+50 --range 2300-2399 --sdlba 10001",
        "nvmecopy copy /dev/nvme0n1 --ranges ranges.yaml --dry-run -v",
        "nvmecopy copy /dev/nvme0n1 --ranges big.csv -d 0 --verify --journal big.log",
        "nvmecopy copy --from /dev/nvme0n1p2 --to /dev/nvme0n1p3 --verify",
        "nvmecopy copy --raw --sdlba 10001 --slbs 0 --blocks 256",
    ],
    failure_keys={"blocks_total": None, "blocks_copied": 0, "command_count": 0, "seconds": None},
)
@on_device
@Heading.JOB.option(
    "--from", type=FILE, metavar="NODE", help="Copy the whole of this namespace or partition."
)
@Heading.JOB.option(
    "--to", type=FILE, metavar="NODE", help="The destination of --from, in the same subsystem."
)
@job_options
@Heading.PLAN.switch("--dry-run", help="Show the plan and change nothing.")
@click.option("-v", "--verbose", count=True, help="Show each command and its descriptors.")
@Heading.PLAN.switch("--no-split", help="Refuse a job that needs more than one command.")
@Heading.PLAN.switch("--raw", help="Send one command exactly as given, legal or not.")
@Heading.PLAN.switch("--keep-going", help="With --raw, send a file's later copies after a failure.")
@Heading.PLAN.option(
    "--via",
    type=click.Choice(VIAS, case_sensitive=False),
    default="offload",
    help="offload, the default, sends Copy. host uses Read and Write. auto uses Copy where it can, "
    "and else the host.",
)
@Heading.RUN.switch("--verify", help="Read both sides back and compare them.")
@spot_check_option
@Heading.RUN.option(
    "--journal", type=click.Path(), metavar="FILE", help="Record progress here, for --resume."
)
@Heading.RUN.switch("--resume", help="Carry on from where the journal ends.")
@Heading.RUN.switch(
    "--start-or-resume", help="For cron: finish a run that stopped, or else do the whole job."
)
@Heading.RUN.switch("--quiet", help="Print nothing unless something is wrong.")
@Heading.RUN.switch(
    "--ignore-changes", help="Resume even if the disk no longer matches the journal."
)
@queue_depth_option
@Heading.PI.option(
    "--tag-order",
    type=click.Choice(TAG_ORDERS, case_sensitive=False),
    default="big",
    help="Byte order of the 80-bit tags of formats 1h and 3h. Default: big.",
)
@Heading.PLAN.option(
    "--emit",
    type=click.Choice(["nvme-cli"], case_sensitive=False),
    help="With --dry-run, print the commands for nvme-cli.",
)
@click.option("--trace", type=click.Path(), metavar="FILE", help="Log each command, for 'decode'.")
@refused_option("-t", why="-t is --timeout in nvme-cli 2.x, and --storage-tag in 3.x. Write which.")
@writes
def copy(out: Output, target: Target, **values: Any) -> int:
    """Copy ranges of blocks to one destination.

    Chooses the descriptor format, splits the job into the fewest commands, carries the tags across
    each split, and checks it all before sending anything. Numbers are decimal, 0x2b or 2Bh. LIST
    is numbers with commas between them, one for each range.
    """
    flags = take_flags(values)
    if values["from"] is None and values["to"] is None:
        return run_jobs(out, target, jobs_from_options(out, values, target), flags)
    _supersede_journal(flags)
    nodes = NodeCopy(out, target, values)
    return run_work(out, nodes.target, nodes, flags)


def _supersede_journal(flags: CopyFlags) -> None:
    if flags.options.journal and not flags.dry_run:
        supersede_finished(flags.options)


class Work(Protocol):
    """What differs between a plain copy, one between nodes, and a move."""

    def prepare(self, device: Device, options: CopyOptions, listener: Listener) -> Run:
        """Plan and check the run."""

    def report(self, run: Run, *, dry_run: bool) -> dict[str, Any]:
        """Show what the usual report lacks, and return the keys that it adds to the JSON."""


class _Copies(NamedTuple):
    """The work of a plain copy."""

    jobs: Sequence[Job]

    def prepare(self, device: Device, options: CopyOptions, listener: Listener) -> Run:
        return prepare_run(device, self.jobs, options, listener)

    def report(self, run: Run, *, dry_run: bool) -> dict[str, Any]:
        if not isinstance(run.loop, ReplayLoop):
            return {}
        keys = ("job", "status", "dnr", "dw0", "range", "message")
        return {"failures": [{key: getattr(f, key) for key in keys} for f in run.loop.failures]}


def run_jobs(out: Output, target: Target, jobs: Sequence[Job], flags: CopyFlags) -> int:
    """Plan, show and run plain copies, and return the exit code."""
    note_total(target, jobs)
    _supersede_journal(flags)
    return run_work(out, target, _Copies(jobs), flags)


def note_total(target: Target, jobs: Sequence[Job]) -> None:
    """Put the jobs' blocks in the JSON document of any error that comes before their plan."""
    blocks = None
    if jobs and all(job.counts_blocks for job in jobs):  # sizes in bytes need the device
        blocks = sum(sum(job.columns.counts) for job in jobs)
    target.session.failure_keys = {**target.session.failure_keys, "blocks_total": blocks}


def run_work(out: Output, target: Target, work: Work, flags: CopyFlags) -> int:
    """Open the device, plan, show and run the work, report on it, and return the exit code."""
    out.quiet = flags.quiet
    out.added_keys["overwrites"] = []  # until the survey, which a finished run does not need
    with ExitStack() as reporting:
        with target.open() as device, ExitStack() as stack:
            if flags.trace is not None:
                stack.enter_context(tracing(out, device, flags.trace, flags.options.tag_order))
            watcher = stack.enter_context(Watcher(out, device, yes=flags.yes))
            try:
                run = work.prepare(device, flags.options, watcher)
                watcher.follow(run)
                details = {}
                if flags.emit:
                    details = emit_nvme_cli(out, device, run.plans)
                else:
                    report.show_plans(out, run, flags.verbose)
                if flags.dry_run:
                    watcher.announce(dry_run=True)
                    if not flags.emit:  # a script may run on another host, or later
                        run.check_formats()
                        run.check_reservations()
                    result = run.dry_run()
                else:
                    result = run.execute()
            except KeyboardInterrupt as interrupt:
                doubt = "The destination may be partly written."
                interrupt.add_note(doubt if watcher.confirmed else NOTHING_WRITTEN)
                raise
            if not flags.dry_run:
                # A late signal must not cost the account of what was written.
                reporting.enter_context(on_stop_signals(lambda *_: None))
        details |= work.report(run, dry_run=flags.dry_run)
        report.show_result(out, run, result, details, dry_run=flags.dry_run)
    return EXIT_CODES[result.failure.kind] if result.failure else 0
