"""Turning a job's sizes, such as 1MiB and `all`, into blocks of the namespaces that it names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from nvmecopy.errors import InputError
from nvmecopy.plan.job import Job, Range, RangeList
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.text.numbers import Amount, Unit
from nvmecopy.text.wording import exact_bytes


def in_blocks(job: Job, nsid: int, namespaces: Mapping[int, Namespace]) -> Job:
    """Return the job with every position and length in blocks. `nsid` is the destination's."""
    if job.counts_blocks:
        return job
    destination = job.destination
    old = job.columns
    ranges = RangeList()
    if destination.slba is not None and destination.slba_unit != Unit.BLOCKS:
        try:
            offset = Amount(destination.slba, destination.slba_unit)
            slba = to_blocks(offset, _known(nsid, namespaces))
        except InputError as error:
            raise job.error(f"at the destination, {error}") from None
        destination = replace(destination, slba=slba, slba_unit=Unit.BLOCKS)
    templates: dict[int, Range] = {}  # by the id of the old one, so that they stay shared
    rows = zip(old.slbas, old.counts, old.templates, old.lines, strict=True)
    for index, (slba, count, template, line) in enumerate(rows):
        if not template.counts_blocks:
            try:
                namespace = _known(template.source_nsid(nsid), namespaces)
                slba, count = _resolve(slba, count, template, namespace)
            except InputError as error:
                raise job.error(str(error), index) from None
            key = id(template)
            if key not in templates:
                templates[key] = replace(template, slba_unit=Unit.BLOCKS, count_unit=Unit.BLOCKS)
            template = templates[key]
        ranges.add(slba, count, template, line)
    return replace(job, destination=destination, ranges=ranges)


def extent_of(item: Range, namespace: Namespace) -> Extent:
    """Return the blocks that one range covers in its namespace."""
    return Extent(*_resolve(item.slba, item.count, item, namespace))


def to_blocks(amount: Amount, namespace: Namespace, slba: int = 0) -> int:
    """Return a position or a length in blocks. `all` is the length from `slba` to the end."""
    return _to_blocks(amount.value, amount.unit, namespace, slba)


def _resolve(slba: int, count: int, template: Range, namespace: Namespace) -> tuple[int, int]:
    slba = _to_blocks(slba, template.slba_unit, namespace, 0)
    return slba, _to_blocks(count, template.count_unit, namespace, slba)


def _to_blocks(value: int, unit: str, namespace: Namespace, slba: int) -> int:
    if unit == Unit.BLOCKS:
        return value
    if unit == Unit.ALL:
        if slba >= namespace.size:
            raise InputError(
                f"nothing lies from LBA {slba} to the end of namespace {namespace.nsid}, whose "
                f"last LBA is {namespace.size - 1}. Start earlier."
            )
        return namespace.size - slba
    size = namespace.format.data_size
    blocks, rest = divmod(value, size)
    if rest:
        nearest = " or ".join(exact_bytes(n * size) for n in (blocks, blocks + 1) if n)
        raise InputError(
            f"{exact_bytes(value)} is not a whole number of the {size}-byte blocks of namespace "
            f"{namespace.nsid}. Use {nearest}."
        )
    return blocks


def _known(nsid: int, namespaces: Mapping[int, Namespace]) -> Namespace:
    if nsid not in namespaces or not namespaces[nsid].has_blocks:
        raise InputError(
            f"there is no active namespace {nsid} with blocks to measure a size by. "
            "'nvmecopy list DEVICE' shows the namespaces."
        )
    return namespaces[nsid]
