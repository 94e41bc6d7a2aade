"""The commands of a soak, in rounds of chains. They depend on the seed, and never on timing."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import islice
from random import Random

from nvmecopy.conform.scratch import Area
from nvmecopy.host.device import Device
from nvmecopy.soak.operation import Chain, Operation, OperationKind
from nvmecopy.soak.space import Space, pieces
from nvmecopy.soak.workload.chains import ChainBuilder
from nvmecopy.soak.workload.commands import CommandMaker
from nvmecopy.soak.workload.mix import Mix
from nvmecopy.soak.workload.placement import Placer, ZoneRing

Round = list[Chain]

CHECKPOINT_WEIGHT = 1 << 20  # the least between two checkpoints
_CHAIN_LENGTHS = (1, 1, 2, 2, 3, 4)
_PATROL_READS = 8  # in each round


class Workload:
    """Makes the rounds that fill the areas, mix the commands, flush, and check everything."""

    def __init__(
        self, device: Device, space: Space, maker: CommandMaker, mix: Mix, seed: int, depth: int
    ) -> None:
        self._space = space
        self._maker = maker
        self._mix = mix
        self._random = Random(seed)
        # The queue drains at the end of a round, so a round is many times as long as it is deep.
        self._round_size = max(256, 32 * depth)
        zoned = [area for area in space.areas.values() if area.zoned]
        self._rings = {area.nsid: ZoneRing(zones_of(device, space, area)) for area in zoned}
        self._placer = Placer(self._random, space, self._rings, depth)
        self._builder = ChainBuilder(self._random, space, self._placer, maker)
        self._patrol = self._everything()

    def fill(self) -> Iterator[Round]:
        """Yield the rounds that write every block, and read it back."""
        return self._in_rounds(self._filling())

    def mixed(self) -> Round:
        """Return the next round of the mix."""
        random = self._random
        kinds = random.choices(list(self._mix), list(self._mix.values()), k=self._round_size)
        # The round ends without Copy, to show how fast Reads are with none beside them.
        last = [kind for kind in kinds[-self._round_size // 4 :] if kind is not OperationKind.COPY]
        copies = self._round_size // 4 - len(last)
        first = kinds[: -self._round_size // 4] + [OperationKind.COPY] * copies
        random.shuffle(first)
        waiting = iter(first + last)
        chains: Round = []
        self._extend(chains, self._patrol_chains())
        while batch := list(islice(waiting, random.choice(_CHAIN_LENGTHS))):
            self._extend(chains, self._turn_zones())
            self._extend(chains, [self._builder.build(batch)])
        return chains

    def flush(self) -> Round:
        return [self._chain([self._maker.flush(area)]) for area in self._space.areas.values()]

    def check_all(self) -> Iterator[Round]:
        return self._in_rounds(self._chain(self._maker.checks(run)) for run in self._everything())

    def _extend(self, chains: Round, more: Iterable[Chain]) -> None:
        for chain in more:
            if chain.operations:
                self._placer.remember(chain)
                chains.append(chain)

    def _filling(self) -> Iterator[Chain]:
        maker = self._maker
        for area in self._space.areas.values():
            ring = self._rings.get(area.nsid)
            # All are reset first, so that none that was left open counts against a limit.
            for zone in ring.zones if ring else ():
                yield self._chain([maker.reset(zone)])
            for run in ring.zones if ring else [self._space.whole(area)]:
                for blocks in pieces(run, maker.limits[area.nsid][OperationKind.WRITE]):
                    yield self._chain([maker.write(blocks), *maker.checks(blocks)])

    def _turn_zones(self) -> Iterator[Chain]:
        """Where the current zone is full, check the next and reset it."""
        for ring in self._rings.values():
            if not ring.free:
                zone = ring.turn()
                self._builder.forget_last_chain()
                yield self._chain([*self._maker.checks(zone), self._maker.reset(zone)])

    def _patrol_chains(self) -> Iterator[Chain]:
        """Read on through the areas, to find what has changed where no command was aimed."""
        for _ in range(_PATROL_READS):
            blocks = next(self._patrol, None)
            if blocks is None:
                self._patrol = self._everything()
                return
            yield self._chain(self._maker.checks(blocks))

    def _everything(self) -> Iterator[range]:
        """Yield every block that holds data, in runs that one Read can carry."""
        for area in self._space.areas.values():
            most = self._maker.limits[area.nsid][OperationKind.READ]
            ring = self._rings.get(area.nsid)
            if ring is None:
                yield from pieces(self._space.whole(area), most)
                continue
            for index, zone in enumerate(ring.zones):
                for blocks in pieces(zone, most):
                    # The zone may be reset between two steps of the patrol.
                    if written := blocks[: max(ring.written(index).stop - blocks.start, 0)]:
                        yield written

    def _chain(self, operations: Iterable[Operation]) -> Chain:
        chain = Chain()
        for operation in operations:
            chain.add(operation, zoned=operation.nsid in self._rings)
        return chain

    def _in_rounds(self, chains: Iterator[Chain]) -> Iterator[Round]:
        some: Round = []
        total = 0
        for chain in chains:
            some.append(chain)
            total += weight([chain])
            if len(some) == self._round_size or total >= CHECKPOINT_WEIGHT:
                yield some
                some = []
                total = 0
        if some:
            yield some


def weight(chains: Round) -> int:
    """Return what these chains add to a journal and to its check, in blocks that cost as much."""
    operations = (each for chain in chains for each in chain.operations if not each.kind.reads)
    return sum(len(each.blocks) + 128 + 8 * len(each.sources) for each in operations)


def zones_of(device: Device, space: Space, area: Area) -> list[range]:
    """Return the blocks that each zone of an area can hold."""
    zones = device.zones(area.namespace, area.slba, area.blocks)
    return [space.run(area, zone.zslba, zone.zcap) for zone in zones]
