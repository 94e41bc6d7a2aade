"""Choosing the blocks of a command: where they are legal, and seldom in another chain's way."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from random import Random

from nvmecopy.conform.scratch import Area
from nvmecopy.soak.operation import Chain, Runs
from nvmecopy.soak.space import Space

_TRIES = 12
Test = Callable[[range], bool]


class ZoneRing:
    """The zones of an area, which are written one at a time, round and round.

    All but the current zone are full, so the area takes one of the controller's active zones.
    """

    def __init__(self, zones: Sequence[range]) -> None:
        """`zones` are the blocks that each can hold. They are taken to be full."""
        self.zones = zones
        self._current = len(zones) - 1
        self.free = range(0)  # the blocks from the current zone's write pointer on

    def written(self, index: int) -> range:
        zone = self.zones[index]
        return zone[: len(zone) - len(self.free)] if index == self._current else zone

    def advance(self, count: int) -> None:
        self.free = self.free[count:]

    def turn(self) -> range:
        """Go on to the next zone, which the caller resets, and return its blocks."""
        self._current = (self._current + 1) % len(self.zones)
        self.free = self.zones[self._current]
        return self.free


class _Recent:
    """The blocks of some chains that may still be in flight."""

    def __init__(self) -> None:
        self.chains = 0
        self.written = Runs()
        self.touched = Runs()
        self.zoned: set[int] = set()


class Placer:
    """Draws runs of blocks. One that a recent chain uses is legal, but would have to wait."""

    def __init__(self, random: Random, space: Space, rings: dict[int, ZoneRing], depth: int):
        self._random = random
        self._space = space
        self._depth = depth
        self.rings = rings
        # The most blocks that a command can usually take, and still leave room for the others.
        self.share = max(space.blocks // (8 * depth), 8)
        # The chains are remembered in two groups, so that the older can be dropped whole.
        self._older = _Recent()
        self._newer = _Recent()

    def remember(self, chain: Chain) -> None:
        if self._newer.chains >= self._depth:
            self._older = self._newer
            self._newer = _Recent()
        recent = self._newer
        recent.chains += 1
        recent.zoned |= chain.zoned
        for blocks in chain.written:
            recent.written.add(blocks)
        for operation in chain.operations:
            for blocks in (operation.blocks, *operation.sources):
                recent.touched.add(blocks)

    def zones_are_busy(self, area: Area) -> bool:
        return area.nsid in self._newer.zoned or area.nsid in self._older.zoned

    def to_read(self, area: Area, count: int, barred: Test, *, whole: bool = False) -> range | None:
        """Return up to `count` blocks that hold data, and of which `barred` is false."""
        within = self._space.whole(area)
        if ring := self.rings.get(area.nsid):
            index = self._random.randrange(len(ring.zones))
            within = ring.written(index) or ring.written(index - 1)
        return self._draw(within, count, barred, None if whole else self._recently_written)

    def to_write(
        self, area: Area, count: int, barred: Test, *, whole: bool = False, at: int | None = None
    ) -> range | None:
        """Return up to `count` blocks that can be written, from the position `at` if possible."""
        if ring := self.rings.get(area.nsid):
            blocks = ring.free[:count]
            return blocks if blocks and not barred(blocks) else None
        within = self._space.whole(area)
        if at is not None and at in within:
            blocks = range(at, min(at + count, within.stop))
            if not barred(blocks):
                return blocks
        return self._draw(within, count, barred, None if whole else self._recently_touched)

    def inside(self, blocks: range, count: int) -> range:
        """Return up to `count` of these blocks, often the first or the last ones."""
        spare = max(len(blocks) - count, 0)
        first = self._random.choice((0, spare, self._random.randint(0, spare)))
        return blocks[first : first + count]

    def _draw(self, within: range, count: int, barred: Test, busy: Test | None) -> range | None:
        """Try some places, with fewer blocks each time. A busy one is taken if none is free."""
        random = self._random.random
        fallback = None
        count = min(count, len(within))
        for attempt in range(_TRIES):
            first = int(random() * (len(within) - count + 1))
            if random() < 0.5:
                # Aligned runs are those that atomic boundaries and deallocation favour.
                lba = self._space.locate(within.start)[1] + first
                first = max(first - lba % (1 << (count - 1).bit_length()), 0)
            blocks = within[first : first + count]
            if not barred(blocks):
                if busy is None or not busy(blocks):
                    return blocks
                fallback = blocks
            if attempt >= _TRIES // 3:
                count = (count + 1) // 2
        return fallback

    def _recently_written(self, blocks: range) -> bool:
        return self._newer.written.overlaps(blocks) or self._older.written.overlaps(blocks)

    def _recently_touched(self, blocks: range) -> bool:
        return self._newer.touched.overlaps(blocks) or self._older.touched.overlaps(blocks)
