"""Building one chain: commands that aim at each other's blocks, where firmware tends to break.

Within a chain, a Copy or a Read follows a change of its source at once, and a Write, Write Zeroes
or Deallocate may hit the source of the Copy before it. The first command of a chain may write next
to the last chain's first, or share its sources, because those two are in flight together.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from random import Random

from nvmecopy.conform.scratch import Area
from nvmecopy.conform.write_guard import Unsafe
from nvmecopy.plan.quirks import Quirk
from nvmecopy.protocol.commands.copy import FORMATS
from nvmecopy.soak.operation import Chain, Operation, OperationKind, Runs
from nvmecopy.soak.space import Space, overlap
from nvmecopy.soak.workload.commands import CommandMaker, can_deallocate
from nvmecopy.soak.workload.placement import Placer
from nvmecopy.soak.workload.routes import CopyChoices, CopyRoute

# How often each thing is chosen.
_FUA = 0.25
_FOLLOWS = 0.8  # a Copy or a Read takes what the command before it has changed
_HITS_SOURCE = 0.3
_NEIGHBOUR = 0.3
_SHARED_SOURCES = 0.2
_AT_LIMIT = 0.1
_FEW_BLOCKS = 0.3

_TRIES = 4  # for a command that finds no blocks, or that the write guard refuses
_DEAC = 1 << 3  # in DLFEAT


class ChainBuilder:
    """Builds chains from the kinds of their commands."""

    def __init__(self, random: Random, space: Space, placer: Placer, maker: CommandMaker) -> None:
        self._random = random
        self._space = space
        self._placer = placer
        self._maker = maker
        self._routes = maker.routes
        self._areas = list(space.areas.values())
        self._deallocatable = [a for a in self._areas if can_deallocate(a, self._routes.avoided)]
        self._routes_from = {
            area.nsid: [
                route
                for routes in self._routes.into.values()
                for route in routes
                if any(source.nsid == area.nsid for source in route.sources)
            ]
            for area in self._areas
        }
        self._beside: Operation | None = None  # the first command of the chain before
        self._chain = Chain()
        # What a Deallocate did is seen only at the chain's end. So once there has been one, the
        # blocks that it and the later commands use are not written again.
        self._kept: Runs | None = None

    def build(self, kinds: Sequence[OperationKind]) -> Chain:
        chain = self._chain = Chain()
        self._kept = None
        for kind in kinds:
            for _ in range(_TRIES):
                with suppress(Unsafe):
                    if operation := self._make(kind):
                        self._add(operation)
                        break
        self._beside = chain.operations[0] if chain.operations else None
        self._add_checks()
        return chain

    def _add(self, operation: Operation) -> None:
        ring = self._placer.rings.get(operation.nsid)
        self._chain.add(operation, zoned=ring is not None)
        if ring and operation.kind.changes:
            ring.advance(len(operation.blocks))
        if operation.kind is OperationKind.DEALLOCATE and self._kept is None:
            self._kept = Runs()
        if self._kept is not None:
            for blocks in (operation.blocks, *operation.sources):
                self._kept.add(blocks)

    def _add_checks(self) -> None:
        """Read all that has changed: first what was deallocated, and then from the newest on."""
        changes = [each for each in reversed(self._chain.operations) if each.kind.changes]
        deallocations = [each for each in changes if each.kind is OperationKind.DEALLOCATE]
        for change in deallocations + [each for each in changes if each not in deallocations]:
            for check in self._maker.checks(change.blocks):
                check.settles = change.kind is OperationKind.DEALLOCATE
                self._chain.add(check)

    def _make(self, kind: OperationKind) -> Operation | None:
        if kind is OperationKind.COPY:
            return self._copy()
        if kind is OperationKind.READ:
            return self._read()
        if kind is OperationKind.FLUSH:
            return self._maker.flush(self._random.choice(self._areas))
        blocks = self._destination(kind)
        if blocks is None:
            return None
        if kind is OperationKind.DEALLOCATE:
            return self._maker.deallocate(blocks)
        if kind is OperationKind.WRITE:
            return self._maker.write(blocks, fua=self._chance(_FUA))
        dlfeat = self._area_of(blocks).namespace.identify.dlfeat
        deac = bool(dlfeat & _DEAC) and self._chance(0.5)
        return self._maker.write_zeroes(blocks, fua=self._chance(_FUA), deac=deac)

    def _read(self) -> Operation | None:
        changed = self._just_changed()
        if changed:
            count, _ = self._length(self._area_of(changed.blocks), OperationKind.READ)
            return self._maker.read(self._placer.inside(changed.blocks, count))
        area = self._random.choice(self._areas)
        count, at_limit = self._length(area, OperationKind.READ)
        blocks = self._placer.to_read(area, count, lambda _: False, whole=at_limit)
        return self._maker.read(blocks) if blocks else None

    def _destination(self, kind: OperationKind) -> range | None:
        """Choose the blocks of a Write, a Write Zeroes or a Deallocate."""
        areas = self._deallocatable if kind is OperationKind.DEALLOCATE else self._areas
        previous = self._previous()
        if previous and previous.sources and self._chance(_HITS_SOURCE):
            source = self._random.choice(previous.sources)
            area = self._area_of(source)
            if area in areas and not area.zoned and not self._is_kept(source):
                return source[: self._maker.limits[area.nsid][kind]]
        neighbour = self._neighbour()
        area = self._random.choice([a for a in areas if self._is_free(a)] or areas)
        if neighbour and self._area_of(neighbour) in areas and not self._area_of(neighbour).zoned:
            area = self._area_of(neighbour)
        count, at_limit = self._length(area, kind)
        at = neighbour.stop if neighbour else None
        return self._placer.to_write(area, count, self._is_kept, whole=at_limit, at=at)

    def _copy(self) -> Operation | None:
        changed = self._just_changed()
        aims: Sequence[range] = [changed.blocks] if changed else self._shared_sources()
        neighbour = self._neighbour()
        route = self._route(aims, neighbour)
        if route is None:
            return None
        aims = [blocks for blocks in aims if self._area_of(blocks) in route.sources]
        lengths, at_limit = self._shape(route.destination)

        def barred(blocks: range) -> bool:
            return self._is_kept(blocks) or any(overlap(blocks, aim) for aim in aims)

        at = neighbour.stop if neighbour else None
        area = route.destination
        target = self._placer.to_write(area, sum(lengths), barred, whole=at_limit, at=at)
        if target is None:
            return None
        sources = self._sources(route, target, lengths, aims, at_limit)
        if not sources:
            return None
        checked = route.checks and self._chance(0.7)
        made_in_place = (
            changed is not None
            and changed.kind is not OperationKind.DEALLOCATE
            and not changed.keeps_pi
            and all(overlap(source, changed.blocks) == source for source in sources)
        )
        choices = CopyChoices(
            fua=Quirk.IGNORES_FUA not in self._routes.avoided and self._chance(_FUA),
            fco=self._routes.all_fast and FORMATS[route.format].cross and self._chance(0.1),
            checked=checked,
            ref_checked=checked and made_in_place,
        )
        return self._maker.copy(route, target.start, sources, choices)

    def _route(self, aims: Sequence[range], neighbour: range | None) -> CopyRoute | None:
        """Choose a route that can read the first of `aims`, and write beside `neighbour`."""
        routes = self._routes_from[self._area_of(aims[0]).nsid] if aims else []
        routes = routes or [route for each in self._routes.into.values() for route in each]
        routes = [route for route in routes if self._is_free(route.destination)] or routes
        if neighbour:
            nsid = self._area_of(neighbour).nsid
            routes = [route for route in routes if route.destination.nsid == nsid] or routes
        return self._random.choice(routes) if routes else None

    def _shape(self, destination: Area) -> tuple[list[int], bool]:
        """Return the lengths of a Copy's ranges, and whether they are at a limit."""
        identify = destination.namespace.identify
        total = self._maker.limits[destination.nsid][OperationKind.COPY]
        longest = min(identify.mssrl, total)
        most = min(identify.msrc + 1, total)
        if self._goes_to(total):
            # One range of MSSRL, as many as MSRC allows, or enough to reach MCL.
            count = self._random.choice((1, most, min(-(-total // longest), most)))
            if count < most or count == 1:
                return [longest] * count, True
            return [self._random.choice((1, min(longest, total // count)))] * count, True
        count = 1
        if self._chance(0.6):
            count = self._spread(most if self._chance(0.05) else min(most, 8))
        if self._chance(_FEW_BLOCKS):
            longest = min(longest, 4)
        longest = max(min(longest, min(total, self._placer.share) // count), 1)
        return [self._spread(longest) for _ in range(count)], False

    def _sources(
        self,
        route: CopyRoute,
        target: range,
        lengths: Sequence[int],
        aims: Sequence[range],
        at_limit: bool,
    ) -> list[range]:
        """Choose ranges of these lengths, as far as `target` has room. The first is an aim."""
        areas = route.sources
        if route.destination.zoned or self._chance(0.5):
            # Several source namespaces may be refused halfway, and a zone cannot be written again.
            areas = (self._area_of(aims[0]) if aims else self._random.choice(areas),)
            aims = [aim for aim in aims if self._area_of(aim) in areas]
        sources: list[range] = []
        room = len(target)
        for length in lengths:
            count = min(length, room)
            blocks: range | None
            if aims and (not sources or self._chance(0.3)):
                blocks = self._placer.inside(self._random.choice(aims), count)
            else:
                area = self._random.choice(areas)
                blocks = self._placer.to_read(
                    area, count, lambda run: bool(overlap(run, target)), whole=at_limit
                )
            if blocks:
                sources.append(blocks)
                room -= len(blocks)
            if not room:
                break
        return sources

    def _length(self, area: Area, kind: OperationKind) -> tuple[int, bool]:
        """Return a number of blocks, and whether it is at the limit or one short of it."""
        limit = self._maker.limits[area.nsid][kind]
        if self._goes_to(limit):
            return max(limit - self._random.randrange(2), 1), True
        usual = 8 if self._chance(_FEW_BLOCKS) else self._placer.share
        return self._spread(min(limit, usual)), False

    def _goes_to(self, limit: int) -> bool:
        """Choose whether a command is at its limit, seldom if it would hold the others up."""
        return self._chance(_AT_LIMIT * min(self._placer.share / limit, 1))

    def _spread(self, most: int) -> int:
        """Return a number from 1 to `most`. Every power of two comes up, the larger more often."""
        powers = range((most - 1).bit_length() + 1)
        high = min(1 << max(self._random.choices(powers, k=3)), most)
        if self._chance(0.5):
            return high
        return self._random.randint(high // 2 + 1, high)

    def _previous(self) -> Operation | None:
        operations = self._chain.operations
        return operations[-1] if operations else None

    def _just_changed(self) -> Operation | None:
        """Return, mostly, the command before if it changed blocks."""
        previous = self._previous()
        if previous and previous.kind.changes and self._chance(_FOLLOWS):
            return previous
        return None

    def _neighbour(self) -> range | None:
        """Return, at times, blocks that are being written as this chain begins."""
        beside = None if self._chain.operations else self._beside
        wanted = beside and beside.kind.changes and self._chance(_NEIGHBOUR)
        return beside.blocks if beside and wanted else None

    def _shared_sources(self) -> Sequence[range]:
        """Return, at times, blocks that are being copied as this chain begins."""
        beside = None if self._chain.operations else self._beside
        return beside.sources if beside and self._chance(_SHARED_SOURCES) else ()

    def forget_last_chain(self) -> None:
        """Aim at no earlier chain's blocks, because a zone of them may have been reset."""
        self._beside = None

    def _is_free(self, area: Area) -> bool:
        return not (area.zoned and self._placer.zones_are_busy(area))

    def _is_kept(self, blocks: range) -> bool:
        return self._kept is not None and self._kept.overlaps(blocks)

    def _area_of(self, blocks: range) -> Area:
        return self._space.locate(blocks.start)[0]

    def _chance(self, probability: float) -> bool:
        return self._random.random() < probability
