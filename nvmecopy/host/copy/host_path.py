"""A Copy command as Reads and Writes, for the host path and for verifying.

Nothing here does I/O. `chunks` says which commands to send, and `assemble` turns what the Reads
returned into what the Write carries.

Some controllers ignore PRACT and the PI checks, and report success. So wherever metadata can
travel, the host checks the old PI and makes the new itself. PRACT is sent only where it cannot.

Sources are measured in bytes, because their blocks may be of another size than the destination's.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from nvmecopy.errors import DeviceError
from nvmecopy.host.blocks import io
from nvmecopy.host.device import Device
from nvmecopy.plan.plan import Plan, PlannedCopy
from nvmecopy.protocol.commands.copy import source_nsid
from nvmecopy.protocol.commands.io import BlockCommand, Read, Write
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks, pieces
from nvmecopy.protocol.protection.compatibility import incompatibility
from nvmecopy.protocol.status import Status

# A Copy has these fields of its write side in the same bits as a Write, so one mask carries them.
_SHARED_FIELDS = ("slba", "tags", "prinfo", "stc", "lbat", "lbatm", "fua", "lr", "dtype", "dspec")
_WRITE_SIDE = sum(Write.FIELDS[name].mask for name in _SHARED_FIELDS)
_BLANK_WRITE = Write().bits


class Chunk(NamedTuple):
    """One Write, and the Reads that feed it, each with the index of the user's range."""

    write: Write
    reads: list[tuple[Read, int]]
    new_pi: bool = False  # whether the blocks get new PI, from the host or through PRACT
    lead: int = 0  # bytes of the first source block that belong to an earlier Write

    @property
    def origin(self) -> int:
        """The index of the user's range that its first block comes from."""
        return self.reads[0][1]


class PiError(DeviceError):
    """A block failed a PI check on the host. `status` is what a controller would have reported."""

    def __init__(self, message: str, status: Status, origin: int) -> None:
        super().__init__(message, status)
        self.origin = origin  # the index of the user's range


def chunks(device: Device, plan: Plan, step: PlannedCopy, skip: int = 0) -> Iterator[Chunk]:
    """Yield the step from `skip` blocks into it, with the Copy's own checks, tags and options."""
    copy = step.copy
    destination = plan.namespaces[plan.nsid]
    format = destination.format
    ranges = step.ranges
    max_blocks = io.blocks_per_command(device, destination)
    first = Write.from_bits(_BLANK_WRITE | copy.bits & _WRITE_SIDE)
    if skip or copy.prinfow:
        first = first.replace(
            slba=copy.sdlba + skip,
            tags=format.advance_tags(copy.tags, skip),
            prinfo=_prinfo(device, destination, copy.prinfow),
        )
    new_pi = bool(format.pi_type and copy.prinfow & pi.PRACT)
    index = 0
    at = step.lead + skip * format.data_size  # bytes into ranges[index]
    for write in io.split(destination, first, step.blocks - skip, max_blocks):
        reads: list[tuple[Read, int]] = []
        wanted = write.count * format.data_size
        lead = 0
        while wanted:
            source = ranges[index]
            namespace = plan.namespaces[source_nsid(copy, source)]
            size = namespace.format.data_size
            if at >= source.count * size:
                at -= source.count * size
                index += 1
                continue
            length = min(wanted, source.count * size - at)
            start = at // size
            end = -(-(at + length) // size)
            read = Read(slba=source.slba + start)
            if namespace.format.pi_type or copy.prinfor or copy.stcr:
                read = read.replace(
                    tags=namespace.format.advance_tags(source.tags, start),
                    prinfo=_prinfo(device, namespace, copy.prinfor),
                    stc=copy.stcr,
                    lbat=source.elbat,
                    lbatm=source.elbatm,
                )
            if not reads:
                lead = at % size
            limit = max_blocks
            if namespace is not destination:
                limit = io.blocks_per_command(device, namespace)
            for part in io.split(namespace, read, end - start, limit):
                reads.append((part, step.origins[index]))
            at += length
            wanted -= length
        yield Chunk(write, reads, new_pi, lead)


def _prinfo(device: Device, namespace: Namespace, planned: int) -> int:
    """Return the PRINFO to send: without PRACT where the host can do that work."""
    if io.carries_metadata(device, namespace):
        return planned & ~pi.PRACT
    return planned


def assemble(plan: Plan, chunk: Chunk, parts: Sequence[Blocks]) -> Blocks:
    """Return what the Write carries, given what the Reads returned.

    Raises PiError if a block fails one of the checks that the commands ask for.
    """
    format = plan.namespaces[plan.nsid].format
    write = chunk.write
    data = b"".join([part.data for part in parts])
    data = data[chunk.lead : chunk.lead + write.count * format.data_size]
    if not format.metadata_size and not any(part.metadata for part in parts):
        return Blocks(data)
    metadata = bytearray(write.count * format.metadata_size)
    at = -chunk.lead  # bytes into the data
    guarded = True  # whether the old guards were checked, and so can be kept
    for (read, origin), part in zip(chunk.reads, parts, strict=True):
        source = plan.namespaces[read.nsid].format
        checked = part.metadata and source.pi_type and read.prinfo & pi.CHECK_GUARD
        guarded = guarded and bool(checked) and not incompatibility(source, format)
        if part.metadata:
            _check(plan, read, part, origin)
        if part.metadata and source.data_size == format.data_size:
            carried = _carried(source, format, part.metadata)
            start = at // format.data_size * format.metadata_size
            metadata[start : start + len(carried)] = carried
        at += len(part.data)
    if not format.metadata_transferred(bool(write.prinfo & pi.PRACT)):
        return Blocks(data)
    blocks = Blocks(data, bytes(metadata))
    if chunk.new_pi:
        return Blocks(data, pi.generate(format, blocks, write.tags, write.lbat, checked=guarded))
    if plan.job.pi == "keep" and format.counts_tags:
        renumbered = (
            old._replace(ref_tag=(write.tags + block) & format.ref_mask)
            for block, old in enumerate(pi.unpack(format, blocks.metadata))
        )
        blocks = Blocks(data, pi.pack(format, renumbered, blocks.metadata))
    _check(plan, write, blocks, chunk.origin)
    return blocks


def _check(plan: Plan, command: BlockCommand, blocks: Blocks, origin: int) -> None:
    format = plan.namespaces[command.nsid].format
    for mismatch in pi.mismatches(format, blocks, command.expectation):
        side = "source" if isinstance(command, Read) else "block for"
        raise PiError(
            f"The {side} LBA {command.slba + mismatch.block} of namespace {command.nsid}, in "
            f"{plan.job.place(origin)}, failed a check on the host: its "
            f"{mismatch.describe(format)}.",
            Status(mismatch.status, dnr=True),
            origin,
        )


def _carried(source: BlockFormat, destination: BlockFormat, metadata: bytes) -> bytes:
    """Return a source's metadata in the destination's layout, or nothing if none of it goes on."""
    same = (source.metadata_size, source.pi_size, source.pi_offset)
    if same == (destination.metadata_size, destination.pi_size, destination.pi_offset):
        return metadata
    if source.pi_only:
        return b""
    start = source.pi_size if source.pi_first else 0
    end = start + source.metadata_size - source.pi_size
    room = bytes(destination.pi_size)
    rest = (block[start:end] for block in pieces(metadata, source.metadata_size))
    return b"".join(room + own if destination.pi_first else own + room for own in rest)
