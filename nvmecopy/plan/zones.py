"""Whether a zoned destination can take a job, given its zones as they are now."""

from __future__ import annotations

from collections.abc import Iterable

from nvmecopy.plan.plan import Plan
from nvmecopy.protocol.commands.zones import STATE_NAMES, Zone, ZoneState


class WritePointers:
    """Checks plans in order, and remembers how far the earlier ones will have moved each zone."""

    def __init__(self) -> None:
        self._moved: dict[tuple[int, int], int] = {}

    def check(self, plan: Plan, zones: Iterable[Zone], start: int = 0) -> None:
        """Refuse a plan that `zones` cannot take. They hold it from `start` blocks in."""
        lba, end = plan.sdlba + start, plan.sdlba + plan.blocks
        size = plan.namespaces[plan.nsid].zone_size
        for zone in zones:
            pointer = self._moved.get((plan.nsid, zone.zslba), zone.wp)
            name, stop = f"the zone at LBA {zone.zslba}", min(end, zone.zslba + size)
            obstacle = zone.replace(wp=pointer).obstacle(lba, stop)
            if obstacle == "state":
                raise plan.job.error(
                    f"{name} is {STATE_NAMES[zone.zs]}. Choose another destination, or reset a "
                    "full zone with 'nvmecopy zns reset-zone'."
                )
            if obstacle == "pointer":
                raise plan.job.error(
                    f"the destination enters {name} at LBA {lba}, but its write pointer is at "
                    f"LBA {pointer}. Start at the write pointer, and run on only into empty zones."
                )
            if obstacle == "capacity":
                raise plan.job.error(
                    f"{name} can be written only up to LBA {zone.zslba + zone.zcap - 1}, and the "
                    "destination runs past that. Make it one copy for each zone."
                )
            lba = self._moved[plan.nsid, zone.zslba] = stop


def blocks_written(plan: Plan, zones: Iterable[Zone]) -> int:
    """Return how far an interrupted plan got, going by the write pointers."""
    reached = plan.sdlba
    for zone in zones:
        if zone.zs != ZoneState.FULL:
            reached = max(reached, zone.wp)
            break
        reached = zone.zslba + zone.zcap
    return min(reached - plan.sdlba, plan.blocks)
