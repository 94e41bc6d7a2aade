"""The `conform` command."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from nvmecopy.cli.exit_codes import INTERRUPTED
from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.confirm import confirm_write, writes
from nvmecopy.cli.framework.params import Heading, Parsed, number
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.render.progress import Bar
from nvmecopy.errors import InputError
from nvmecopy.plan.formats.flags import parse_range
from nvmecopy.plan.job import Range
from nvmecopy.protocol.extent import Extent

if TYPE_CHECKING:
    from nvmecopy.conform.cases.case import Case


@command(
    "conform",
    example=[
        "nvmecopy conform",
        "nvmecopy conform /dev/nvme0 --scratch 1:4096+4096 --scratch 2:4096+4096",
        "nvmecopy conform /dev/nvme0n1 --scratch 4096+4096 -k overlap --yes -o junit",
        "nvmecopy conform /dev/nvme0n1 --scratch 4096+4096 --baseline last.json",
        "nvmecopy conform -k random --random 500 --seed 7",
    ],
    formats=["junit"],
    failure_keys={"cases": []},
)
@on_device
@Heading.BLOCKS.option(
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
@click.option("--random", "count", type=number(16), metavar="N", help="Add N generated commands.")
@click.option("--seed", type=number(), metavar="S", help="The seed for --random. Default: 0.")
@click.option("--strict", is_flag=True, help="Count a warning as a failure.")
@click.option(
    "--baseline",
    "baseline_path",
    type=click.Path(readable=False),
    metavar="FILE",
    help="Compare with an earlier -o json result. Only new failures and lost cases give exit 1.",
)
@Heading.RUN.switch(
    "--disruptive",
    help="Also write protect and reserve the scratch namespaces, and mark a block uncorrectable.",
)
@Heading.RUN.switch(
    "--allow-qemu-crash", help="On QEMU, also send the commands that can abort the virtual machine."
)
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
    strict: bool,
    baseline_path: str | None,
    disruptive: bool,
    allow_qemu_crash: bool,
    verbose: bool,
    force: bool,
    yes: bool,
) -> int:
    """Test a controller's Copy against the specification.

    Overwrites the scratch areas and nothing else, even if the controller accepts an illegal
    command. Each failure names the rule that it breaks and the commands that reproduce it.
    Exits with 1 if a case fails.
    """
    # These load the whole catalogue, which --help does not need.
    from nvmecopy.cli.commands.conform import baseline, report, repro  # noqa: PLC0415
    from nvmecopy.conform import run  # noqa: PLC0415
    from nvmecopy.conform.scratch import survey  # noqa: PLC0415

    if seed is not None and count is None:
        raise InputError("--seed is for generated commands. Add --random N.")
    if listing and out.format == "junit":
        raise InputError("--list has no results for JUnit. Use -o json.")
    if listing and baseline_path is not None:
        raise InputError("--list runs nothing to compare with --baseline. Leave one of them out.")
    earlier = None if baseline_path is None else baseline.load(baseline_path)
    with target.open() as device:
        options = target.session.options if device is target.session.device else target.options
        setup = survey(device, scratch, writing=not listing)
        setup = setup._replace(disruptive=disruptive, allow_qemu_crash=allow_qemu_crash)
        if (
            device.transport.traits.fresh_controller
            and not device.transport.traits.resets_controller
        ):
            other = options._replace(hostid=repro.OTHER_HOSTID)
            setup = setup._replace(other_host=lambda: device.open(device.name, options=other))
        cases = run.choose(setup, patterns, count or 0, seed or 0)
        if listing:
            report.show_list(out, cases, setup.proposals)
            return 0
        areas = ", ".join(map(str, setup.areas.values()))
        action = f"The tests will overwrite {areas} (NSID:SLBA+COUNT) on {device.name}."
        if disruptive:
            action += " At times they will keep all other I/O from those namespaces."
        places = [(area.nsid, Extent(area.slba, area.blocks)) for area in setup.areas.values()]
        with _progress(len(cases)) as progress:
            outcome = run.run(
                device,
                setup,
                cases,
                force=force,
                strict=strict,
                all_cases=not patterns,
                before_writing=lambda: confirm_write(
                    device, action, places, yes=yes, force=force, required=True
                ),
                progress=progress,
            )
    script = repro.ReproScript(device, options)
    changes = None if earlier is None else baseline.compare(outcome, earlier, patterns)
    if out.format == "junit":
        out.binary(report.junit(outcome, script, changes, device.name))
    elif out.json:
        out.document(report.document(outcome, script, changes))
    else:
        report.show(out, outcome, script, changes, verbose)
    report.show_notes(out, outcome, script, device.transport.traits.persistent)
    if outcome.interrupted:
        return INTERRUPTED
    return outcome.error.exit_code if outcome.error else int(not report.passed(outcome, changes))


@contextmanager
def _progress(total: int) -> Iterator[Callable[[Case], None]]:
    bar = Bar(in_bytes=False)
    begun = itertools.count(1)
    try:
        yield lambda case: bar.update(case.name.partition("/")[0], next(begun), total)
    finally:
        bar.hide()
