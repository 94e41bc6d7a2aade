"""A job and a device's facts to a checked plan."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

from nvmecopy.errors import InputError
from nvmecopy.plan import notes, preflight
from nvmecopy.plan.job import PLAIN, Job, Range
from nvmecopy.plan.plan import Plan, PlannedCopy, command_template, destination_lba
from nvmecopy.plan.protection import CommandPi, SideTags, choose_command_pi, resolve_side
from nvmecopy.plan.quirks import Quirk, quirks_for
from nvmecopy.plan.split import Batch, DescriptorSpan, Limits, SourcePlan, batches
from nvmecopy.protocol.commands.copy import (
    CROSS_FORMATS,
    FCO,
    MAX_RANGES,
    Copy,
    SourceRange,
    TagOrder,
    descriptor_layout,
)
from nvmecopy.protocol.commands.io import MAX_BLOCKS
from nvmecopy.protocol.identify.facts import Facts, Namespace
from nvmecopy.protocol.protection.compatibility import handling
from nvmecopy.protocol.protection.pi import PRACT

_HOST_FORMAT = 3  # never sent; it has room for every field
_REMEMBERED_SOURCES = 4096


def plan_offload(
    job: Job, nsid: int, facts: Facts, max_transfer: int | None = None, tag_order: TagOrder = "big"
) -> Plan:
    """Copy commands. `facts` holds the destination `nsid` and the job's sources."""
    preflight.check_job(job, nsid, facts)
    format = preflight.choose_format(job, nsid, facts)
    destination = facts.namespaces[nsid]
    layout = descriptor_layout(format, tag_order)
    quirks = quirks_for(facts.controller)
    limits = Limits(
        destination.identify.mcl,
        min(destination.identify.msrc + 1, (max_transfer or 1 << 32) // layout.SIZE),
        destination.zone_size,
        Quirk.STALE_SOURCE in quirks,
        2 * destination.identify.mcl
        if Quirk.SLIDING_OVERLAP in quirks and format in CROSS_FORMATS
        else 0,
    )
    return _Planner(
        job, facts, command_template(job, nsid, format), layout, limits, "offload"
    ).plan()


def plan_host(job: Job, nsid: int, facts: Facts, blocks_per_write: int) -> Plan:
    """Steps of one Write each, fed by one Read a range."""
    preflight.check_job(job, nsid, facts)
    preflight.check_host_path(job)
    limits = Limits(blocks_per_write, MAX_RANGES, facts.namespaces[nsid].zone_size)
    template = command_template(job, nsid, _HOST_FORMAT)
    return _Planner(job, facts, template, descriptor_layout(_HOST_FORMAT), limits, "host").plan()


class _Planner:
    def __init__(
        self,
        job: Job,
        facts: Facts,
        template: Copy,
        layout: type[SourceRange],
        limits: Limits,
        via: str,
    ) -> None:
        self.job = job
        self.facts = facts
        self.template = template
        self.layout = layout
        self.limits = limits
        self.via = via
        self.destination = facts.namespaces[template.nsid]
        self.sdlba = destination_lba(job)
        self.blocks = sum(job.columns.counts)
        self._app_tags = any(t is not PLAIN and t.expects_app_tag for t in job.columns.templates)
        self._sources: dict[int, SourcePlan] = {}
        self._lanes: dict[CommandPi, tuple[Copy, SideTags]] = {}
        self._checked: dict[tuple[int, CommandPi], SourcePlan] = {}

    def plan(self) -> Plan:
        commands = descriptors = 0
        for batch in batches(self._checked_extents(), self.sdlba, self.limits):
            commands += batch.repeat
            descriptors += batch.repeat * len(batch.pieces)
        sources = list(self._checked.values())
        format = self.destination.format
        handlings = [handling(s.namespace.format, format, s.command_pi.prinfow) for s in sources]
        atomic, atomicity = notes.atomicity(
            self.facts.controller,
            self.destination,
            self.sdlba,
            self.blocks,
            commands,
            descriptors if self.via == "offload" else 1,
        )
        return Plan(
            self.job,
            self.destination.nsid,
            self.sdlba,
            self.blocks,
            self.template.format,
            commands if self.via == "offload" else commands + descriptors,
            self.via,
            self.facts.namespaces,
            self.steps,
            tuple(dict.fromkeys(handlings)),
            (
                *notes.protection_notes(self.job, sources, self.destination),
                *notes.alignment_notes(self.destination, self.sdlba, self.blocks),
                atomicity,
            ),
            atomic,
        )

    def steps(self, start: int = 0) -> Iterator[PlannedCopy]:
        for batch in batches(self._extents(start), self.sdlba + start, self.limits):
            formats = (self.destination.format, batch.pieces[0][4].side.format)
            if batch.repeat > 1 and not any(format.counts_tags for format in formats):
                yield from _shifted(self._step(batch, 0), batch.repeat)
                continue
            for shift in range(0, batch.repeat * batch.blocks, batch.blocks):
                yield self._step(batch, shift)

    def _extents(self, start: int) -> Iterator[DescriptorSpan]:
        ranges, known = self.job.columns, self._sources
        first = 0
        for count in ranges.counts:
            if start < count:
                break
            first, start = first + 1, start - count
        columns = zip(ranges.slbas, ranges.counts, ranges.templates, strict=True)
        for index, (slba, count, template) in enumerate(islice(columns, first, None), first):
            source = known.get(id(template)) or self._source(template, index)
            yield index, start, slba + start, count - start, source
            start = 0

    def _checked_extents(self) -> Iterator[DescriptorSpan]:
        previous = None
        for extent in self._extents(0):
            index, _, slba, count, source = extent
            preflight.check_range(self.job, index, slba, count, source, self.sdlba, self.blocks)
            if (
                source is not previous
                and (source.namespace.nsid, source.command_pi) not in self._checked
            ):
                self._check_lane(extent)
            previous = source
            yield extent

    def _check_lane(self, extent: DescriptorSpan) -> None:
        """Commands of one lane and source differ only in what the split and check_range cover."""
        index, _, slba, _, source = extent
        self._checked[source.namespace.nsid, source.command_pi] = source
        sample = self._step(Batch(self.sdlba, 1, [(index, 0, slba, 1, source)]), 0)
        preflight.check_sample(self.job, sample, source, self.facts, self.via)

    def _source(self, template: Range, index: int) -> SourcePlan:
        destination = self.destination
        namespace = self.facts.namespaces[
            destination.nsid if template.nsid is None else template.nsid
        ]
        command_pi = choose_command_pi(
            self.job, template, namespace.format, destination.format, app_tags=self._app_tags
        )
        try:
            side = resolve_side(namespace.format, template, command_pi.prinfor)
            self.layout.FIELDS["tags"].place(side.tags)
        except InputError as error:
            raise self.job.error(str(error), index) from None
        boundary = 0 if namespace.reads_across_zones else namespace.zone_size
        foreign = namespace.nsid != destination.nsid
        source = SourcePlan(
            template, namespace, command_pi, side, self._most(namespace), boundary, foreign
        )
        if not source.max_blocks or not self.limits.blocks:
            raise preflight.zero_limit(self.job, destination)
        if len(self._sources) >= _REMEMBERED_SOURCES:
            self._sources.clear()
        self._sources[id(template)] = source
        return source

    def _most(self, source: Namespace) -> int:
        if self.via == "host":
            return MAX_BLOCKS
        max_blocks, quirks = self.destination.identify.mssrl, quirks_for(self.facts.controller)
        if Quirk.SOURCE_MSSRL in quirks:
            max_blocks = min(max_blocks, source.identify.mssrl)
        inserts = self.destination.format.pi_type and not source.format.pi_type
        if Quirk.SMALL_INSERT_BUFFER in quirks and inserts:
            max_blocks = min(max_blocks, source.identify.mssrl // 2)
        return max_blocks

    def _write_side(self, command_pi: CommandPi) -> tuple[Copy, SideTags]:
        if command_pi not in self._lanes:
            generated = bool(command_pi.prinfow & PRACT) or self.job.pi == "keep"
            try:
                side = resolve_side(
                    self.destination.format,
                    self.job.destination,
                    command_pi.prinfow,
                    generated=generated,
                )
            except InputError as error:
                raise self.job.error(f"at the destination, {error}") from None
            template = self.template.replace(
                prinfor=command_pi.prinfor,
                prinfow=command_pi.prinfow,
                stcr=command_pi.stcr,
                stcw=command_pi.stcw,
                lbat=side.app_tag,
                lbatm=side.app_mask,
            )
            self._lanes[command_pi] = template, side
        return self._lanes[command_pi]

    def _step(self, batch: Batch, shift: int) -> PlannedCopy:
        template, side = self._write_side(batch.pieces[0][4].command_pi)
        sdlba = batch.sdlba + shift
        copy = template.replace(
            sdlba=sdlba, nr=len(batch.pieces) - 1, tags=side.tags_at(sdlba, sdlba - self.sdlba)
        )
        ranges, previous, blank = [], None, self.layout.from_bits(0)
        for _, skipped, slba, count, source in batch.pieces:
            if source is not previous:
                previous, blank = source, self._blank_descriptor(source)
            tags = source.side.tags_at(slba + shift, skipped + shift)
            ranges.append(blank.replace(slba=slba + shift, nlb=count - 1, tags=tags))
        descriptors, origins = b"".join(map(bytes, ranges)), [piece[0] for piece in batch.pieces]
        return PlannedCopy(copy, self.layout, descriptors, origins, batch.blocks)

    def _blank_descriptor(self, source: SourcePlan) -> SourceRange:
        return self.layout(
            snsid=source.namespace.nsid if self.template.format in CROSS_FORMATS else 0,
            sopts=FCO if source.template.fco else 0,
            cetype=source.template.cetype,
            cev=source.template.cev,
            elbat=source.side.app_tag,
            elbatm=source.side.app_mask,
        )


def _shifted(first: PlannedCopy, repeat: int) -> Iterator[PlannedCopy]:
    """Steps that differ only in their LBAs: two additions each, in place of encoding anew."""
    copy, layout, descriptors, origins, blocks = first
    command, command_stride = copy.bits, Copy.FIELDS["sdlba"].place(blocks)
    sources = int.from_bytes(descriptors, "little")
    source_stride = int.from_bytes(bytes(layout(slba=blocks)) * len(origins), "little")
    for _ in range(repeat):
        encoded = sources.to_bytes(len(descriptors), "little")
        yield PlannedCopy(Copy.from_bits(command), layout, encoded, origins, blocks)
        command, sources = command + command_stride, sources + source_stride
