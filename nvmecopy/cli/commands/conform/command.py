"""The `conform` command."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import click

from nvmecopy.cli.commands.conform import baseline, report, scripts, text
from nvmecopy.cli.commands.conform.findings import Findings
from nvmecopy.cli.commands.conform.repro import OTHER_HOSTID, Reproducer
from nvmecopy.cli.exit_codes import INTERRUPTED, OUTPUT_FAILED
from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.confirm import confirm_write, writes
from nvmecopy.cli.framework.params import Heading, Parsed, number
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.render.progress import Bar
from nvmecopy.cli.report import files
from nvmecopy.conform import run
from nvmecopy.conform.cases.case import Case
from nvmecopy.conform.scratch import TestSetup, survey
from nvmecopy.errors import InputError, NvmeCopyError
from nvmecopy.host.device import Device
from nvmecopy.host.provenance import Provenance
from nvmecopy.plan.formats.flags import parse_range
from nvmecopy.plan.job import Range
from nvmecopy.protocol.extent import Extent
from nvmecopy.transport.base import Options


class _Flags(NamedTuple):
    """The command's own flags."""

    scratch: tuple[Range, ...]
    patterns: tuple[str, ...]
    case_name: str | None
    listing: bool
    random_count: int | None
    seed: int | None
    strict: bool
    ocp: bool
    baseline_path: str | None
    report_paths: tuple[str, ...]
    scripts_folder: str | None
    disruptive: bool
    allow_qemu_crash: bool
    verbose: bool
    force: bool
    yes: bool


@command(
    "conform",
    example=[
        "nvmecopy conform",
        "nvmecopy conform /dev/nvme0 --scratch 1:4096+4096 --scratch 2:4096+4096",
        "nvmecopy conform /dev/nvme0n1 --scratch 4096+4096 -k overlap --yes -o junit",
        "nvmecopy conform /dev/nvme0n1 --scratch 4096+4096 --baseline last.json",
        "nvmecopy conform sim:spdk -n 1 --report spdk.html --scripts failures",
        "nvmecopy conform -k random --random 500 --seed 7",
    ],
    formats=["junit"],
    failure_keys={"cases": [], "provenance": None},
)
@on_device
@Heading.BLOCKS.option(
    "--scratch",
    type=Parsed("range", parse_range),
    multiple=True,
    metavar="NSID:SLBA+COUNT",
    help="Blocks that may be overwritten. Repeatable: one for each namespace.",
)
@Heading.CASES.option(
    "-k",
    "--select",
    "patterns",
    multiple=True,
    metavar="PATTERN",
    help="Only the cases whose names contain this; * is any text. Repeatable.",
)
@Heading.CASES.option(
    "--case", "case_name", metavar="NAME", help="Only this case. Exits with 0 only if it passes."
)
@Heading.CASES.option("--list", "listing", is_flag=True, help="List the cases, and write nothing.")
@Heading.CASES.option(
    "--random", "random_count", type=number(16), metavar="N", help="Add N generated commands."
)
@Heading.CASES.option(
    "--seed", type=number(), metavar="S", help="The seed for --random. Default: 0."
)
@Heading.RESULTS.option(
    "--strict", is_flag=True, help="Count a warning as a failure, except in the OCP cases."
)
@Heading.RESULTS.option(
    "--ocp", is_flag=True, help="Count a warning in the OCP cases as a failure."
)
@Heading.RESULTS.option(
    "--baseline",
    "baseline_path",
    type=click.Path(readable=False),
    metavar="FILE",
    help="Compare with an earlier JSON result, and exit with 1 only if this one is worse.",
)
@files.report_option
@Heading.RESULTS.option(
    "--scripts",
    "scripts_folder",
    type=click.Path(readable=False),
    metavar="DIR",
    help="Save a script for each failure, which reproduces it with bash and nvme-cli alone.",
)
@Heading.CASES.switch(
    "--disruptive",
    help="Also write protect and reserve the scratch namespaces, and mark a block uncorrectable.",
)
@Heading.CASES.switch(
    "--allow-qemu-crash", help="On QEMU, also send the commands that can abort the virtual machine."
)
@click.option("-v", "--verbose", is_flag=True, help="Show every case, not only those that fail.")
@writes
def conform(out: Output, target: Target, **values: Any) -> int:
    """Test a controller's Copy against the specification.

    Overwrites the scratch areas and nothing else, even if the controller accepts an illegal
    command. Each failure names the rule that it breaks and a command that reproduces it. The OCP
    cases test OCP's Datacenter NVMe SSD Specification. Exits with 1 if a case fails.
    """
    flags = _Flags(**values)
    _check_flags(out, flags)
    earlier = None
    if flags.baseline_path is not None:
        earlier = baseline.load(flags.baseline_path)
    with target.open() as device:
        files.check_reports(flags.report_paths, device, [flags.baseline_path])
        options = target.options
        if device is target.session.device:
            options = target.session.options
        setup = _survey(device, options, flags)
        if flags.case_name is None:
            cases = run.choose(setup, flags.patterns, flags.random_count or 0, flags.seed or 0)
        else:
            cases = [run.named_case(setup, flags.case_name)]
        if flags.listing:
            text.show_list(out, cases, setup.proposals)
            return 0
        provenance = Provenance.of(device, target.session.arguments)
        reproducer = Reproducer(device.name, options, _flags_for_one_case(device, setup, flags))
        outcome = _run(device, setup, cases, flags)
    changes = None
    if earlier is not None:
        changes = baseline.compare(outcome, earlier, flags.patterns)
    findings = Findings(outcome, provenance, reproducer, changes)
    saved = _present(out, findings, device, flags)
    return _exit_code(findings, saved)


def _check_flags(out: Output, flags: _Flags) -> None:
    if flags.seed is not None and flags.random_count is None:
        raise InputError("--seed is for generated commands. Add --random N.")
    compares = flags.baseline_path is not None
    saves = flags.report_paths or flags.scripts_folder is not None
    if flags.case_name is not None and (flags.patterns or flags.random_count or compares):
        raise InputError("--case runs one case alone. Leave out -k, --random and --baseline.")
    if flags.listing and out.format == "junit":
        raise InputError("--list has no results for JUnit. Use -o json.")
    if flags.listing and compares:
        raise InputError("--list runs nothing to compare with --baseline. Leave one of them out.")
    if flags.listing and saves:
        raise InputError("--list has no results for --report or --scripts. Use -o json.")
    if flags.scripts_folder is not None:
        scripts.check_folder(flags.scripts_folder)


def _survey(device: Device, options: Options, flags: _Flags) -> TestSetup:
    setup = survey(device, flags.scratch, writing=not flags.listing)
    setup = setup._replace(disruptive=flags.disruptive, allow_qemu_crash=flags.allow_qemu_crash)
    traits = device.transport.traits
    # Only where each connection gets a controller of its own can a second one be another host.
    if traits.fresh_controller and not traits.resets_controller:
        other = options._replace(hostid=OTHER_HOSTID)
        return setup._replace(other_host=lambda: device.open(device.name, options=other))
    return setup


def _flags_for_one_case(device: Device, setup: TestSetup, flags: _Flags) -> list[str]:
    """Return the flags under which a case is what it was in this run.

    --yes and --force are left out. The line may be pasted on another machine, or after a boot that
    has given this node's name to another drive.
    """
    words = []
    if setup.named:
        words += [f"--scratch={area}" for area in setup.areas.values()]
    elif device.nsid is not None:
        words.append(f"--namespace-id={device.nsid}")
    switches = {"--disruptive": flags.disruptive, "--allow-qemu-crash": flags.allow_qemu_crash}
    return words + [switch for switch, on in switches.items() if on]


def _run(device: Device, setup: TestSetup, cases: list[Case], flags: _Flags) -> run.RunResult:
    areas = ", ".join(map(str, setup.areas.values()))
    action = f"The tests will overwrite {areas} (NSID:SLBA+COUNT) on {device.name}."
    if flags.disruptive:
        action += " At times they will keep all other I/O from those namespaces."
    places = [(area.nsid, Extent(area.slba, area.blocks)) for area in setup.areas.values()]

    def ask() -> None:
        confirm_write(device, action, places, yes=flags.yes, force=flags.force, required=True)

    with _progress(len(cases)) as progress:
        outcome = run.run(
            device,
            setup,
            cases,
            force=flags.force,
            strict=flags.strict,
            ocp=flags.ocp,
            all_cases=not flags.patterns and flags.case_name is None,
            before_writing=ask,
            progress=progress,
        )
    if flags.case_name is not None and outcome.whole and outcome.results[0].result == "skip":
        # Whoever runs one case takes exit code 0 to mean that its fault is gone.
        reason = outcome.results[0].observed
        outcome.error = NvmeCopyError(f"The case was skipped, so it shows nothing. {reason}")
    return outcome


def _present(out: Output, findings: Findings, device: Device, flags: _Flags) -> bool:
    """Save the files and print the result. Returns whether every file was saved."""
    saved = True
    if flags.scripts_folder is not None:
        saved = scripts.save(out, findings, flags.scripts_folder, device)
    result = report.build(findings)
    saved &= files.publish(out, result, flags.report_paths)
    if out.format == "normal":
        text.show(out, findings, result, flags.verbose)
    text.show_notes(out, findings)
    return saved


def _exit_code(findings: Findings, saved: bool) -> int:
    outcome = findings.outcome
    if outcome.interrupted:
        return INTERRUPTED
    if outcome.error:
        return outcome.error.exit_code
    if not findings.passed:
        return 1
    return 0 if saved else OUTPUT_FAILED


@contextmanager
def _progress(total: int) -> Iterator[Callable[[Case], None]]:
    bar = Bar(in_bytes=False)
    begun = itertools.count(1)
    try:
        yield lambda case: bar.update(case.name.partition("/")[0], next(begun), total)
    finally:
        bar.hide()
