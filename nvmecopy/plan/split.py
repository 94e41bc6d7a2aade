"""Cutting a job into the fewest commands.

Every part of a legal command is legal too, so filling each command before starting the next is
optimal. Ranges keep their order, and neighbours are not merged: each stays the user's own.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from nvmecopy.plan.job import Range
from nvmecopy.plan.protection import CommandPi, SideTags
from nvmecopy.protocol.identify.facts import Namespace


class SourcePlan(NamedTuple):
    """What the ranges of one template have in common."""

    template: Range
    namespace: Namespace
    command_pi: CommandPi
    side: SideTags
    max_blocks: int  # blocks in one descriptor
    boundary: int  # no descriptor crosses a multiple of this; 0 for none
    foreign: bool  # in another namespace than the destination


class Limits(NamedTuple):
    blocks: int  # in one command
    ranges: int
    boundary: int  # no command's destination crosses a multiple of this; 0 for none
    own_namespace_first: bool = False
    # A range in the destination's namespace that starts within this many blocks after SDLBA
    # must be its command's first.
    shadow: int = 0


# The index of the user's range, the blocks of it that came before, SLBA, count and source. These
# are plain tuples because a job can have millions.
DescriptorSpan = tuple[int, int, int, int, SourcePlan]


class Batch(NamedTuple):
    """One command, or `repeat` alike that follow each other through one long range."""

    sdlba: int
    blocks: int
    pieces: list[DescriptorSpan]
    repeat: int = 1


def batches(extents: Iterable[DescriptorSpan], sdlba: int, limits: Limits) -> Iterator[Batch]:
    pieces: list[DescriptorSpan] = []
    filled = room = 0
    for index, skipped, slba, count, source in extents:
        if pieces and (
            not _may_follow(pieces[-1][4], source, limits) or _shadowed(source, slba, sdlba, limits)
        ):
            yield Batch(sdlba, filled, pieces)
            sdlba, pieces, filled = sdlba + filled, [], 0
        while count:
            if not pieces:
                room = _within(limits.blocks, sdlba, limits.boundary)
                if run := _run((index, skipped, slba, count, source), sdlba, limits):
                    yield run
                    done = run.blocks * run.repeat
                    sdlba, skipped, slba, count = (
                        sdlba + done,
                        skipped + done,
                        slba + done,
                        count - done,
                    )
                    continue
            length = min(count, source.max_blocks, room - filled)
            if source.boundary:
                length = _within(length, slba, source.boundary)
            pieces.append((index, skipped, slba, length, source))
            skipped, slba, count, filled = (
                skipped + length,
                slba + length,
                count - length,
                filled + length,
            )
            if (
                filled == room
                or len(pieces) == limits.ranges
                or (count and _shadowed(source, slba, sdlba, limits))
            ):
                yield Batch(sdlba, filled, pieces)
                sdlba, pieces, filled = sdlba + filled, [], 0
    if pieces:
        yield Batch(sdlba, filled, pieces)


def _may_follow(previous: SourcePlan, source: SourcePlan, limits: Limits) -> bool:
    if source is previous:
        return True
    stale = limits.own_namespace_first and previous.foreign and not source.foreign
    return source.command_pi == previous.command_pi and not stale


def _shadowed(source: SourcePlan, slba: int, sdlba: int, limits: Limits) -> bool:
    return 0 < slba - sdlba < limits.shadow and not source.foreign


def _within(count: int, lba: int, boundary: int) -> int:
    return min(count, boundary - lba % boundary) if boundary else count


def _run(extent: DescriptorSpan, sdlba: int, limits: Limits) -> Batch | None:
    """The full commands at the start of a long range, so that counting them takes no time."""
    index, skipped, slba, count, source = extent
    blocks = min(limits.blocks, limits.ranges * source.max_blocks)
    repeat = _within(_within(count, sdlba, limits.boundary), slba, source.boundary) // blocks
    if repeat < 2:
        return None
    pieces = [
        (index, skipped + at, slba + at, min(source.max_blocks, blocks - at), source)
        for at in range(0, blocks, source.max_blocks)
    ]
    return Batch(sdlba, blocks, pieces, repeat)
