"""Cutting a job into commands.

Every part of a legal command is legal too, so filling each command before starting the next gives
the fewest. Only alignment makes a command end early. Ranges keep their order, and neighbours are
not merged: each stays the user's own.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from nvmecopy.plan.job import Range
from nvmecopy.plan.protection import CommandPi, SideTags
from nvmecopy.protocol.identify.facts import Namespace


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class SourcePlan:
    """What the ranges of one template have in common."""

    template: Range
    namespace: Namespace
    command_pi: CommandPi
    side: SideTags
    max_blocks: int  # in one descriptor
    boundary: int  # no descriptor crosses a multiple of this; 0 for none
    foreign: bool  # in another namespace than the destination


class Limits(NamedTuple):
    """What bounds one command."""

    blocks: int
    ranges: int
    boundary: int = 0  # no command's destination crosses a multiple of this; 0 for none
    # Commands should end a multiple of `alignment` blocks after the LBA `origin`.
    alignment: int = 1
    origin: int = 0
    # A range in the destination's namespace must not follow one from another namespace.
    own_namespace_first: bool = False
    # A range in the destination's namespace that starts within this many blocks after SDLBA
    # must be its command's first.
    shadow: int = 0


@dataclass(slots=True, eq=False)
class DescriptorSpan:
    """Consecutive blocks of one of the user's ranges. In a batch, it is one descriptor."""

    index: int  # of the user's range
    skipped: int  # the blocks of that range that come before these
    slba: int
    count: int
    source: SourcePlan

    def part(self, first: int, count: int) -> DescriptorSpan:
        """Return `count` of these blocks, from `first` blocks in."""
        return DescriptorSpan(
            self.index, self.skipped + first, self.slba + first, count, self.source
        )

    def after(self, blocks: int) -> DescriptorSpan:
        """Return what is left without the first `blocks`."""
        return self.part(blocks, self.count - blocks)


@dataclass(slots=True, eq=False)
class Batch:
    """One command, or `repeat` alike that follow each other through one long range."""

    sdlba: int
    blocks: int
    spans: list[DescriptorSpan]
    repeat: int = 1

    @property
    def end(self) -> int:
        """The first destination LBA after the batch."""
        return self.sdlba + self.blocks * self.repeat


def batches(spans: Iterable[DescriptorSpan], sdlba: int, limits: Limits) -> Iterator[Batch]:
    """Yield the commands that copy `spans` to the blocks from `sdlba` on.

    A command is closed only when more blocks wait, so the job's last one is never cut short.
    """
    batch = Batch(sdlba, 0, [])
    room = within(limits.blocks, sdlba, limits.boundary)
    for span in spans:
        waiting = [span]  # a stack: the blocks that come next are last
        while waiting:
            span = waiting[-1]
            full = batch.blocks == room or len(batch.spans) == limits.ranges
            if batch.spans and (full or not _may_join(batch, span, limits)):
                # The command ends here, and the span waits for the next one.
                if full and limits.alignment > 1:
                    _give_back_unaligned(batch, waiting, limits)
            elif not batch.spans and (alike := _equal_commands(span, batch.sdlba, room, limits)):
                batch = alike
                waiting[-1] = span.after(alike.blocks * alike.repeat)
            else:
                batch.blocks += _take(waiting, batch.spans, room - batch.blocks)
                continue
            yield batch
            batch = Batch(batch.end, 0, [])
            room = within(limits.blocks, batch.sdlba, limits.boundary)
    if batch.spans:
        yield batch


def _take(waiting: list[DescriptorSpan], spans: list[DescriptorSpan], room: int) -> int:
    """Move as many waiting blocks as one descriptor can hold to `spans`, and return how many."""
    span = waiting.pop()
    source = span.source
    count = within(min(span.count, source.max_blocks, room), span.slba, source.boundary)
    if count < span.count:
        waiting.append(span.after(count))
        span = span.part(0, count)
    spans.append(span)
    return count


def _give_back_unaligned(batch: Batch, waiting: list[DescriptorSpan], limits: Limits) -> None:
    """End a full command at its last aligned block, and leave the rest for the next one."""
    excess = (batch.end - limits.origin) % limits.alignment
    # At these places the next command would have to stop as well, so nothing would be won.
    at_zone_end = limits.boundary and not batch.end % limits.boundary
    at_range_end = limits.ranges == 1 and waiting[-1].index != batch.spans[-1].index
    if excess >= batch.blocks or at_zone_end or at_range_end:
        return
    batch.blocks -= excess
    while excess:
        span = batch.spans.pop()
        if span.count > excess:
            batch.spans.append(span.part(0, span.count - excess))
            span = span.after(span.count - excess)
        excess -= span.count
        if waiting[-1].index == span.index:  # two parts of one range become one again
            span = span.part(0, span.count + waiting.pop().count)
        waiting.append(span)


def _may_join(batch: Batch, span: DescriptorSpan, limits: Limits) -> bool:
    """Whether a command that has room may take the span as its next descriptor."""
    previous = batch.spans[-1].source
    source = span.source
    if limits.shadow and _shadowed(span, batch.sdlba, limits):
        return False
    if source is previous:
        return True
    stale = limits.own_namespace_first and previous.foreign and not source.foreign
    return source.command_pi == previous.command_pi and not stale


def _shadowed(span: DescriptorSpan, sdlba: int, limits: Limits) -> bool:
    """Whether the span starts so soon after `sdlba` that it must be its command's first."""
    return 0 < span.slba - sdlba < limits.shadow and not span.source.foreign


def within(count: int, lba: int, boundary: int) -> int:
    """Return how many of `count` blocks from `lba` lie before the next multiple of `boundary`."""
    if not boundary:
        return count
    return min(count, boundary - lba % boundary)


def _equal_commands(span: DescriptorSpan, sdlba: int, room: int, limits: Limits) -> Batch | None:
    """Return the equal commands at the start of a long range, so that counting them is instant.

    The last full command is left out, because it may have room for the range's tail.
    """
    if span.count <= room:
        return None
    source = span.source
    blocks = min(limits.blocks, limits.ranges * source.max_blocks)
    if blocks >= limits.alignment:
        if (sdlba - limits.origin) % limits.alignment:
            return None
        blocks -= blocks % limits.alignment
    reach = within(span.count, sdlba, limits.boundary)
    reach = within(reach, span.slba, source.boundary)
    repeat = reach // blocks - 1
    if repeat < 2 or _shadowed(span, sdlba, limits):
        return None
    starts = range(0, blocks, source.max_blocks)
    spans = [span.part(at, min(source.max_blocks, blocks - at)) for at in starts]
    return Batch(sdlba, blocks, spans, repeat)
