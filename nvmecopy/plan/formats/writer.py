"""Writing jobs as a range file."""

from __future__ import annotations

from collections.abc import Iterable

from nvmecopy.plan.job import (
    DESTINATION_WIDTHS,
    JOB_SWITCHES,
    JOB_WIDTHS,
    PLAIN,
    TAG_WIDTHS,
    Destination,
    Job,
    given,
)
from nvmecopy.text.numbers import Amount

_HEXADECIMAL = ("ref_tag", "storage_tag", "app_tag", "app_tag_mask", "prinfor", "prinfow")


def dump_jobs(jobs: Iterable[Job]) -> str:
    return "---\n".join(map(_document, jobs))


def _document(job: Job) -> str:
    destination = given(job.destination, DESTINATION_WIDTHS, Destination())
    if job.destination.slba is not None:
        destination["slba"] = Amount(job.destination.slba, job.destination.slba_unit)
    lines = [f"destination: {_flow(destination)}"] if destination else []
    settings = given(job, ("pi", *JOB_WIDTHS, *JOB_SWITCHES), Job(Destination(), []))
    lines += [_entry(*setting) for setting in settings.items()]
    lines.append("ranges:")
    for item in job.ranges:
        row = given(item, ["nsid"], PLAIN) | {
            "slba": Amount(item.slba, item.slba_unit),
            "count": Amount(item.count, item.count_unit),
        }
        lines.append(f"  - {_flow(row | given(item, ('fco', *TAG_WIDTHS), PLAIN))}")
    return "\n".join(lines) + "\n"


def _flow(values: dict[str, object]) -> str:
    return "{" + ", ".join(_entry(*entry) for entry in values.items()) + "}"


def _entry(key: str, value: object) -> str:
    if key in _HEXADECIMAL:
        return f"{key}: {value:#x}"
    return f"{key}: {str(value).lower() if isinstance(value, bool) else value}"
