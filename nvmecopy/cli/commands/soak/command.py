"""The `soak` command: a run, or with --check the judging of a drive after one was cut short."""

from __future__ import annotations

import re
import secrets
import shlex
from contextlib import ExitStack
from typing import Any

import click

from nvmecopy.capture.forms import trace
from nvmecopy.cli.commands.soak import report, terminal
from nvmecopy.cli.exit_codes import INTERRUPTED, OUTPUT_FAILED
from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.confirm import confirm_write, writes
from nvmecopy.cli.framework.params import Heading, Parsed, number
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.render.progress import Bar
from nvmecopy.cli.report.files import check_replaceable, check_reports, publish, report_option, save
from nvmecopy.errors import InputError, NvmeCopyError
from nvmecopy.files import check_output
from nvmecopy.host.ana import require_access
from nvmecopy.host.device import Device
from nvmecopy.host.journals.place import check_journal_place
from nvmecopy.host.provenance import Provenance
from nvmecopy.plan.formats.flags import parse_range
from nvmecopy.protocol.extent import Extent
from nvmecopy.soak import journal
from nvmecopy.soak.check import Check
from nvmecopy.soak.run import DEFAULT_DEPTH, Soak, SoakOptions
from nvmecopy.soak.space import choose_areas
from nvmecopy.soak.workload.mix import DEFAULT_MIX, describe_mix, parse_mix
from nvmecopy.text.wording import quote
from nvmecopy.transport.base import KEY_OPTIONS, Options

_DEFAULT_SECONDS = 60
_UNITS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_PATH = click.Path(readable=False)
# The journal says all of this, or a check has no use for it.
_NOT_WITH_CHECK = ("scratch", "seconds", "commands", "seed", "mix", "no_quirks", "trace")


def _parse_duration(text: str) -> float:
    found = re.fullmatch(r"\s*([0-9]{1,9}(?:\.[0-9]{1,9})?)\s*([a-z]*)\s*", text.lower())
    if not found or found[2] not in _UNITS or not float(found[1]):
        raise InputError(f"{quote(text)} is not a time above 0. Write it as in 90, 30m, 8h or 2d.")
    return float(found[1]) * _UNITS[found[2]]


@command(
    "soak",
    example=[
        "nvmecopy soak --seconds 5",
        "nvmecopy soak /dev/nvme0 --scratch 1:1GiB+1GiB --scratch 2:1GiB+1GiB",
        "nvmecopy soak /dev/nvme0n1 --scratch 1GiB+1GiB --seconds 8h --report soak.html",
        "nvmecopy soak /dev/nvme0n1 --scratch 1GiB+1GiB --journal soak.journal",
        "nvmecopy soak /dev/nvme0n1 --check --journal soak.journal",
    ],
    formats=["junit"],
    failure_keys={"story": None, "provenance": None},
)
@on_device
@Heading.BLOCKS.option(
    "--scratch",
    type=Parsed("range", parse_range),
    multiple=True,
    metavar="NSID:SLBA+COUNT",
    help="Blocks that may be overwritten. Repeatable: one for each namespace.",
)
@Heading.RUN.option(
    "--seconds",
    type=Parsed("time", _parse_duration),
    help=f"How long to mix commands, as in 90, 30m or 8h. Default: {_DEFAULT_SECONDS}.",
)
@Heading.RUN.option(
    "--commands", type=number(32), metavar="N", help="End the mix after about N commands."
)
@Heading.RUN.option(
    "--seed", type=number(), metavar="S", help="The same seed repeats a run. Default: a new one."
)
@Heading.RUN.option(
    "--queue-depth",
    type=number(16),
    metavar="N",
    help=f"How many commands to keep in flight. Default: {DEFAULT_DEPTH}.",
)
@Heading.RUN.option(
    "--mix",
    type=Parsed("mix", parse_mix),
    metavar="NAME=WEIGHT,...",
    help=f"The commands to send. Default: {describe_mix(DEFAULT_MIX).replace(',', ', ')}.",
)
@Heading.RUN.switch("--no-quirks", help="Do not steer around this controller's known faults.")
@Heading.FILES.option(
    "--journal", type=_PATH, metavar="FILE", help="Record what --check needs after a power cut."
)
@Heading.FILES.switch("--check", help="Judge the drive by the journal. This writes no block.")
@Heading.FILES.option(
    "--trace",
    type=_PATH,
    metavar="FILE",
    help="Where a failure saves the last commands. Default: soak-SEED.trace.",
)
@report_option
@writes
def soak(out: Output, target: Target, check: bool, **flags: Any) -> int:
    """Test Copy under load, and across a power cut.

    Overwrites the scratch areas and nothing else, with many commands in flight, and checks every
    block. Exits with 1 if a block is wrong or a command fails, and with 3 if the device is lost.
    """
    for name in ("commands", "queue_depth"):
        if flags[name] == 0:
            raise InputError(f"--{name.replace('_', '-')} is 0. Give 1 or more.")
    if check:
        _refuse_beside_check(flags)
    with target.open() as device, ExitStack() as stack:
        check_reports(flags["report_paths"], device, [flags["journal"], flags["trace"]])
        if flags["journal"] is not None:
            if not device.transport.traits.persistent:
                raise InputError(
                    "A throwaway simulator keeps nothing that a journal could check. Name the "
                    "DEVICE, or make an image with 'nvmecopy sim create'."
                )
            check_output(flags["journal"], device.transport.traits.backing_files)
            stack.enter_context(journal.locked(flags["journal"]))
        provenance = Provenance.of(device, target.session.arguments)
        if check:
            return _check(out, device, provenance, flags)
        shared = device is target.session.device
        connection = target.session.options if shared else target.options
        return _run(out, device, connection, provenance, flags)


def _refuse_beside_check(flags: dict[str, Any]) -> None:
    if flags["journal"] is None:
        raise InputError("--check needs the journal of a run. Add --journal FILE.")
    for name in _NOT_WITH_CHECK:
        if flags[name] is not None and flags[name] is not False and flags[name] != ():
            raise InputError(f"--check goes by the journal. Leave out --{name.replace('_', '-')}.")


def _run(
    out: Output, device: Device, connection: Options, provenance: Provenance, flags: dict[str, Any]
) -> int:
    options = SoakOptions(
        seed=secrets.randbelow(1 << 32) if flags["seed"] is None else flags["seed"],
        seconds=flags["seconds"] or (None if flags["commands"] else _DEFAULT_SECONDS),
        commands=flags["commands"],
        depth=flags["queue_depth"],
        mix=flags["mix"],
        avoid_quirks=not flags["no_quirks"],
        journal=flags["journal"],
    )
    bar = Bar(in_bytes=False, details=lambda: terminal.live_lines(run))

    def say(text: str) -> None:
        bar.hide()
        out.note(text)

    setup = choose_areas(device, flags["scratch"])
    require_access(device, list(setup.areas), say)
    run = Soak(device, setup, options, say)
    trace_path = flags["trace"] or f"soak-{options.seed}.trace"
    if flags["trace"]:
        check_replaceable("--trace", trace_path, device, [options.journal])
    extents = [(area.namespace, Extent(area.slba, area.blocks)) for area in setup.areas.values()]
    if options.journal is not None:
        journal.require_replaceable(options.journal)
        for note in check_journal_place(options.journal, device, extents, "the soak"):
            out.warn(note.text)
    with device.transport.claim(writes=list(setup.areas), force=flags["force"]):
        action = f"The soak will overwrite {run.space} (NSID:SLBA+COUNT) on {device.name}."
        places = [(namespace.nsid, extent) for namespace, extent in extents]
        confirm_write(device, action, places, yes=flags["yes"], force=flags["force"], required=True)
        # A run that the host does not survive prints no report, so this comes first.
        out.note(f"Soaking with --seed {options.seed}.")
        try:
            run.run(lambda: bar.update(run.phase, int(run.fraction * 1000), 1000))
        finally:
            bar.hide()
    next_steps = report.NextSteps()
    if isinstance(run.error, NvmeCopyError) and run.history.commands:
        next_steps = next_steps._replace(trace=_save_trace(out, device, run, trace_path))
    if run.error and run.journal_written and not run.story:
        next_steps = next_steps._replace(check=_check_line(device, connection, flags["journal"]))
    result = report.of_run(run, provenance, next_steps)
    saved = publish(out, result, flags["report_paths"])
    terminal.show(out, result, run.story, next_steps, run.statistics)
    if isinstance(run.error, KeyboardInterrupt):
        return INTERRUPTED
    if run.error:
        return run.error.exit_code
    return 0 if saved else OUTPUT_FAILED


def _check(out: Output, device: Device, provenance: Provenance, flags: dict[str, Any]) -> int:
    check = Check(device, flags["journal"], out.note)
    bar = Bar(in_bytes=False)
    try:
        check.run(
            flags["queue_depth"] or DEFAULT_DEPTH,
            lambda: bar.update("Checking", check.blocks_checked, check.space.blocks),
        )
    finally:
        bar.hide()
    result = report.of_check(check, provenance)
    saved = publish(out, result, flags["report_paths"])
    terminal.show(out, result, check.story, report.NextSteps())
    if check.story:
        return 1
    return 0 if saved else OUTPUT_FAILED


def _save_trace(out: Output, device: Device, run: Soak, path: str) -> str | None:
    """Save the last commands, and return the file's name if that worked."""
    lines = [trace.header()]
    for sent in run.history.commands:
        lines.append(f"# command {sent.operation.number}\n")
        lines.append(trace.entry(sent.sqe, False, sent.payload, sent.status, sent.dw0))
    try:
        check_replaceable("--trace", path, device, [run.options.journal])
    except InputError as error:
        out.warn(f"The trace was not saved. {error}")
        return None
    return path if save(out, path, "".join(lines).encode()) else None


def _check_line(device: Device, connection: Options, path: str) -> str:
    """Return the command that judges the drive. A secret that was typed is left to be added."""
    words = ["nvmecopy", "soak", device.name, "--check", "--journal", path]
    for name in ("hostnqn", "hostid", *KEY_OPTIONS):
        if value := getattr(connection, name):
            typed_secret = name in KEY_OPTIONS and not value.startswith("@")
            words += [f"--{name.replace('_', '-')}", "KEY" if typed_secret else value]
    return shlex.join(words)
