"""Reading both sides back, and comparing the destination with what the job should have made."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from nvmecopy.host.blocks.difference import first_difference
from nvmecopy.host.copy.host_path import Chunk, assemble, chunks
from nvmecopy.host.device import Device
from nvmecopy.plan.plan import Plan
from nvmecopy.protocol.commands.io import Read
from nvmecopy.protocol.protection.block_format import Blocks


class Difference(NamedTuple):
    """The first block of a copy that is not what its source should have made."""

    lba: int  # in the destination
    origin: int  # the index of the user's range
    message: str


@dataclass(frozen=True, slots=True)
class Comparison:
    """Some blocks of the destination, and their sources. Send `reads`, then ask `difference`."""

    plan: Plan
    chunk: Chunk  # with no PRACT and no checks, so that blocks come back as they are stored

    @property
    def count(self) -> int:
        """The number of destination blocks."""
        return self.chunk.write.count

    @property
    def reads(self) -> list[Read]:
        """The Reads of the sources, and last that of the destination."""
        write = self.chunk.write
        sources = [read for read, _ in self.chunk.reads]
        return [*sources, Read(nsid=write.nsid, slba=write.slba, nlb=write.nlb)]

    def difference(self, parts: Sequence[Blocks]) -> Difference | None:
        """Compare what `reads` returned."""
        plan, chunk = self.plan, self.chunk
        format = plan.namespaces[plan.nsid].format
        found = first_difference(format, assemble(plan, chunk, parts[:-1]), parts[-1])
        if found is None:
            return None
        at = chunk.lead + found.block * format.data_size
        at += found.offset if found.part == "data" else 0
        for read, origin in chunk.reads:  # noqa: B007
            size = plan.namespaces[read.nsid].format.data_size
            if at < read.count * size:
                break
            at -= read.count * size
        lba = chunk.write.slba + found.block
        return Difference(
            lba,
            origin,
            f"LBA {lba} of namespace {plan.nsid} differs from its source, LBA "
            f"{read.slba + at // size} of namespace {read.nsid} in {plan.job.place(origin)}: "
            f"{found.describe()}.",
        )


def comparisons(device: Device, plan: Plan, start: int, end: int) -> Iterator[Comparison]:
    """Yield the comparisons that cover a plan from `start` blocks into it up to `end`."""
    for step in plan.steps(start):
        left = plan.sdlba + end - step.copy.sdlba
        if left <= 0:
            return
        copy = step.copy.replace(prinfor=0, stcr=False, stcw=False)
        for chunk in chunks(
            device, plan, step._replace(sqe=bytes(copy), blocks=min(step.blocks, left))
        ):
            yield Comparison(plan, chunk._replace(write=chunk.write.replace(prinfo=0)))
