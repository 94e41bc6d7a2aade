"""The flags that describe a copy job, and the jobs that they make."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any

import click

from nvmecopy.cli.common import Callback, Parsed, number, number_list
from nvmecopy.cli.output import Output
from nvmecopy.plan import flags
from nvmecopy.plan.job import JOB_SWITCHES, JOB_WIDTHS, PI_MODES, Destination, Job
from nvmecopy.spec.errors import InputError

_DESTINATION = ("slba", "ref_tag", "storage_tag", "app_tag", "app_tag_mask")


def _once(ctx: click.Context, param: click.Parameter, values: Sequence[object]) -> object:
    """Click would keep the last of two, and quietly drop a destination or a list of sources."""
    if len(values) > 1:
        raise click.BadParameter("it is given more than once. Keep one.", ctx, param)
    return values[0] if values else None


def _value(*names: str, **settings: Any) -> Callable[[Callback], Callback]:
    return click.option(*names, multiple=True, callback=_once, **settings)


def _switch(*names: str, help: str) -> Callable[[Callback], Callback]:
    return click.option(*names, is_flag=True, help=help)


_OPTIONS = [
    _value(
        "--ranges",
        "file",
        type=click.Path(allow_dash=True, readable=False),
        metavar="FILE",
        help="A range file in YAML, JSON, CSV or TSV; - is standard input.",
    ),
    click.option(
        "--range",
        "sources",
        type=Parsed("range", flags.parse_range),
        multiple=True,
        help="A source, as [NSID:]SLBA+COUNT or [NSID:]FIRST-LAST. Repeatable.",
    ),
    _value("-d", "--sdlba", "slba", type=number(), help="The destination's first block."),
    _value("-s", "--slbs", type=number_list(), help="Each range's first block."),
    _value("-b", "--blocks", type=number_list(), help="Each range's length, 0's based."),
    _value("-N", "--snsids", type=number_list(32), help="Each range's namespace."),
    _value("-O", "--sopts", type=number_list(16), help="Each range's options; FCO is 0x8000."),
    _value("-F", "--format", type=number(4), help="The descriptor format, 0 to 3."),
    _value(
        "--pi",
        type=click.Choice(PI_MODES, case_sensitive=False),
        help="What to do with PI. keep renumbers only the reference tags, through the host.",
    ),
    _value("-P", "--prinfor", type=number(4), help="PRINFO for the read side, in place of --pi."),
    _value("-p", "--prinfow", type=number(4), help="PRINFO for the write side, in place of --pi."),
    _value("-r", "--ref-tag", type=number(80), help="The destination's first reference tag."),
    _value("-a", "--app-tag", type=number(16), help="The destination's application tag."),
    _value("-m", "--app-tag-mask", type=number(16), help="Its mask, for the write-side check."),
    _value("--storage-tag", type=number(), help="The destination's storage tag."),
    _value("-R", "--expected-ref-tags", type=number_list(80), help="Each range's reference tag."),
    _value("-A", "--expected-app-tags", type=number_list(16), help="Each range's application tag."),
    _value("-M", "--expected-app-tag-masks", type=number_list(16), help="Each range's mask."),
    _value("--expected-storage-tags", type=number_list(), help="Each range's storage tag."),
    _switch("--storage-tag-check", help="Check storage tags on both sides."),
    _switch("--stcr", help="Check storage tags on the read side."),
    _switch("--stcw", help="Check storage tags on the write side."),
    _switch(
        "-f", "--force-unit-access", "fua", help="Complete only once the data is on the media."
    ),
    _switch("-l", "--limited-retry", help="Ask the controller for limited retry efforts."),
    _value("-T", "--dir-type", "dtype", type=number(4), help="The directive type."),
    _value("-S", "--dir-spec", "dspec", type=number(16), help="The directive's value."),
]


def job_options(function: Callback) -> Callback:
    for option in reversed(_OPTIONS):
        function = option(function)
    return function


def jobs_from_options(out: Output, values: dict[str, Any], nsid: int | None) -> list[Job]:
    """`values` are those of `job_options`, and `nsid` is -n."""
    given = {k: v for k, v in values.items() if v is not None and v is not False and v != ()}
    if given.get("storage_tag_check"):
        given |= {"stcr": True, "stcw": True}
    if "pi" in given and given.keys() & {"prinfor", "prinfow"}:
        raise InputError("--pi and --prinfor or --prinfow both choose the handling. Keep one.")
    lists = {name: given[name] for name in flags.LISTS if name in given}
    if "file" not in given:
        jobs = [Job(Destination(), flags.ranges_from_flags(given.get("sources", ()), lists))]
    elif lists or "sources" in given:
        other = next(iter(lists), "range").replace("_", "-")
        raise InputError(f"--ranges and --{other} both describe the sources. Use one of them.")
    else:
        jobs = _load(given["file"])
    destination = {name: given[name] for name in _DESTINATION if name in given}
    if nsid is not None:
        destination["nsid"] = nsid
        for job in jobs:
            if job.destination.nsid not in (None, nsid):
                out.warn(f"-n {nsid} overrides namespace {job.destination.nsid} of {job.place()}.")
    settings = {name: given[name] for name in ("pi", *JOB_WIDTHS, *JOB_SWITCHES) if name in given}
    return flags.override(jobs, destination, settings)


def _load(file: str) -> list[Job]:
    from nvmecopy.plan.rangefile import load_jobs, read_jobs

    if file != "-":
        return load_jobs(file)
    if sys.stdin is None:
        raise InputError("Standard input is closed. Name a file with --ranges.")
    return read_jobs(sys.stdin.buffer, "standard input")
