"""From a Copy command back to a job, or to the flags that send it again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, FCO, Copy, SourceRange, source_nsid
from nvmecopy.protocol.protection.block_format import BlockFormat


def job_from_command(
    copy: Copy, ranges: Sequence[SourceRange], formats: Mapping[int, BlockFormat]
) -> Job:
    """The job that a raw send encodes as this command. Tags are split where the format is known."""
    destination = Destination(
        copy.sdlba,
        nsid=copy.nsid,
        **_tags(formats.get(copy.nsid), copy.tags, copy.lbat, copy.lbatm),
        cetype=copy.cetype,
        cev=copy.cev,
    )
    sources = [
        Range(
            source.slba,
            source.count,
            nsid=source.snsid if copy.format in CROSS_FORMATS else None,
            fco=source.fco,
            reserved_options=source.sopts & ~FCO,
            **_tags(
                formats.get(source_nsid(copy, source)), source.tags, source.elbat, source.elbatm
            ),
            cetype=source.cetype,
            cev=source.cev,
        )
        for source in ranges
    ]
    # PRINFO is spelled out, even as 0, so that a planned replay handles PI as the original did.
    return Job(
        destination,
        sources,
        format=copy.format,
        prinfor=copy.prinfor,
        prinfow=copy.prinfow,
        stcr=copy.stcr or None,
        stcw=copy.stcw or None,
        fua=copy.fua,
        limited_retry=copy.lr,
        dtype=copy.dtype,
        dspec=copy.dspec,
    )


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
