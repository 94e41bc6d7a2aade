"""The flags that describe a copy job, and the jobs that they make."""

from __future__ import annotations

import re
import sys
from typing import Any

import click

from nvmecopy.cli.framework.field_options import (
    directive_options,
    mask_option,
    media_options,
    tag_options,
)
from nvmecopy.cli.framework.params import POSITION, Heading, Parsed, number, number_list, options
from nvmecopy.cli.framework.target import Target
from nvmecopy.cli.render.output import Output
from nvmecopy.errors import InputError
from nvmecopy.plan.formats import flags
from nvmecopy.plan.job import JOB_SWITCHES, JOB_WIDTHS, PI_MODES, Destination, Job
from nvmecopy.text.wording import quote

_DESTINATION = ("slba", "ref_tag", "storage_tag", "app_tag", "app_tag_mask")


job_options = options(
    Heading.JOB.option(
        "--ranges",
        "file",
        type=click.Path(allow_dash=True, readable=False),
        metavar="FILE",
        help="A range file in YAML, JSON, CSV or TSV; - is standard input.",
    ),
    Heading.JOB.option(
        "--range",
        "sources",
        type=Parsed("range", flags.parse_range),
        multiple=True,
        help="A source, as [NSID:]SLBA+COUNT, FIRST-LAST or all. SLBA and COUNT may be sizes, "
        "as in 1GiB+4MiB. Repeatable.",
    ),
    Heading.JOB.option(
        "-d",
        "--sdlba",
        "slba",
        type=POSITION,
        help="The destination's first block, or its offset, as in 1GiB.",
    ),
    Heading.LISTS.option("-s", "--slbs", type=number_list(), help="Each range's first block."),
    Heading.LISTS.option(
        "-b", "--blocks", type=number_list(), help="Each range's length, 0's based."
    ),
    Heading.LISTS.option("-N", "--snsids", type=number_list(32), help="Each range's namespace."),
    Heading.LISTS.option(
        "-O", "--sopts", type=number_list(16), help="Each range's options; FCO is 0x8000."
    ),
    Heading.PLAN.option("-F", "--format", type=number(4), help="The descriptor format, 0 to 3."),
    Heading.PI.option(
        "--pi",
        type=click.Choice(PI_MODES, case_sensitive=False),
        help="What to do with PI. keep renumbers only the reference tags, through the host.",
    ),
    Heading.PI.option(
        "-P", "--prinfor", type=number(4), help="PRINFO for the read side, in place of --pi."
    ),
    Heading.PI.option(
        "-p", "--prinfow", type=number(4), help="PRINFO for the write side, in place of --pi."
    ),
    tag_options(heading=Heading.TAGS),
    mask_option(Heading.TAGS),
    Heading.EXPECTED.option(
        "-R", "--expected-ref-tags", type=number_list(80), help="Each range's reference tag."
    ),
    Heading.EXPECTED.option(
        "-A", "--expected-app-tags", type=number_list(16), help="Each range's application tag."
    ),
    Heading.EXPECTED.option(
        "-M", "--expected-app-tag-masks", type=number_list(16), help="Each range's mask."
    ),
    Heading.EXPECTED.option(
        "--expected-storage-tags", type=number_list(), help="Each range's storage tag."
    ),
    Heading.PI.switch("-c", "--storage-tag-check", help="Check storage tags on both sides."),
    Heading.PI.switch("--stcr", help="Check storage tags on the read side."),
    Heading.PI.switch("--stcw", help="Check storage tags on the write side."),
    media_options,
    directive_options("-S"),
)


def jobs_from_options(out: Output, values: dict[str, Any], target: Target) -> list[Job]:
    """Return the jobs that the values of `job_options` describe."""
    if target.name:
        _check_device(target.name)
    nsid = target.nsid
    given = {k: v for k, v in values.items() if v is not None and v is not False and v != ()}
    if given.get("storage_tag_check"):
        given |= {"stcr": True, "stcw": True}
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


def _check_device(name: str) -> None:
    """Refuse a range or a range file that has lost its flag, and so was taken for DEVICE."""
    if re.fullmatch(r"(\d\w*:)?(\d[\w.]*[+-](\d[\w.]*|all)|all)", name):
        raise InputError(f"{quote(name)} is a range, not a DEVICE. Write --range before each one.")
    if re.fullmatch(r"[^:]*\.(ya?ml|json|[ct]sv)", name, re.IGNORECASE):
        raise InputError(
            f"{quote(name, 80)} is not a DEVICE. A range file goes after --ranges, and a "
            "simulator's profile after sim:"
        )


def _load(file: str) -> list[Job]:
    # YAML takes long to import, and ranges from flags do not need it.
    from nvmecopy.plan.formats.range_file import load_jobs, read_jobs  # noqa: PLC0415

    if file != "-":
        return load_jobs(file)
    if sys.stdin is None:
        raise InputError("Standard input is closed. Name a file with --ranges.")
    return read_jobs(sys.stdin.buffer, "standard input")
