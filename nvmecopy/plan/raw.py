"""One command exactly as given, legal or not. Only what cannot be encoded is refused."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar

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
from nvmecopy.protocol.wire import Wire
from nvmecopy.text.wording import suggest

T = TypeVar("T")
W = TypeVar("W", bound=Wire)

# A field's name with its new value, or a dword's number with the bits to set in it.
Changes = Mapping[Any, int]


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


def alter(step: PlannedCopy, command: Changes, descriptors: Mapping[int, Changes]) -> PlannedCopy:
    """Return a command with some fields or bits changed, also ones that no job can express."""
    ranges = list(step.ranges)
    for index, changes in _checked_mapping("descriptors", descriptors).items():
        if not isinstance(index, int) or not 0 <= index < len(ranges):
            raise InputError(
                f"descriptors has the key {index!r}, but the command has descriptors 0 to "
                f"{len(ranges) - 1}. Use one of those."
            )
        ranges[index] = _altered(ranges[index], changes, f"descriptors[{index}]")
    sqe = bytes(_altered(step.copy, command, "command"))
    return step._replace(sqe=sqe, descriptors=b"".join(map(bytes, ranges)))


def _altered(structure: W, changes: Changes, name: str) -> W:
    dwords = structure.SIZE // 4
    for key, value in _checked_mapping(name, changes).items():
        if not isinstance(value, int) or value < 0:
            raise InputError(f"{name}[{key!r}] is {value!r}. Give a whole number, 0 or more.")
        if isinstance(key, str) and key in structure.FIELDS:
            structure = structure.replace(**{key: value})
        elif not isinstance(key, int):
            raise InputError(f"{name} has no field {key!r}. {suggest(str(key), structure.FIELDS)}")
        elif 0 <= key < dwords and not value >> 32:
            structure = structure.from_bits(structure.bits | value << 32 * key)
        else:
            raise InputError(
                f"{name}[{key}] is {value:#x}, but there are only dwords 0 to {dwords - 1}, of 32 "
                "bits each. Keep within them."
            )
    return structure


def _checked_mapping(name: str, value: Mapping[Any, T]) -> Mapping[Any, T]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} is a {type(value).__name__}. Give a dict.")
    return value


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
