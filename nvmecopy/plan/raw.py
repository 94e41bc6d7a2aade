"""One command exactly as given, legal or not. Only what cannot be encoded is refused."""

from __future__ import annotations

from collections.abc import Mapping

from nvmecopy.errors import InputError
from nvmecopy.plan.job import Job, Range, Tags
from nvmecopy.plan.plan import Plan, PlannedCopy, command_template, destination_lba
from nvmecopy.protocol.commands.copy import (
    FCO,
    MAX_RANGES,
    SourceRange,
    TagOrder,
    descriptor_layout,
)
from nvmecopy.protocol.commands.io import MAX_BLOCKS
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.protection.block_format import BlockFormat


def plan_raw(
    job: Job, nsid: int, namespaces: Mapping[int, Namespace], tag_order: TagOrder = "big"
) -> Plan:
    sdlba = destination_lba(job)
    if job.pi != "auto":
        raise job.error("a raw command has no --pi mode. Give --prinfor and --prinfow.")
    if len(job.ranges) > MAX_RANGES:
        raise job.error(f"one command holds at most {MAX_RANGES} ranges. Leave out --raw.")
    cross = job.source_nsids(nsid) != {nsid} or any(item.fco for item in job.ranges)
    format = (2 if cross else 0) if job.format is None else job.format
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
    copy = command_template(job, nsid, format).replace(
        sdlba=sdlba,
        nr=len(ranges) - 1,
        prinfor=job.prinfor or 0,
        prinfow=job.prinfow or 0,
        stcr=bool(job.stcr),
        stcw=bool(job.stcw),
        tags=tags,
        lbat=job.destination.app_tag or 0,
        lbatm=job.destination.app_tag_mask or 0,
    )
    descriptors, origins = b"".join(map(bytes, ranges)), list(range(len(ranges)))
    step = PlannedCopy(copy, type(ranges[0]), descriptors, origins, sum(job.columns.counts))
    return Plan(job, nsid, sdlba, step.blocks, format, 1, "raw", namespaces, lambda _: iter([step]))


def _descriptor(
    item: Range, nsid: int, format: int, namespaces: Mapping[int, Namespace], tag_order: TagOrder
) -> SourceRange:
    snsid = nsid if item.nsid is None else item.nsid
    if format < 2 and snsid != nsid:
        raise InputError(
            f"format {format}h has no source namespace, so the controller would read namespace "
            f"{nsid} and not {snsid}. Use --format {format + 2}."
        )
    if item.count > MAX_BLOCKS:
        raise InputError(f"one descriptor holds at most {MAX_BLOCKS} blocks. Leave out --raw.")
    return descriptor_layout(format, tag_order)(
        snsid=0 if format < 2 or (format > 3 and item.nsid is None) else snsid,
        slba=item.slba,
        nlb=item.count - 1,
        cetype=item.cetype,
        cev=item.cev,
        sopts=item.reserved_options | (FCO if item.fco else 0),
        tags=_tags(item, namespaces.get(snsid)),
        elbat=item.app_tag or 0,
        elbatm=item.app_tag_mask or 0,
    )


def _tags(given: Tags, namespace: Namespace | None) -> int:
    """Alone, a reference tag is the whole field, as in nvme-cli."""
    if not given.storage_tag:
        return given.ref_tag or 0
    format = namespace.format if namespace else BlockFormat()
    return format.pack_tags(given.storage_tag, given.ref_tag or 0)
