"""The route of a move: which blocks go where in each step, and where the data lies between them.

A step is no longer than the shift, so it cannot overlap itself. The steps begin at the end of the
range that leads the way, so each overwrites only the sources of earlier ones.

A small shift would take a flush for every few blocks. So it first makes room for larger steps:

1. The blocks at the leading end are saved in a file, beside the journal.
2. A first pass moves the rest too far, by the shift and by the room that this has made.
3. A second pass moves the rest back, by that room, and so into its place.
4. The saved blocks are written to theirs.

Only the saved blocks go through the host, however long the range. All writes stay within the
destination. A move's progress is one number: the blocks of all its steps so far.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

from nvmecopy.protocol.extent import Extent
from nvmecopy.text.wording import describe_extent


class Stage(Enum):
    """What a series of steps does."""

    ONLY_PASS = auto()
    SAVE = auto()
    FIRST_PASS = auto()
    SECOND_PASS = auto()
    RESTORE = auto()


class Step(NamedTuple):
    """Some blocks that go from one place to another. A place of None is the saved file."""

    stage: Stage
    origin: Extent  # where they lay before the move
    source: Extent | None
    destination: Extent | None


class Part(NamedTuple):
    """The data of `count` blocks, which lay at `origin` before the move, and lies at `slba`."""

    origin: int
    count: int  # type: ignore[assignment]  # hides tuple.count, which nobody needs here
    slba: int | None  # None while it is in the saved file

    def __str__(self) -> str:
        if self.slba is None:
            where = "in the file of saved blocks, beside the journal"
        elif self.slba == self.origin:
            where = "in its old place"
        else:
            where = f"now at {describe_extent(self.slba, self.count)}"
        return f"The data of {describe_extent(self.origin, self.count)} is {where}."


class Series(NamedTuple):
    """The steps of one stage. Places are shifts from the origin, and None is the saved file."""

    stage: Stage
    origin: Extent
    before: int | None
    after: int | None
    step_blocks: int
    from_top: bool  # whether the highest blocks go first

    def piece(self, offset: int, count: int) -> Extent:
        """Return the origin of `count` blocks, which come after `offset` in the order of moving."""
        if self.from_top:
            return Extent(self.origin.end - offset - count, count)
        return Extent(self.origin.slba + offset, count)


class MoveRoute:
    """The steps that shift `source`: in two passes if blocks are saved, and else in one.

    `longest_step` limits the steps of a single pass, which are otherwise as long as the shift.
    """

    def __init__(self, source: Extent, shift: int, saved_blocks: int, longest_step: int) -> None:
        self.saved_blocks = saved_blocks
        self._source = source
        self._shift = shift
        if saved_blocks:
            self.stages = self._two_passes()
        else:
            step_blocks = min(abs(shift), longest_step)
            self.stages = [Series(Stage.ONLY_PASS, source, 0, shift, step_blocks, shift > 0)]
        self.length = sum(series.origin.count for series in self.stages)  # the final progress

    def _two_passes(self) -> list[Series]:
        source = self._source
        shift = self._shift
        room = self.saved_blocks
        up = shift > 0
        if up:
            rest = Extent(source.slba, source.count - room)
            saved = Extent(rest.end, room)
            too_far = shift + room
        else:
            saved = Extent(source.slba, room)
            rest = Extent(saved.end, source.count - room)
            too_far = shift - room
        return [
            Series(Stage.SAVE, saved, 0, None, room, up),
            Series(Stage.FIRST_PASS, rest, 0, too_far, room, up),
            Series(Stage.SECOND_PASS, rest, too_far, shift, room, not up),
            Series(Stage.RESTORE, saved, None, shift, room, not up),
        ]

    def step(self, progress: int) -> Step | None:
        """Return the step that comes next, or None after the last."""
        for series in self.stages:
            left = series.origin.count - progress
            if left > 0:
                origin = series.piece(progress, min(series.step_blocks, left))
                source = _shifted(origin, series.before)
                return Step(series.stage, origin, source, _shifted(origin, series.after))
            progress = -left
        return None

    def done(self, progress: int) -> int:
        """Return how many blocks are in their final place."""
        return max(progress - (self.length - self._source.count), 0)

    def place(self, offset: int, count: int) -> int:
        """Return the LBA of the `count` blocks that come into their place after `offset` others."""
        destination = Extent(self._source.slba + self._shift, self._source.count)
        if self.stages[-1].from_top:
            return destination.end - offset - count
        return destination.slba + offset

    def parts(self, progress: int) -> list[Part]:
        """Say where the data lies, in the order of the data."""
        # The last stage that has begun on some blocks says where they are.
        pieces: dict[Extent, list[tuple[Extent, int | None]]] = {}
        for series in self.stages:
            count = series.origin.count
            moved = min(max(progress, 0), count)
            if moved or series.origin not in pieces:
                pieces[series.origin] = [
                    (series.piece(0, moved), series.after),
                    (series.piece(moved, count - moved), series.before),
                ]
            progress -= count
        in_order = sorted(
            (piece for pair in pieces.values() for piece in pair if piece[0].count),
            key=lambda piece: piece[0].slba,
        )
        parts: list[Part] = []
        for index, (origin, shift) in enumerate(in_order):
            if index and shift == in_order[index - 1][1]:
                parts[-1] = parts[-1]._replace(count=parts[-1].count + origin.count)
            else:
                slba = None if shift is None else origin.slba + shift
                parts.append(Part(origin.slba, origin.count, slba))
        return parts


def _shifted(origin: Extent, shift: int | None) -> Extent | None:
    return None if shift is None else Extent(origin.slba + shift, origin.count)
