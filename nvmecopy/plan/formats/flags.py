"""Command-line flags to jobs."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from nvmecopy.errors import InputError
from nvmecopy.plan.job import Job, Range
from nvmecopy.protocol.commands.copy import FCO
from nvmecopy.text.numbers import parse_number
from nvmecopy.text.wording import plural, quote

# nvme-cli's lists, which have one value a range, and the field of Range that each fills.
LISTS = {
    "slbs": "slba",
    "blocks": "count",
    "snsids": "nsid",
    "sopts": "reserved_options",
    "expected_ref_tags": "ref_tag",
    "expected_storage_tags": "storage_tag",
    "expected_app_tags": "app_tag",
    "expected_app_tag_masks": "app_tag_mask",
}


def parse_range(text: str) -> Range:
    """[NSID:]SLBA+COUNT or [NSID:]FIRST-LAST."""
    parts = re.fullmatch(r"(?:([^:+-]+):)?([^:+-]+)([+-])([^:+-]+)", text)
    if not parts:
        raise InputError(
            f"{quote(text)} is not a range. Write [NSID:]SLBA+COUNT or [NSID:]FIRST-LAST, "
            "as in 101+50 or 2:101-150."
        )
    slba, second = parse_number(parts[2]), parse_number(parts[4])
    count = second if parts[3] == "+" else second - slba + 1
    if count < 1:
        raise InputError(
            f"{quote(text)} holds no blocks. COUNT is the real number of blocks, and LAST is "
            "not before FIRST."
        )
    return Range(slba, count, nsid=parse_number(parts[1], 32) if parts[1] else None)


def ranges_from_flags(ranges: Sequence[Range], lists: Mapping[str, Sequence[int]]) -> list[Range]:
    """The ranges of --range, or of --slbs and --blocks, with the other lists applied to them."""
    placed = [name for name in ("slbs", "blocks") if name in lists]
    if ranges and placed:
        raise InputError(f"--range and {_flag(placed[0])} both give the sources. Use one of them.")
    if not ranges and len(placed) < 2:
        raise InputError(
            "--slbs and --blocks go together. Give both."
            if placed
            else "There is nothing to copy. Give --range SLBA+COUNT, or --ranges FILE."
        )
    result = list(ranges) or [Range(0, 1)] * len(lists["slbs"])
    for name, values in lists.items():
        if len(values) != len(result):
            raise InputError(
                f"{_flag(name)} has {plural(len(values), 'value')} for "
                f"{plural(len(result), 'range')}. Give one value for each range."
            )
        result = [_apply(item, name, value) for item, value in zip(result, values, strict=True)]
    return result


def _apply(item: Range, name: str, value: int) -> Range:
    if name == "sopts":
        return replace(item, fco=bool(value & FCO), reserved_options=value & ~FCO)
    if name == "snsids" and item.nsid not in (None, value):
        raise InputError(f"--snsids says {value} where --range says {item.nsid}. Use one of them.")
    change: dict[str, Any] = {LISTS[name]: value + 1 if name == "blocks" else value}
    return replace(item, **change)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def override(
    jobs: Sequence[Job], destination: Mapping[str, Any], settings: Mapping[str, Any]
) -> list[Job]:
    """The jobs with the flags that were given in place of what the file says."""
    if len(jobs) > 1 and "slba" in destination:
        raise InputError(
            f"{jobs[0].file} holds {len(jobs)} copies, and --sdlba would send them all to the "
            "same blocks. Give each destination in the file."
        )
    # The two ways to choose PI handling displace each other.
    displaced: dict[str, Any] = {}
    if "pi" in settings:
        displaced = {"prinfor": None, "prinfow": None}
    elif "prinfor" in settings or "prinfow" in settings:
        displaced = {"pi": "auto"}
    return [
        replace(
            job, destination=replace(job.destination, **destination), **{**displaced, **settings}
        )
        for job in jobs
    ]
