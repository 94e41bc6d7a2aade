"""A Copy command as Reads and Writes, for the host path and for verifying."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from nvmecopy.host.blocks.io import blocks_per_command, split
from nvmecopy.host.device import Device
from nvmecopy.plan.plan import Plan, PlannedCopy
from nvmecopy.protocol.commands.copy import source_nsid
from nvmecopy.protocol.commands.io import Read, Write
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks, pieces


class Chunk(NamedTuple):
    """One Write, and the Reads that feed it, each with the index of the user's range."""

    write: Write
    reads: list[tuple[Read, int]]


def chunks(device: Device, plan: Plan, step: PlannedCopy, skip: int = 0) -> Iterator[Chunk]:
    """The step from `skip` blocks into it, with the Copy's own checks, tags and options."""
    copy, destination = step.copy, plan.namespaces[plan.nsid]
    first = Write(
        slba=copy.sdlba + skip,
        tags=destination.format.advance_tags(copy.tags, skip),
        prinfo=copy.prinfow,
        stc=copy.stcw,
        **{name: getattr(copy, name) for name in ("lbat", "lbatm", "fua", "lr", "dtype", "dspec")},
    )
    writes = split(destination, first, step.blocks - skip, blocks_per_command(device, destination))
    ranges, index = step.ranges, 0
    for write in writes:
        reads, wanted = [], write.count
        while wanted:
            while skip >= ranges[index].count:
                skip, index = skip - ranges[index].count, index + 1
            source = ranges[index]
            namespace = plan.namespaces[source_nsid(copy, source)]
            read = Read(
                slba=source.slba + skip,
                tags=namespace.format.advance_tags(source.tags, skip),
                prinfo=copy.prinfor,
                stc=copy.stcr,
                lbat=source.elbat,
                lbatm=source.elbatm,
            )
            count = min(wanted, source.count - skip)
            parts = split(namespace, read, count, blocks_per_command(device, namespace))
            reads += [(part, step.origins[index]) for part in parts]
            skip, wanted = skip + count, wanted - count
        yield Chunk(write, reads)


def assemble(plan: Plan, chunk: Chunk, parts: list[Blocks]) -> Blocks:
    """What the Write carries, given what the Reads returned. With PRACT its PI is a placeholder."""
    format, write = plan.namespaces[plan.nsid].format, chunk.write
    metadata = b"".join(
        _carried(plan.namespaces[read.nsid].format, format, part.metadata, read.count)
        for (read, _), part in zip(chunk.reads, parts, strict=True)
    )
    if plan.job.pi == "keep" and format.counts_tags:
        renumbered = (
            old._replace(ref_tag=(write.tags + block) & format.ref_mask)
            for block, old in enumerate(pi.unpack(format, metadata))
        )
        metadata = pi.pack(format, renumbered, metadata)
    return Blocks(b"".join([part.data for part in parts]), metadata)


def _carried(source: BlockFormat, destination: BlockFormat, metadata: bytes, count: int) -> bytes:
    """A source's metadata in the destination's layout."""
    same = (source.metadata_size, source.pi_size, source.pi_offset)
    if metadata and same == (destination.metadata_size, destination.pi_size, destination.pi_offset):
        return metadata
    if source.metadata_size == source.pi_size:
        return bytes(count * destination.metadata_size)
    start = source.pi_size if source.pi_first else 0
    end, room = start + source.metadata_size - source.pi_size, bytes(destination.pi_size)
    rest = (block[start:end] for block in pieces(metadata, source.metadata_size))
    return b"".join(room + own if destination.pi_first else own + room for own in rest)
