"""Turning command-line flags into jobs."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from nvmecopy.errors import InputError
from nvmecopy.plan.job import Job, Range
from nvmecopy.protocol.commands.copy import FCO
from nvmecopy.text.numbers import Amount, Unit, parse_length, parse_number, parse_position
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
    """Read [NSID:]SLBA+COUNT, [NSID:]FIRST-LAST or [NSID:]all. SLBA and COUNT may be sizes."""
    parts = re.fullmatch(r"(?i)(?:([^:+-]+):)?(?:([^:+-]+)([+-])([^:+-]+)|all)", text)
    if not parts:
        raise InputError(
            f"{quote(text)} is not a range. Write [NSID:]SLBA+COUNT, [NSID:]FIRST-LAST or "
            "[NSID:]all, as in 101+50, 2:101-150 or 1GiB+4MiB."
        )
    slba = parse_position(parts[2] or "0")
    count = parse_length(parts[4] or "all")
    if parts[3] == "-":
        if not slba.unit == count.unit == Unit.BLOCKS:
            raise InputError(
                f"{quote(text)} does not say whether its end is included: FIRST-LAST takes LBAs "
                "only. Write a start and a length, as in 1GiB+4MiB or 1GiB+all."
            )
        count = Amount(count.value - slba.value + 1)
    if count.value < 1:
        raise InputError(
            f"{quote(text)} holds no blocks. COUNT is the real number of blocks, and LAST is "
            "not before FIRST."
        )
    nsid = parse_number(parts[1], 32) if parts[1] else None
    return Range(slba.value, count.value, nsid=nsid, slba_unit=slba.unit, count_unit=count.unit)


def ranges_from_flags(ranges: Sequence[Range], lists: Mapping[str, Sequence[int]]) -> list[Range]:
    """Return the ranges of --range, or of --slbs and --blocks, with the other lists applied."""
    placed = [name for name in ("slbs", "blocks") if name in lists]
    if ranges and placed:
        raise InputError(f"--range and {_flag(placed[0])} both give the sources. Use one of them.")
    if not ranges and not placed:
        raise InputError("There is nothing to copy. Give --range SLBA+COUNT, or --ranges FILE.")
    if len(placed) == 1:
        raise InputError("--slbs and --blocks go together. Give both.")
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
    if name == "blocks":
        return replace(item, count=value + 1)  # nvme-cli's lengths are 0's based
    change: dict[str, Any] = {LISTS[name]: value}
    return replace(item, **change)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def override(
    jobs: Sequence[Job], destination: Mapping[str, Any], settings: Mapping[str, Any]
) -> list[Job]:
    """Return the jobs with the flags that were given in place of what the file says."""
    if len(jobs) > 1 and "slba" in destination:
        raise InputError(
            f"{jobs[0].file} holds {len(jobs)} copies, and --sdlba would send them all to the "
            "same blocks. Give each destination in the file."
        )
    if "slba" in destination:
        slba = destination["slba"]
        value, unit = slba if isinstance(slba, Amount) else Amount(slba)
        destination = {**destination, "slba": value, "slba_unit": unit}
    # The two ways to choose PI handling displace each other.
    displaced: dict[str, Any] = {}
    if "pi" in settings:
        if settings.keys() & {"prinfor", "prinfow"}:
            raise InputError("--pi and --prinfor or --prinfow both choose the handling. Keep one.")
        displaced = {"prinfor": None, "prinfow": None}
    elif "prinfor" in settings or "prinfow" in settings:
        displaced = {"pi": "auto"}
    return [
        replace(
            job, destination=replace(job.destination, **destination), **{**displaced, **settings}
        )
        for job in jobs
    ]
