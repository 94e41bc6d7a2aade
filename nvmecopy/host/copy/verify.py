"""Reading both sides back, and comparing the destination with what the job should have made."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from nvmecopy.host.blocks.io import require
from nvmecopy.host.copy.host_path import Chunk, assemble, chunks
from nvmecopy.host.device import Device
from nvmecopy.plan.plan import Plan
from nvmecopy.protocol.commands.io import Read
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks, pieces

_PI_NAMES = ("guard", "application tag", "storage tag", "reference tag")


class Difference(NamedTuple):
    lba: int  # in the destination
    origin: int  # the index of the user's range
    message: str


def verify(device: Device, plan: Plan, start: int, end: int) -> Iterator[int | Difference]:
    """Yields the number of blocks each time some are found equal. Ends at the first difference.

    `start` and `end` count blocks into the plan.
    """
    destination = plan.namespaces[plan.nsid]
    for step in plan.steps(start):
        left = plan.sdlba + end - step.copy.sdlba
        if left <= 0:
            return
        for chunk in chunks(device, plan, step._replace(blocks=min(step.blocks, left))):
            write = chunk.write
            sources = [
                require(device, plan.namespaces[read.nsid], read.replace(prinfo=0, stc=False))
                for read, _ in chunk.reads
            ]
            expected = assemble(plan, chunk, sources)
            if destination.format.pi_type and write.prinfo & pi.PRACT:
                metadata = pi.generate(destination.format, expected, write.tags, write.lbat)
                expected = Blocks(expected.data, metadata)
            read = Read(nsid=plan.nsid, slba=write.slba, nlb=write.nlb)
            found = require(device, destination, read)
            if found != expected:
                yield _first_difference(plan, chunk, expected, found)
                return
            yield write.count


def _first_difference(plan: Plan, chunk: Chunk, expected: Blocks, found: Blocks) -> Difference:
    format = plan.namespaces[plan.nsid].format
    pairs = zip(_each(format, expected), _each(format, found), strict=True)
    block, (want, have) = next((n, pair) for n, pair in enumerate(pairs) if pair[0] != pair[1])
    lba = chunk.write.slba + block
    for read, origin in chunk.reads:  # noqa: B007
        if block < read.count:
            break
        block -= read.count
    return Difference(
        lba,
        origin,
        f"LBA {lba} of namespace {plan.nsid} differs from its source, LBA {read.slba + block} of "
        f"namespace {read.nsid} in {plan.job.place(origin)}: {_describe(format, want, have)}.",
    )


def _each(format: BlockFormat, blocks: Blocks) -> Iterator[Blocks]:
    size = format.metadata_size
    for index, data in enumerate(pieces(blocks.data, format.data_size)):
        yield Blocks(data, blocks.metadata[index * size : (index + 1) * size])


def _describe(format: BlockFormat, want: Blocks, have: Blocks) -> str:
    if want.data == have.data and format.pi_type:
        values = pi.unpack(format, want.metadata + have.metadata)
        for name, expected, found in zip(_PI_NAMES, *values, strict=True):
            if expected != found:
                return f"its {name} is {found:#x}, not {expected:#x}"
    part = 0 if want.data != have.data else 1
    at = next(
        n for n, pair in enumerate(zip(want[part], have[part], strict=True)) if pair[0] != pair[1]
    )
    return f"{Blocks._fields[part]} byte {at} is {have[part][at]:#04x}, not {want[part][at]:#04x}"
