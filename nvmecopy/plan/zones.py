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
        lba = plan.sdlba + start
        end = plan.sdlba + plan.blocks
        size = plan.namespaces[plan.nsid].zone_size
        for zone in zones:
            pointer = self._moved.get((plan.nsid, zone.zslba), zone.wp)
            stop = min(end, zone.zslba + size)
            if refusal := zone_refusal(zone.replace(wp=pointer), lba, stop):
                raise plan.job.error(refusal)
            self._moved[plan.nsid, zone.zslba] = stop
            lba = stop


def zone_refusal(zone: Zone, start: int, end: int) -> str | None:
    """Say why a zone cannot take a write from the LBA `start` up to `end`, with advice."""
    name = f"the zone at LBA {zone.zslba}"
    obstacle = zone.obstacle(start, end)
    if obstacle == "state":
        return (
            f"{name} is {STATE_NAMES[zone.zs]}. Choose another destination, or reset a full zone "
            "with 'nvmecopy zns reset-zone DEVICE'."
        )
    if obstacle == "pointer":
        return (
            f"the write would begin at LBA {start}, in {name}, whose write pointer is at LBA "
            f"{zone.wp}. Start at the write pointer, and run on only into empty zones."
        )
    if obstacle == "capacity":
        return (
            f"{name} can be written only up to LBA {zone.zslba + zone.zcap - 1}, and the "
            "destination runs past that. Take one zone at a time."
        )
    return None


def blocks_written(plan: Plan, zones: Iterable[Zone]) -> int:
    """Return how far an interrupted plan got, going by the write pointers."""
    reached = plan.sdlba
    for zone in zones:
        if zone.zs != ZoneState.FULL:
            reached = max(reached, zone.wp)
            break
        reached = zone.zslba + zone.zcap
    return min(reached - plan.sdlba, plan.blocks)
