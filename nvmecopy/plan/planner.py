"""Turning a job and a device's facts into a checked plan.

The planner goes over a job twice, and holds no list of commands either time, so that a terabyte
or a million ranges take no more memory than the job itself.

1. `plan` checks. Sizes become blocks (`units`), the job as a whole is judged and a descriptor
   format is chosen (`preflight`). Then every range is checked and split, only to count the
   commands. Whatever can be refused is refused here, before anything is sent.
2. `steps` splits the ranges again, from any block of the job on, and encodes each command as it is
   asked for (`encoder`). This is what a run, a resume and a verification read.

Ranges that differ only in place and length share a template (`RangeList`). What follows from a
template is worked out once, as a `SourcePlan`: its namespace, its tags, the largest descriptor,
and the `CommandPi` that its command needs. A command states PRINFO once, so only ranges with equal
`CommandPi` can share one. For each such kind of command, one sample goes through the rules that
the simulator and the decoder use too; the others differ from it only in LBAs and lengths.

`split` knows nothing of controllers. MCL, MSRC, zones, preferred alignment and the workarounds of
`quirks` all reach it as `Limits`.

The host path gets the same Copy commands, cut to the size of one Write, and carries each out with
Reads and a Write. That is why offload, host path and verification agree on every tag. Between
block sizes, `resize` takes the place of `split`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain
from typing import Any

from nvmecopy.errors import InputError
from nvmecopy.plan import fields, notes, preflight
from nvmecopy.plan.encoder import SourceEncoder, encode
from nvmecopy.plan.job import PLAIN, Job, Range
from nvmecopy.plan.plan import Note, Plan, PlannedCopy, Via, command_template, destination_lba
from nvmecopy.plan.protection import CommandPi, SideTags, choose_command_pi, resolve_side
from nvmecopy.plan.quirks import Quirk, quirks_for
from nvmecopy.plan.resize import ResizedWrite, Resizer, destination_blocks, resizes
from nvmecopy.plan.split import Batch, DescriptorSpan, Limits, SourcePlan, batches
from nvmecopy.plan.units import in_blocks
from nvmecopy.protocol.commands.copy import (
    FORMATS,
    MAX_RANGES,
    Copy,
    SourceRange,
    TagOrder,
    descriptor_layout,
    format_for,
)
from nvmecopy.protocol.commands.io import MAX_BLOCKS
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.identify.facts import Facts, Namespace
from nvmecopy.protocol.protection.compatibility import handling
from nvmecopy.protocol.protection.pi import PRACT

_HOST_FORMAT = format_for(cross=True, wide=True)  # never sent; it has room for every field
_REMEMBERED_SOURCES = 4096  # a file may give each of a million ranges its own tags
_NO_TRANSFER_LIMIT = 1 << 32
_HIDDEN_FORMAT_WARNING = Note(
    "The controller does not advertise format 2h, so it promises nothing about these commands. "
    "Only --verify checks every block.",
    warning=True,
)


def plan_offload(
    job: Job,
    nsid: int,
    facts: Facts,
    max_transfer: int | None = None,
    tag_order: TagOrder = "big",
    *,
    max_bytes: int | None = None,
) -> Plan:
    """Plan a job as Copy commands. `facts` holds the destination `nsid` and the job's sources.

    `max_bytes` bounds what one command copies, where the controller would allow more.
    """
    job = in_blocks(job, nsid, facts.namespaces)
    preflight.check_job(job, nsid, facts)
    hidden = preflight.asks_for_hidden_format(job, facts.controller)
    if hidden:
        facts = _as_if_advertised(job, facts)
    format = preflight.choose_format(job, nsid, facts)
    destination = facts.namespaces[nsid]
    identify = destination.identify
    layout = descriptor_layout(format, tag_order)
    quirks = quirks_for(facts.controller)
    sliding = Quirk.SLIDING_OVERLAP in quirks and FORMATS[format].cross
    # The descriptors are the command's data, so the largest transfer bounds them too.
    transferable_ranges = (max_transfer or _NO_TRANSFER_LIMIT) // layout.SIZE
    max_ranges = min(identify.msrc + 1, transferable_ranges)
    if Quirk.FIRST_RANGE_ONLY in quirks and format == 0:
        max_ranges = 1
    max_blocks = identify.mcl
    if max_bytes:
        max_blocks = min(max_blocks, max(1, max_bytes // destination.format.data_size))
    limits = Limits(
        blocks=max_blocks,
        ranges=max_ranges,
        boundary=destination.zone_size,
        own_namespace_first=Quirk.STALE_SOURCE in quirks,
        shadow=2 * identify.mcl if sliding else 0,
    )
    limits = _aligned(limits, destination, destination_lba(job), identify.mssrl)
    template = command_template(job, nsid, format)
    plan = _Planner(job, facts, template, layout, limits, Via.OFFLOAD).plan()
    if hidden:
        return plan._replace(notes=(_HIDDEN_FORMAT_WARNING, *plan.notes), unadvertised=True)
    return plan


def _as_if_advertised(job: Job, facts: Facts) -> Facts:
    """Return the facts with the job's format in OCFS, so that the rules let it pass."""
    controller = facts.controller
    assert controller is not None and job.format is not None
    return facts._replace(controller=controller.replace(ocfs=controller.ocfs | (1 << job.format)))


def plan_host(
    job: Job, nsid: int, facts: Facts, blocks_per_write: int, *, reads_first: bool = False
) -> Plan:
    """Plan a job as steps of one Write each, fed by one Read a range.

    With `reads_first`, the caller does all Reads before any Write, so the job may overlap itself.
    """
    job = in_blocks(job, nsid, facts.namespaces)
    preflight.check_job(job, nsid, facts)
    preflight.check_host_path(job)
    destination = facts.namespaces[nsid]
    limits = Limits(blocks=blocks_per_write, ranges=MAX_RANGES, boundary=destination.zone_size)
    limits = _aligned(limits, destination, destination_lba(job), MAX_BLOCKS)
    template = command_template(job, nsid, _HOST_FORMAT)
    layout = descriptor_layout(_HOST_FORMAT)
    return _Planner(job, facts, template, layout, limits, Via.HOST, reads_first=reads_first).plan()


def _aligned(limits: Limits, destination: Namespace, sdlba: int, range_blocks: int) -> Limits:
    """Return limits that keep an aligned job aligned, if a command is long enough for that."""
    granularity, alignment = destination.identify.preferred_write
    unit = math.lcm(granularity, alignment)
    if sdlba % alignment or unit > min(limits.blocks, limits.ranges * range_blocks):
        return limits
    return limits._replace(alignment=unit, origin=sdlba)


class _Planner:
    """The state of one job's two passes. The module's docstring describes them."""

    def __init__(
        self,
        job: Job,
        facts: Facts,
        template: Copy,
        layout: type[SourceRange],
        limits: Limits,
        via: Via,
        *,
        reads_first: bool = False,
    ) -> None:
        self._reads_first = reads_first
        self.job = job
        self.facts = facts
        self.template = template
        self.layout = layout
        self.limits = limits
        self.via = via
        self.destination = facts.namespaces[template.nsid]
        blocks = destination_blocks(job, template.nsid, facts.namespaces)
        self.extent = Extent(destination_lba(job), blocks)
        self._resizer: Resizer | None = None
        if resizes(job, template.nsid, facts.namespaces):
            self._resizer = Resizer(job, self.destination, self.extent.slba, limits)
        self._quirks = quirks_for(facts.controller)
        self._app_tags = any(
            template is not PLAIN and template.expects_app_tag for template in job.columns.templates
        )
        # Both are keyed by id(template), because hashing a Range takes longer than encoding a
        # command. The job keeps every template alive, so no id is used twice.
        self._sources: dict[int, SourcePlan] = {}
        self._encoders: dict[int, SourceEncoder] = {}
        self._write_sides: dict[CommandPi, tuple[Copy, SideTags]] = {}
        self._sampled: dict[tuple[int, CommandPi], SourcePlan] = {}

    def plan(self) -> Plan:
        """Check every range, count the commands, and gather the notes."""
        commands, descriptors = self._check_and_count()
        offload = self.via == Via.OFFLOAD
        sources = list(self._sampled.values())
        handlings = [
            handling(source.namespace.format, self.destination.format, source.command_pi.prinfow)
            for source in sources
        ]
        # On the host path, each command becomes a Write, and each descriptor a Read.
        command_count = commands if offload else commands + descriptors
        atomic, atomicity = notes.atomicity(
            self.facts.controller,
            self.destination,
            self.extent,
            commands,
            descriptors if offload else 1,
        )
        return Plan(
            job=self.job,
            nsid=self.destination.nsid,
            sdlba=self.extent.slba,
            blocks=self.extent.count,
            format=self.template.format,
            command_count=command_count,
            via=self.via,
            namespaces=self.facts.namespaces,
            steps=self.steps,
            handlings=tuple(dict.fromkeys(handlings)),
            notes=(
                *notes.protection_notes(self.job, sources, self.destination, self.via),
                *notes.quirk_notes(self.job, self._quirks if offload else ()),
                *notes.alignment_notes(self.destination, self.extent),
                atomicity,
            ),
            atomic=atomic,
        )

    def steps(self, start: int = 0) -> Iterator[PlannedCopy]:
        """Yield the commands from `start` blocks into the job."""
        if self._resizer:
            return self._resizer.steps(self._spans(0), start, self._encoder)
        cut = batches(self._spans(start), self.extent.slba + start, self.limits)
        return chain.from_iterable(encode(batch, self._encoder) for batch in cut)

    def _check_and_count(self) -> tuple[int, int]:
        """Make the first pass. Return the number of commands, and of descriptors in them all."""
        spans = self._checked_spans()
        cut: Iterator[Batch | ResizedWrite]
        if self._resizer:
            cut = self._resizer.writes(spans)
        else:
            cut = batches(spans, self.extent.slba, self.limits)
        commands = 0
        descriptors = 0
        for batch in cut:
            commands += batch.repeat
            descriptors += batch.repeat * len(batch.spans)
        return commands, descriptors

    def _spans(self, start: int) -> Iterator[DescriptorSpan]:
        """Yield the job's ranges, without its first `start` blocks."""
        ranges = self.job.columns
        rows = zip(ranges.slbas, ranges.counts, ranges.templates, strict=True)
        skip = start
        for index, (slba, count, template) in enumerate(rows):
            if skip >= count:
                skip -= count
                continue
            source = self._source(template, index)
            yield DescriptorSpan(index, skip, slba + skip, count - skip, source)
            skip = 0

    def _checked_spans(self) -> Iterator[DescriptorSpan]:
        previous = None
        for span in self._spans(0):
            preflight.check_range(self.job, span, None if self._reads_first else self.extent)
            if span.source is not previous:
                previous = span.source
                self._check_kind(span)
            yield span

    def _check_kind(self, span: DescriptorSpan) -> None:
        """Put the span's first block through the rules, unless one of its kind has been."""
        source = span.source
        kind = (source.namespace.nsid, source.command_pi)
        if kind in self._sampled:
            return
        self._sampled[kind] = source
        encoder = self._encoder(source)
        descriptor = encoder.descriptor(skipped=0, slba=span.slba, count=1)
        sample = encoder.command(self.extent.slba, [descriptor], [span.index], blocks=1)
        preflight.check_sample(self.job, sample, source, self.facts, self.via)

    def _source(self, template: Range, index: int) -> SourcePlan:
        """Return what follows from a template. `index` is a range of it, for messages."""
        if known := self._sources.get(id(template)):
            return known
        destination = self.destination
        namespace = self.facts.namespaces[template.source_nsid(destination.nsid)]
        command_pi = choose_command_pi(
            self.job, template, namespace.format, destination.format, app_tags=self._app_tags
        )
        if self.via == Via.OFFLOAD:
            preflight.check_pi_is_honoured(self.job, command_pi, destination, self._quirks)
        try:
            side = resolve_side(namespace.format, template, command_pi.prinfor)
            self.layout.FIELDS["tags"].place(side.tags)  # refuses tags that are too wide
        except InputError as error:
            raise self.job.error(str(error), index) from None
        source = SourcePlan(
            template=template,
            namespace=namespace,
            command_pi=command_pi,
            side=side,
            max_blocks=self._max_range_blocks(namespace),
            boundary=0 if namespace.reads_across_zones else namespace.zone_size,
            foreign=namespace.nsid != destination.nsid,
        )
        if not source.max_blocks or not self.limits.blocks:
            raise preflight.zero_limit(self.job, destination)
        if len(self._sources) >= _REMEMBERED_SOURCES:
            self._sources.clear()
            self._encoders.clear()
        self._sources[id(template)] = source
        return source

    def _max_range_blocks(self, source: Namespace) -> int:
        if self.via == Via.HOST:
            return MAX_BLOCKS
        max_blocks = self.destination.identify.mssrl
        if Quirk.SOURCE_MSSRL in self._quirks:
            max_blocks = min(max_blocks, source.identify.mssrl)
        inserts = self.destination.format.pi_type and not source.format.pi_type
        if Quirk.SMALL_INSERT_BUFFER in self._quirks and inserts:
            max_blocks = min(max_blocks, source.identify.mssrl // 2)
        return max_blocks

    def _encoder(self, source: SourcePlan) -> SourceEncoder:
        if known := self._encoders.get(id(source.template)):
            return known
        values: dict[str, Any] = fields.to_wire("range", source.template) | {
            "slba": 0,
            "snsid": source.namespace.nsid if FORMATS[self.template.format].cross else 0,
            "elbat": source.side.app_tag,
            "elbatm": source.side.app_mask,
        }
        command, write = self._write_side(source.command_pi)
        encoder = SourceEncoder(
            command, write, self.layout(**values), source.side, self.extent.slba
        )
        self._encoders[id(source.template)] = encoder
        return encoder

    def _write_side(self, command_pi: CommandPi) -> tuple[Copy, SideTags]:
        """Return the shared fields and the destination's tags of commands with this PI."""
        if command_pi not in self._write_sides:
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
            self._write_sides[command_pi] = template, side
        return self._write_sides[command_pi]
