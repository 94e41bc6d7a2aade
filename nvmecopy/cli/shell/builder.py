"""The commands that build a copy step by step."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import click

from nvmecopy.cli.commands.copy.command import FLAG_NAMES, copy, run_jobs, take_flags
from nvmecopy.cli.framework.command import CliCommand, command
from nvmecopy.cli.framework.params import Callback, Parsed, number
from nvmecopy.cli.framework.target import Target
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.shell.draft import Draft
from nvmecopy.cli.shell.state import Shell, current_shell
from nvmecopy.errors import InputError
from nvmecopy.host.blocks.user_files import open_sinks
from nvmecopy.plan.formats import flags
from nvmecopy.plan.formats.range_file import load_jobs
from nvmecopy.plan.formats.schema import DESTINATION_MEANINGS, JOB_MEANINGS, RANGE_MEANINGS
from nvmecopy.plan.formats.writer import dump_jobs
from nvmecopy.plan.job import (
    JOB_SWITCHES,
    JOB_WIDTHS,
    PI_MODES,
    PLAIN,
    TAG_WIDTHS,
    Destination,
    Job,
    Range,
    given,
)
from nvmecopy.plan.units import in_blocks
from nvmecopy.text.numbers import Amount, Unit, parse_number, parse_position
from nvmecopy.text.wording import describe_extent, plural, quote
from nvmecopy.transport.base import Options

_SETTINGS = ("pi", *JOB_WIDTHS, *JOB_SWITCHES)
_BLANK = Job(Destination(), [])
_LISTED = 50


def _key_options(
    meanings: Mapping[str, str], widths: Mapping[str, int], switches: Iterable[str] = ()
) -> Callable[[Callback], Callback]:
    """An option for each of these keys of a range file."""

    def decorate(function: Callback) -> Callback:
        for key in reversed([*widths, *switches]):
            flag = key.replace("_", "-")
            if key in widths:
                option = click.option(f"--{flag}", type=number(widths[key]), help=meanings[key])
            else:
                option = click.option(f"--{flag}/--no-{flag}", default=None, help=meanings[key])
            function = option(function)
        return function

    return decorate


def _copy_options(*left_out: str) -> Callable[[CliCommand], CliCommand]:
    """The options of `copy` that say how to carry a job out."""

    def decorate(made: CliCommand) -> CliCommand:
        made.params[:0] = [
            param
            for param in copy.params
            if param.name in FLAG_NAMES and param.name not in left_out
        ]
        return made

    return decorate


def _typed(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _parse_place(text: str) -> Destination:
    nsid, colon, slba = text.rpartition(":")
    value, unit = parse_position(slba)
    return Destination(value, nsid=parse_number(nsid, 32) if colon else None, slba_unit=unit)


@command("dest", example=["dest 10001", "dest 1GiB", "dest 3:5000 --app-tag 0x1234"])
@click.argument("place", type=Parsed("place", _parse_place), metavar="[NSID:]SLBA")
@_key_options(DESTINATION_MEANINGS, TAG_WIDTHS)
def dest(out: Output, place: Destination, **tags: int | None) -> None:
    """Set the draft's destination.

    Without NSID it is in the namespace in use now; a later 'use' does not move it.
    """
    shell = current_shell()
    nsid = shell.nsid if place.nsid is None else place.nsid
    shell.draft.change(destination=replace(place, nsid=nsid, **_typed(tags)))
    _show_summary(out, shell.draft.job)


@command("add", example=["add 101+50 2300-2399", "add 2:0+8 --fco", "add 1MiB+64KiB 2:all"])
@click.argument(
    "sources",
    nargs=-1,
    required=True,
    type=Parsed("range", flags.parse_range),
    metavar="[NSID:]SLBA+COUNT...",
)
@_key_options(RANGE_MEANINGS, TAG_WIDTHS)
@click.option("--fco", is_flag=True, help=RANGE_MEANINGS["fco"])
def add(out: Output, sources: tuple[Range, ...], **fields: Any) -> None:
    """Add source ranges to the draft.

    A range may also be written [NSID:]FIRST-LAST or [NSID:]all, and SLBA and COUNT may be sizes.
    Without NSID it lies in the namespace that 'use' chose, or else in the destination's.
    """
    shell = current_shell()
    placed = [replace(item, nsid=_source_nsid(shell, item), **_typed(fields)) for item in sources]
    for item in placed:
        shell.draft.add(item)
    _show_summary(out, shell.draft.job)


def _source_nsid(shell: Shell, item: Range) -> int | None:
    if item.nsid is not None:
        return item.nsid
    chosen = shell.device.nsid
    destination = shell.draft.job.destination.nsid
    if None not in (chosen, destination) and chosen != destination:
        extent = _as_typed(item)
        raise InputError(
            f"Namespace {chosen} is in use and the destination is in namespace {destination}, so "
            f"the range could be in either. Write {chosen}:{extent} or {destination}:{extent}."
        )
    return chosen


def _source_lbas(item: Range) -> str:
    if item.counts_blocks:
        return f"{item.slba}-{item.slba + item.count - 1}"
    return _as_typed(item)


def _as_typed(item: Range) -> str:
    return f"{Amount(item.slba, item.slba_unit)}+{Amount(item.count, item.count_unit)}"


def _in_blocks(out: Output, job: Job) -> Job:
    """Return the draft with its sizes as blocks. If they make none yet, warn and leave them."""
    if job.counts_blocks:
        return job
    device = current_shell().device
    try:
        nsid = device.resolve_nsid(job.destination.nsid)
        return in_blocks(job, nsid, device.facts({nsid, *job.source_nsids(nsid)}).namespaces)
    except InputError as error:
        out.warn(str(error))
        return job


@command("drop", example=["drop 0", "drop 2 3"])
@click.argument("indexes", nargs=-1, required=True, type=number(), metavar="INDEX...")
def drop(out: Output, indexes: tuple[int, ...]) -> None:
    """Remove ranges from the draft, by their numbers in 'ranges'."""
    draft = current_shell().draft
    draft.drop(set(indexes))
    _show_summary(out, draft.job)


@command("set", example=["set --pi replace --fua", "set --reset"])
@click.option("--pi", type=click.Choice(PI_MODES, case_sensitive=False), help=JOB_MEANINGS["pi"])
@_key_options(JOB_MEANINGS, JOB_WIDTHS, JOB_SWITCHES)
@click.option("--reset", is_flag=True, help="First put every field back to its default.")
def set_fields(out: Output, reset: bool, **fields: Any) -> None:
    """Set the draft's PI handling, format and other fields."""
    draft = current_shell().draft
    typed = _typed(fields)
    [job] = flags.override([_BLANK if reset else draft.job], {}, typed)
    draft.change(**{name: getattr(job, name) for name in _SETTINGS})
    _show_summary(out, draft.job)


@command("ranges", example="ranges")
@click.option("--all", "everything", is_flag=True, help=f"Not just the first {_LISTED}.")
def ranges(out: Output, everything: bool) -> None:
    """List the draft's ranges."""
    job = _in_blocks(out, current_shell().draft.job)
    shown = job.ranges[: None if everything or out.json else _LISTED]
    rows = [
        [
            index,
            job.destination.nsid if item.nsid is None else item.nsid,
            _source_lbas(item),
            item.count if item.counts_blocks else None,
            _words(given(item, ("fco", *TAG_WIDTHS), PLAIN)),
        ]
        for index, item in enumerate(shown)
    ]
    if rows:
        out.table([">Range", ">NSID", "Source LBAs", ">Blocks", ""], rows)
    if len(shown) < len(job.ranges):
        out.line(f"... and {len(job.ranges) - len(shown)} more, which --all lists.")
    keys = ("nsid", "slba", "count", "fco", *TAG_WIDTHS)
    unknown = {"slba": None, "count": None}
    listed = [
        {key: getattr(item, key) for key in keys} | ({} if item.counts_blocks else unknown)
        for item in shown
    ]
    _show_draft(out, job, ranges=listed)


def _words(fields: Mapping[str, object]) -> str:
    def word(key: str, value: object) -> str:
        if isinstance(value, bool):
            return key if value else f"no {key}"
        return f"{key} {value:#x}" if isinstance(value, int) else f"{key} {value}"

    return ", ".join(word(*field) for field in fields.items())


def _show_summary(out: Output, job: Job) -> None:
    _show_draft(out, _in_blocks(out, job))


def _show_draft(out: Output, job: Job, **more: object) -> None:
    place = job.destination
    blocks = sum(job.columns.counts) if job.counts_blocks else None
    destination = {key: getattr(place, key) for key in DESTINATION_MEANINGS}
    if place.slba_unit != Unit.BLOCKS:
        destination["slba"] = None
    out.document(
        {
            "ok": True,
            "destination": destination,
            "range_count": len(job.ranges),
            "blocks_total": blocks,
            **{key: getattr(job, key) for key in _SETTINGS},
            **more,
        }
    )
    what = plural(len(job.ranges), "range") if job.ranges else "no ranges"
    if blocks:
        what += f", {plural(blocks, 'block')}"
    where = "no destination"
    if place.slba is not None:
        namespace = "the namespace in use" if place.nsid is None else f"namespace {place.nsid}"
        extent = describe_extent(place.slba, blocks or 1)
        if any(each.nsid not in (None, place.nsid) for each in job.columns.templates):
            extent = f"LBA {place.slba}"  # another namespace's blocks may be of another size
        if place.slba_unit != Unit.BLOCKS:
            extent = f"offset {Amount(place.slba, place.slba_unit)}"
        where = f"to {extent} of {namespace}"
    fields = _words(given(place, TAG_WIDTHS, Destination()) | given(job, _SETTINGS, _BLANK))
    out.line(f"Draft: {what}, {where}{f' ({fields})' if fields else ''}.")


@_copy_options(
    "dry_run",
    "verify",
    "spot_check",
    "journal",
    "resume",
    "queue_depth",
    "trace",
    "force",
    "yes",
    "keep_going",
)
@command("plan", example=["plan", "plan -v"], failure_keys=copy.failure_keys)
def plan(out: Output, **values: Any) -> int:
    """Show the draft's plan and findings, and change nothing."""
    return _carry_out(out, values | {"dry_run": True})


@_copy_options("dry_run", "emit", "keep_going")
@command("submit", example=["submit", "submit --verify"], failure_keys=copy.failure_keys)
def submit(out: Output, **values: Any) -> int:
    """Run the draft, as 'copy' would. The draft stays."""
    code = _carry_out(out, values)
    if not code:
        current_shell().draft.unsaved = False
    return code


def _carry_out(out: Output, values: dict[str, Any]) -> int:
    shell = current_shell()
    copy_flags = take_flags(values)
    return run_jobs(out, Target(shell, None, None, Options()), [shell.draft.whole()], copy_flags)


@command("save", example="save ranges.yaml")
@click.argument("file", type=click.Path(readable=False))
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
def save(out: Output, file: str, force: bool) -> None:
    """Write the draft to a range file, in YAML."""
    draft = current_shell().draft
    text = dump_jobs([draft.with_ranges()])
    if file in ("", "-") or file.lower().endswith((".csv", ".tsv", ".json")):
        raise InputError(f"{quote(file)} is no name for a YAML file. Use one that ends in .yaml.")
    if os.path.lexists(file) and not force:
        raise InputError(f"{file} exists. Choose another name, or add --force to replace it.")
    with open_sinks([file]) as (write,):
        assert write is not None
        write(text.encode())
    draft.unsaved = False
    out.document({"ok": True, "file": file})
    out.line(f"Saved {plural(len(draft.job.ranges), 'range')} to {file}.")


@command("load", example=["load ranges.yaml", "load cross-namespace.yaml --copy 2"])
@click.argument("file", type=click.Path(readable=False))
@click.option("--copy", "which", type=number(), metavar="N", help="The file's Nth copy, from 1.")
@click.option("--force", is_flag=True, help="Even if the draft has changes that are not saved.")
def load(out: Output, file: str, which: int | None, force: bool) -> None:
    """Replace the draft with a range file."""
    shell = current_shell()
    if shell.draft.unsaved and shell.draft.job.ranges and not force:
        raise InputError("The draft is not saved. Use 'save FILE' first, or add --force.")
    jobs = load_jobs(file)
    if which is None and len(jobs) > 1:
        raise InputError(
            f"{file} holds {len(jobs)} copies, and a draft is one. Choose it with --copy N, or "
            "run them all with 'copy --ranges'."
        )
    if which is not None and not 1 <= which <= len(jobs):
        raise InputError(f"{file} has no copy {which}. Give --copy 1 to {len(jobs)}.")
    shell.draft = Draft(jobs[(which or 1) - 1])
    _show_summary(out, shell.draft.job)


@command("clear", example="clear")
def clear(out: Output) -> None:
    """Empty the draft. Ctrl-L clears the screen."""
    shell = current_shell()
    shell.draft = Draft()
    _show_summary(out, shell.draft.job)
