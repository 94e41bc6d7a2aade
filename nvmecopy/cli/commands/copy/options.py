"""The flags that describe a copy job, and the jobs that they make."""

from __future__ import annotations

import re
import sys
from typing import Any

import click

from nvmecopy.cli.framework.params import Heading, Parsed, number, number_list, options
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
        help="A source, as [NSID:]SLBA+COUNT or [NSID:]FIRST-LAST. Repeatable.",
    ),
    Heading.JOB.option(
        "-d", "--sdlba", "slba", type=number(), help="The destination's first block."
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
    Heading.TAGS.option(
        "-r", "--ref-tag", type=number(80), help="The destination's first reference tag."
    ),
    Heading.TAGS.option(
        "-a", "--app-tag", type=number(16), help="The destination's application tag."
    ),
    Heading.TAGS.option(
        "-m", "--app-tag-mask", type=number(16), help="Its mask, for the write-side check."
    ),
    Heading.TAGS.option("--storage-tag", type=number(), help="The destination's storage tag."),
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
    Heading.PI.switch("--storage-tag-check", help="Check storage tags on both sides."),
    Heading.PI.switch("--stcr", help="Check storage tags on the read side."),
    Heading.PI.switch("--stcw", help="Check storage tags on the write side."),
    Heading.OTHER.switch(
        "-f", "--force-unit-access", "fua", help="Complete only once the data is on the media."
    ),
    Heading.OTHER.switch(
        "-l", "--limited-retry", help="Ask the controller for limited retry efforts."
    ),
    Heading.OTHER.option("-T", "--dir-type", "dtype", type=number(4), help="The directive type."),
    Heading.OTHER.option(
        "-S", "--dir-spec", "dspec", type=number(16), help="The directive's value."
    ),
)


def jobs_from_options(out: Output, values: dict[str, Any], target: Target) -> list[Job]:
    """`values` are those of `job_options`."""
    _check_device(target.name or "")
    nsid = target.nsid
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


def _check_device(name: str) -> None:
    """A word that has lost its flag is taken for DEVICE."""
    if re.fullmatch(r"(\d\w*:)?\d\w*[+-]\d\w*", name):
        raise InputError(f"{quote(name)} is a range, not a DEVICE. Write --range before each one.")
    if re.fullmatch(r"[^:]*\.(ya?ml|json|[ct]sv)", name, re.IGNORECASE):
        raise InputError(
            f"{quote(name, 80)} is not a DEVICE. A range file goes after --ranges, and a "
            "simulator's profile after sim:"
        )


def _load(file: str) -> list[Job]:
    from nvmecopy.plan.formats.range_file import load_jobs, read_jobs

    if file != "-":
        return load_jobs(file)
    if sys.stdin is None:
        raise InputError("Standard input is closed. Name a file with --ranges.")
    return read_jobs(sys.stdin.buffer, "standard input")
