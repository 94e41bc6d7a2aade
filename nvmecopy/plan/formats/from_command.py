"""Turning a Copy command back into a job."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from nvmecopy.plan import fields
from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, FCO, Copy, SourceRange, source_nsid
from nvmecopy.protocol.protection.block_format import BlockFormat


def job_from_command(
    copy: Copy, ranges: Sequence[SourceRange], formats: Mapping[int, BlockFormat]
) -> Job:
    """Return the job that a raw send encodes as this command.

    Storage and reference tags are told apart where the namespace's format is in `formats`.
    """
    written = _tags(formats.get(copy.nsid), copy.tags, copy.lbat, copy.lbatm)
    destination = Destination(**fields.from_wire("destination", copy) | written)
    sources = []
    for source in ranges:
        values = fields.from_wire("range", source) | _tags(
            formats.get(source_nsid(copy, source)), source.tags, source.elbat, source.elbatm
        )
        if copy.format not in CROSS_FORMATS:
            values["nsid"] = None
        sources.append(Range(**values, count=source.count, reserved_options=source.sopts & ~FCO))
    # PRINFO is spelled out, even as 0, so that a planned replay handles PI as the original did.
    checks: dict[str, Any] = {"stcr": copy.stcr or None, "stcw": copy.stcw or None}
    return Job(destination, sources, **fields.from_wire("job", copy) | checks)


def _tags(format: BlockFormat | None, tags: int, app_tag: int, mask: int) -> dict[str, Any]:
    storage_tag = 0
    if format and format.pi_type and not tags >> format.tag_bits:
        storage_tag, tags = format.split_tags(tags)
    return {
        "ref_tag": tags or None,
        "storage_tag": storage_tag or None,
        "app_tag": app_tag or None,
        "app_tag_mask": mask if mask or app_tag else None,
    }
