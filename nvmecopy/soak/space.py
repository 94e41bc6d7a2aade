"""The scratch areas of a soak, laid end to end so that one number names any of their blocks."""

from __future__ import annotations

import os
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import accumulate

from nvmecopy.conform.scratch import LOW_LBAS, Area, TestSetup, survey
from nvmecopy.errors import InputError
from nvmecopy.host.device import Device
from nvmecopy.plan.job import Range
from nvmecopy.text.wording import describe_bytes, describe_extent

POSITION_BITS = 28
BYTES_PER_BLOCK = 16  # of memory: 12 for the model, and the rest for what a check works out
_THROWAWAY_BLOCKS = 8192  # of each namespace, which a throwaway simulator keeps in memory


class Space:
    """Gives each block of the areas a position. A run of blocks is a `range` of positions.

    One position is left out after each area, so that no run reaches from one into the next.
    """

    def __init__(self, areas: Iterable[Area]) -> None:
        self.areas = {area.nsid: area for area in areas}
        self._in_order = list(self.areas.values())
        *self._starts, self.size = accumulate((a.blocks + 1 for a in self._in_order), initial=0)
        self._start_of = dict(zip(self.areas, self._starts, strict=True))

    def __str__(self) -> str:
        return ", ".join(map(str, self._in_order))

    @property
    def blocks(self) -> int:
        return self.size - len(self.areas)

    def whole(self, area: Area) -> range:
        return self.run(area, area.slba, area.blocks)

    def run(self, area: Area, slba: int, count: int) -> range:
        start = self._start_of[area.nsid] + slba - area.slba
        return range(start, start + count)

    def locate(self, position: int) -> tuple[Area, int]:
        """Return the area and the LBA of a position."""
        index = bisect_right(self._starts, position) - 1
        area = self._in_order[index]
        return area, area.slba + position - self._starts[index]

    def describe(self, blocks: range) -> str:
        area, slba = self.locate(blocks.start)
        return f"{describe_extent(slba, len(blocks))} of namespace {area.nsid}"


def overlap(first: range, second: range) -> range:
    """Return the blocks that two runs share. The result is false if there are none."""
    return range(max(first.start, second.start), min(first.stop, second.stop))


def pieces(blocks: range, most: int) -> Iterator[range]:
    """Cut a run into pieces of at most this many blocks."""
    return (blocks[at : at + most] for at in range(0, len(blocks), most))


def choose_areas(device: Device, scratch: Sequence[Range]) -> TestSetup:
    """Check the areas of --scratch, or choose small ones on a throwaway. It writes nothing."""
    setup = survey(device, scratch)
    if not scratch:
        setup = survey(device, [_start_of(area) for area in setup.areas.values()])
    if not setup.areas:
        raise InputError(f"{device.name} has no namespace that a soak can use.")
    require_memory(sum(area.blocks + 1 for area in setup.areas.values()))
    for area in setup.areas.values():
        if area.end > LOW_LBAS:
            raise InputError(
                f"--scratch {area}: a controller that dropped the upper half of an LBA would write "
                f"outside the area. End it below LBA {LOW_LBAS}."
            )
    return setup


def require_memory(positions: int) -> None:
    """Refuse areas whose model would not fit."""
    if positions > 1 << POSITION_BITS:
        raise InputError(
            f"The areas have {positions} blocks, and a soak can follow fewer than "
            f"{1 << POSITION_BITS}. Give smaller ones to --scratch."
        )
    needed = positions * BYTES_PER_BLOCK
    available = _available_memory()
    if available is not None and needed > available:
        raise InputError(
            f"Following the areas takes {describe_bytes(needed)} of memory, at {BYTES_PER_BLOCK} "
            f"bytes a block, and {describe_bytes(available)} is free. Give smaller ones to "
            "--scratch."
        )


def _start_of(area: Area) -> Range:
    zone = area.namespace.zone_size or 1
    wanted = max(_THROWAWAY_BLOCKS // zone, 2) * zone
    return Range(area.slba, min(area.blocks, wanted), nsid=area.nsid)


def _available_memory() -> int | None:
    """Return the bytes that a new program could use, as far as the system says."""
    with suppress(OSError, ValueError), open("/proc/meminfo", encoding="ascii") as lines:
        for line in lines:
            if line.startswith("MemAvailable:"):
                return int(line.split()[1]) * 1024
    with suppress(AttributeError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return None
