"""Checking a move, and planning the steps of its route as ordinary copies.

Steps are planned as they are needed, so a long move takes no more memory than a short one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

from nvmecopy.host.blocks import io
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.prepare import check_runnable, plan_jobs
from nvmecopy.host.device import Device
from nvmecopy.host.move.route import MoveRoute, Stage, Step
from nvmecopy.plan import preflight
from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.plan.plan import Note, NoteKind, Plan, PlannedCopy, Via, destination_lba
from nvmecopy.plan.planner import plan_host
from nvmecopy.plan.units import in_blocks
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.protection.compatibility import Handling
from nvmecopy.protocol.protection.pi import CHECK_GUARD, PRACT
from nvmecopy.text.wording import describe_bytes, plural

LARGEST_STEP = 1 << 30  # bytes; a resume repeats the step that was not recorded
MOST_SAVED = 16 << 20  # bytes of data
# Two passes write each block twice. That pays only where one would take more than FEW_STEPS,
# and where the saved blocks make the steps at least _LEAST_GAIN times as long.
FEW_STEPS = 100
_LEAST_GAIN = 4
_MANY_FLUSHES = 1000

Side = TypeVar("Side", Range, Destination)


class Move:
    """A checked move of one range."""

    def __init__(self, device: Device, job: Job, partition: int | None = None) -> None:
        self.device = device
        self.partition = partition  # the number of the one whose start follows the blocks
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
        self.destination = Extent(destination_lba(job), self.source.count)
        self.shift = self.destination.slba - self.source.slba
        if not self.shift:
            raise job.error(f"the range starts at LBA {self.source.slba} already. Check --sdlba.")
        self._longest_step = LARGEST_STEP // self.namespace.format.data_size

    def route(self, saved_blocks: int) -> MoveRoute:
        return MoveRoute(self.source, self.shift, saved_blocks, self._longest_step)

    @property
    def can_save(self) -> bool:
        """Whether its blocks can go through the host and back, with their metadata."""
        return io.carries_metadata(self.device, self.namespace) and not self.job.has_extensions()

    def blocks_to_save(self, free_bytes: int) -> int:
        """Return how many blocks to save in a file with that much space, or 0 for one pass."""
        distance = abs(self.shift)
        if not self.can_save or self.source.count <= distance * FEW_STEPS:
            return 0
        format = self.namespace.format
        # The journal needs room too, and so may others who use that file system.
        room = min(MOST_SAVED // format.data_size, free_bytes // 2 // format.stride)
        return min(room, self.source.count) if room >= distance * _LEAST_GAIN else 0

    def plan_sample(self, options: CopyOptions, on_wait: Callable[[str], None]) -> Plan:
        """Plan the first blocks, which have the user's own tags, so that a refusal names those."""
        count = min(abs(self.shift), self.source.count, self._longest_step)
        (plan,) = plan_jobs(self.device, [self.part_of_job(0, count)], options, on_wait)
        check_runnable(self.device, plan, options)
        return plan

    def part_of_job(self, first: int, count: int) -> Job:
        """Return the job of `count` blocks, from `first` blocks into the range."""
        source = replace(self._advance(self.job.ranges[0], first), count=count)
        destination = self._advance(self.job.destination, first)
        return replace(self.job, destination=destination, ranges=[source])

    def _advance(self, side: Side, blocks: int) -> Side:
        """Return one side of the job `blocks` further on, with any reference tag that it names."""
        tag = side.ref_tag
        if tag is not None:
            tag = self.namespace.format.advance_tags(tag, blocks)
        return replace(side, slba=(side.slba or 0) + blocks, ref_tag=tag)


class StepPlanner:
    """Plans the steps of a route. `sample` is the plan from `Move.plan_sample`."""

    def __init__(self, move: Move, route: MoveRoute, sample: Plan) -> None:
        self._move = move
        self._route = route
        self._sample = sample

    def plan_step(
        self, step: Step, options: CopyOptions, on_wait: Callable[[str], None] | None = None
    ) -> Plan:
        """Plan a step. `on_wait` hears of a wait for the ANA state."""
        move = self._move
        job = move.part_of_job(step.origin.slba - move.source.slba, step.origin.count)
        if step.source is None or step.destination is None:
            # Saving does this plan's Reads, and restoring its Writes.
            nsid = move.namespace.nsid
            limit = io.blocks_per_command(move.device, move.namespace)
            return plan_host(job, nsid, move.device.facts({nsid}), limit, reads_first=True)
        if step.stage == Stage.FIRST_PASS:
            job = _reading_half(job, step.destination)
        elif step.stage == Stage.SECOND_PASS:
            job = self._writing_half(job, step.source)
        return plan_jobs(move.device, [job], options, on_wait)[0]

    def _writing_half(self, job: Job, source: Extent) -> Job:
        """Return a job that takes blocks from the first pass, and writes them as the user asked."""
        job = replace(job, ranges=[Range(source.slba, source.count)], stcr=None)
        passes_pi = job.pi != "keep" and Handling.PASS in self._sample.handlings
        if passes_pi and self._move.namespace.format.pi_type:
            # The first pass has checked the tags, which do not fit the LBAs that it left them at.
            copy = next(self._sample.steps(0)).copy
            return replace(job, pi="auto", prinfor=0, prinfow=copy.prinfow, stcw=copy.stcw)
        if job.prinfor is not None:
            return replace(job, prinfor=job.prinfor & (PRACT | CHECK_GUARD))
        return job

    def plan(self, options: CopyOptions) -> Plan:
        """Return a plan that describes the whole move. Only its steps may be run or verified."""
        all_saved = self._route.saved_blocks == self._move.source.count
        via = Via.HOST if all_saved else self._sample.via
        commands = 0
        steps = 0
        progress = 0
        for series in self._route.stages:
            full, rest = divmod(series.origin.count, series.step_blocks)
            steps += full + bool(rest)
            # Restoring has the plan of saving, whose Reads and Writes count on the host path.
            if series.stage != Stage.SAVE and (series.stage != Stage.RESTORE or via == Via.HOST):
                # Where a preferred alignment falls differently on the steps, this is an estimate.
                if full:
                    commands += full * self._command_count(progress, options)
                if rest:
                    commands += self._command_count(progress + full * series.step_blocks, options)
            progress += series.origin.count

        def planned_copies(progress: int) -> Iterator[PlannedCopy]:
            while step := self._route.step(progress):
                if step.source and step.destination:
                    yield from self.plan_step(step, options).steps(0)
                progress += step.origin.count

        notes = [note for note in self._sample.notes if note.kind != NoteKind.ATOMICITY]
        return self._sample._replace(
            job=self._move.job,
            blocks=self._move.source.count,
            via=via,
            command_count=commands,
            atomic=False,
            steps=planned_copies,
            notes=(*notes, *self._notes(steps)),
        )

    def _command_count(self, progress: int, options: CopyOptions) -> int:
        step = self._route.step(progress)
        return self.plan_step(step, options).command_count if step else 0

    def _notes(self, steps: int) -> Iterator[Note]:
        move = self._move
        direction = "up" if move.shift > 0 else "down"
        flushes = "1 flush" if steps == 1 else f"{steps} flushes"
        yield Note(
            f"A shift of {plural(abs(move.shift), 'block')} {direction} takes "
            f"{plural(steps, 'step')}, and so {flushes} of the device and of the journal.",
            warning=steps > _MANY_FLUSHES and not self._route.saved_blocks,
        )
        if self._route.saved_blocks:
            size = describe_bytes(self._route.saved_blocks * move.namespace.format.stride)
            yield Note(f"To allow large steps, {size} are saved beside the journal.")
            if self._route.saved_blocks < move.source.count:
                yield Note("The rest is copied twice: too far, and then back.")
        elif steps > _MANY_FLUSHES:
            yield Note("Two moves, far away and then back, would take fewer steps.")
        if not move.source.overlaps(move.destination):
            yield Note("The destination does not overlap the source, which stays as it is.")
        if move.partition:
            yield Note(f"Then sfdisk sets the start of partition {move.partition} in the table.")
        else:
            yield Note("No partition table is edited. For that, give a partition as DEVICE.")


def _reading_half(job: Job, destination: Extent) -> Job:
    """Return a job that checks its source as the user asked, and leaves it for the second pass."""
    prinfow = None if job.prinfow is None else job.prinfow & PRACT
    target = Destination(destination.slba, nsid=job.destination.nsid)
    return replace(job, destination=target, prinfow=prinfow, stcw=None)
