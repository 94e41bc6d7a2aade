"""One command exactly as given, legal or not. Only what cannot be encoded is refused."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from nvmecopy.errors import InputError
from nvmecopy.plan import fields
from nvmecopy.plan.job import Job, Range, Tags
from nvmecopy.plan.plan import Plan, PlannedCopy, Via, command_template, destination_lba
from nvmecopy.plan.units import in_blocks
from nvmecopy.protocol.commands.copy import (
    FCO,
    FORMATS,
    MAX_RANGES,
    SourceRange,
    TagOrder,
    descriptor_layout,
    format_for,
)
from nvmecopy.protocol.commands.io import MAX_BLOCKS
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.protection.block_format import BlockFormat


def plan_raw(
    job: Job, nsid: int, namespaces: Mapping[int, Namespace], tag_order: TagOrder = "big"
) -> Plan:
    """Plan a job as one command, whatever the rules say of it."""
    job = in_blocks(job, nsid, namespaces)
    sdlba = destination_lba(job)
    if job.pi != "auto":
        raise job.error("a raw command has no --pi mode. Give --prinfor and --prinfow.")
    if len(job.ranges) > MAX_RANGES:
        raise job.error(f"one command holds at most {MAX_RANGES} ranges. Leave out --raw.")
    cross = job.source_nsids(nsid) != {nsid} or any(item.fco for item in job.ranges)
    format = job.format
    if format is None:
        format = format_for(cross=cross, wide=False)
    ranges = []
    for index, item in enumerate(job.ranges):
        try:
            ranges.append(_descriptor(item, nsid, format, namespaces, tag_order))
        except InputError as error:
            raise job.error(str(error), index) from None
    try:
        tags = _tags(job.destination, namespaces.get(nsid))
    except InputError as error:
        raise job.error(f"at the destination, {error}") from None
    copy = command_template(job, nsid, format).replace(sdlba=sdlba, nr=len(ranges) - 1, tags=tags)
    descriptors = b"".join(map(bytes, ranges))
    origins = list(range(len(ranges)))
    step = PlannedCopy(bytes(copy), type(ranges[0]), descriptors, origins, sum(job.columns.counts))
    return Plan(
        job=job,
        nsid=nsid,
        sdlba=sdlba,
        blocks=step.blocks,
        format=format,
        command_count=1,
        via=Via.RAW,
        namespaces=namespaces,
        steps=lambda _: iter([step]),
    )


def _descriptor(
    item: Range, nsid: int, format: int, namespaces: Mapping[int, Namespace], tag_order: TagOrder
) -> SourceRange:
    snsid = item.source_nsid(nsid)
    known = FORMATS.get(format)
    if known and not known.cross and snsid != nsid:
        raise InputError(
            f"format {format}h has no source namespace, so the controller would read namespace "
            f"{nsid} and not {snsid}. Use --format {format_for(cross=True, wide=known.wide)}."
        )
    if item.count > MAX_BLOCKS:
        raise InputError(f"one descriptor holds at most {MAX_BLOCKS} blocks. Leave out --raw.")
    values: dict[str, Any] = fields.to_wire("range", item) | {
        "nlb": item.count - 1,
        "sopts": item.reserved_options | (FCO if item.fco else 0),
        "tags": _tags(item, namespaces.get(snsid)),
    }
    if known:
        values["snsid"] = snsid if known.cross else 0
    return descriptor_layout(format, tag_order)(**values)


def _tags(given: Tags, namespace: Namespace | None) -> int:
    """Return the tag field. Alone, a reference tag is the whole of it, as in nvme-cli."""
    if not given.storage_tag:
        return given.ref_tag or 0
    format = namespace.format if namespace else BlockFormat()
    return format.pack_tags(given.storage_tag, given.ref_tag or 0)
