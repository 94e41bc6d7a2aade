"""Cutting a move into steps, each an ordinary copy for the planner.

A step is no longer than the shift, so it cannot overlap itself. The steps begin at the end of the
range that leads the way, so each overwrites only the sources of earlier ones. They are planned as
they are needed, and a shift of one block takes no more memory than any other.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar

from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.prepare import check_runnable, plan_jobs
from nvmecopy.host.device import Device
from nvmecopy.plan import preflight
from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.plan.plan import Note, NoteKind, Plan, PlannedCopy, destination_lba
from nvmecopy.plan.units import in_blocks
from nvmecopy.protocol.extent import Extent
from nvmecopy.text.wording import describe_extent, plural

LARGEST_STEP = 1 << 30  # bytes; a resume repeats the step that was not recorded
_MANY_FLUSHES = 1000

Side = TypeVar("Side", Range, Destination)


class Part(NamedTuple):
    """The data of `count` blocks, which lay at `origin` before the move, and lies at `slba`."""

    origin: int
    count: int  # type: ignore[assignment]  # hides tuple.count, which nobody needs here
    slba: int

    def __str__(self) -> str:
        now = describe_extent(self.slba, self.count)
        where = "in its old place" if self.slba == self.origin else f"now at {now}"
        return f"The data of {describe_extent(self.origin, self.count)} is {where}."


class Move:
    """A checked move of one range. Its offsets count blocks in the order of moving."""

    def __init__(self, device: Device, job: Job) -> None:
        self.device = device
        self.namespace = device.block_namespace(job.destination.nsid)
        nsid = self.namespace.nsid
        if (other := job.ranges[0].source_nsid(nsid)) != nsid:
            raise job.error(
                f"the range is in namespace {other}, and the destination in namespace {nsid}. Add "
                f"-n {other} to move it within its own, or use 'nvmecopy copy' to reach another."
            )
        if self.namespace.zone_size:
            raise job.error(
                f"namespace {nsid} is zoned, so its blocks cannot be overwritten. Use "
                "'nvmecopy copy', with an empty zone as the destination."
            )
        facts = device.facts({nsid})
        self.job = job = in_blocks(job, nsid, facts.namespaces)
        preflight.check_job(job, nsid, facts)
        self.source = Extent(job.ranges[0].slba, job.ranges[0].count)
        preflight.check_bounds(job, self.namespace, self.source, 0)
        self.shift = destination_lba(job) - self.source.slba
        if not self.shift:
            raise job.error(f"the range starts at LBA {self.source.slba} already. Check --sdlba.")
        self.destination = Extent(self.source.slba + self.shift, self.source.count)
        largest = LARGEST_STEP // self.namespace.format.data_size
        self.step_blocks = min(abs(self.shift), self.source.count, largest)

    def plan(self, options: CopyOptions, on_wait: Callable[[str], None]) -> Plan:
        """Return a plan that describes the whole move. Only its steps may be run or verified."""
        count = self.source.count
        size = self.step_blocks
        # This is the step that has the user's own tags, so that a refusal names those.
        (plan,) = plan_jobs(self.device, [self._job(0, size)], options, on_wait)
        check_runnable(self.device, plan, options)
        full, rest = divmod(count, size)
        # Where a preferred alignment falls differently on the steps, this is an estimate.
        commands = full * plan.command_count
        if rest:
            commands += self.step(count - rest, options).command_count

        def steps(start: int) -> Iterator[PlannedCopy]:
            for offset in range(start, count, size):
                yield from self.step(offset, options).steps(0)

        notes = [note for note in plan.notes if note.kind != NoteKind.ATOMICITY]
        plan = plan._replace(job=self.job, blocks=count, command_count=commands, atomic=False)
        return plan._replace(steps=steps, notes=(*notes, *self._notes(-(-count // size))))

    def step(
        self, offset: int, options: CopyOptions, on_wait: Callable[[str], None] | None = None
    ) -> Plan:
        """Plan the step that begins at `offset`. `on_wait` hears of a wait for the ANA state."""
        count = min(self.step_blocks, self.source.count - offset)
        job = self._job(self.place(offset, count), count)
        return plan_jobs(self.device, [job], options, on_wait)[0]

    def place(self, offset: int, count: int) -> int:
        """Return how far into the range the `count` blocks at `offset` lie."""
        return offset if self.shift < 0 else self.source.count - offset - count

    def parts(self, moved: int) -> list[Part]:
        """Say where the data lies once `moved` blocks are recorded, in the order of the data."""
        parts = []
        for offset, count, shift in ((0, moved, self.shift), (moved, self.source.count - moved, 0)):
            origin = self.source.slba + self.place(offset, count)
            if count:
                parts.append(Part(origin, count, origin + shift))
        return sorted(parts)

    def _job(self, first: int, count: int) -> Job:
        source = replace(self._advance(self.job.ranges[0], first), count=count)
        destination = self._advance(self.job.destination, first)
        return replace(self.job, destination=destination, ranges=[source])

    def _advance(self, side: Side, blocks: int) -> Side:
        """Return one side of the job `blocks` further on, with any reference tag that it names."""
        tag = side.ref_tag
        if tag is not None:
            tag = self.namespace.format.advance_tags(tag, blocks)
        return replace(side, slba=(side.slba or 0) + blocks, ref_tag=tag)

    def _notes(self, steps: int) -> Iterator[Note]:
        yield Note(
            f"A shift of {plural(abs(self.shift), 'block')} {'up' if self.shift > 0 else 'down'} "
            f"takes {plural(steps, 'step')}, and so {steps} flush{'es' if steps > 1 else ''} of "
            "the device and of the journal.",
            warning=steps > _MANY_FLUSHES,
        )
        if abs(self.shift) >= self.source.count:
            yield Note("The destination does not overlap the source, which stays as it is.")
        yield Note("No partition table is edited. For a partition, change its start afterwards.")
