"""Where the copies of one job meet: a later one may overwrite what an earlier read or wrote."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from nvmecopy.host.copy.result import NamespaceExtent
from nvmecopy.plan.plan import Plan


class BlockSet:
    """A set of blocks in any namespaces."""

    def __init__(self, extents: Iterable[NamespaceExtent] = ()) -> None:
        # For each namespace, the LBAs at which runs of blocks start and end, in turn and in order.
        self._edges: defaultdict[int, list[int]] = defaultdict(list)
        for extent in extents:
            self.add(extent)

    def add(self, extent: NamespaceExtent) -> None:
        if extent.count:
            edges = self._edges[extent.nsid]
            start = extent.slba
            end = extent.slba + extent.count
            first = bisect_left(edges, start)
            last = bisect_right(edges, end)
            # After an odd number of edges, an LBA lies in a run, which absorbs the new edge.
            edges[first:last] = [lba for lba, at in ((start, first), (end, last)) if at % 2 == 0]

    def within(self, extent: NamespaceExtent) -> list[NamespaceExtent]:
        """Return the parts of `extent` that are in the set."""
        return self._parts(extent, inside=True)

    def outside(self, extent: NamespaceExtent) -> list[NamespaceExtent]:
        """Return the parts of `extent` that are not in the set."""
        return self._parts(extent, inside=False)

    def _parts(self, extent: NamespaceExtent, *, inside: bool) -> list[NamespaceExtent]:
        edges = self._edges[extent.nsid]
        start = extent.slba
        end = extent.slba + extent.count
        first = bisect_right(edges, start)
        cuts = [start, *edges[first : bisect_left(edges, end)], end]
        return [
            NamespaceExtent(extent.nsid, cuts[n], cuts[n + 1] - cuts[n])
            for n in range(0 if first % 2 == inside else 1, len(cuts) - 1, 2)
        ]


def without_repeats(extents: Iterable[NamespaceExtent]) -> tuple[NamespaceExtent, ...]:
    """Return the extents in their order, less the blocks that an earlier one has too."""
    seen = BlockSet()
    parts = []
    for extent in extents:
        parts += seen.outside(extent)
        seen.add(extent)
    return tuple(parts)


def destination(plan: Plan) -> NamespaceExtent:
    return NamespaceExtent(plan.nsid, plan.sdlba, plan.blocks)


def _sources(plan: Plan) -> Iterator[NamespaceExtent]:
    ranges = plan.job.columns
    for slba, count, template in zip(ranges.slbas, ranges.counts, ranges.templates, strict=True):
        yield NamespaceExtent(template.source_nsid(plan.nsid), slba, count)


def repeatable(plans: Sequence[Plan]) -> bool:
    """Whether running these copies again is harmless: none overwrites an earlier one's source."""
    return not endangered(plans)


def endangered(plans: Sequence[Plan]) -> dict[int, NamespaceExtent]:
    """Return, by index, some source of each copy whose sources a later one overwrites."""
    found = {}
    later = BlockSet()
    for index, plan in reversed(list(enumerate(plans))):
        if plan is not plans[-1]:
            parts = (part for source in _sources(plan) for part in later.within(source))
            if part := next(parts, None):
                found[index] = part
        later.add(destination(plan))
    return found


def dependent(plans: Sequence[Plan]) -> bool:
    """Whether a copy reads what an earlier one writes, or overwrites what an earlier one reads."""
    earlier = BlockSet()
    for plan in plans:
        if plan is not plans[0] and any(map(earlier.within, _sources(plan))):
            return True
        earlier.add(destination(plan))
    return not repeatable(plans)


def overwrite_own_blocks(plans: Sequence[Plan]) -> bool:
    """Whether a copy overwrites blocks that an earlier one reads or writes."""
    earlier = BlockSet()
    for plan in plans:
        if earlier.within(destination(plan)):
            return True
        earlier.add(destination(plan))
    return not repeatable(plans)


def comparable(plan: Plan, overwritten: BlockSet) -> list[NamespaceExtent]:
    """Return the parts of a finished copy where neither it nor its source has been overwritten."""
    spoilt = BlockSet(overwritten.within(destination(plan)))
    block = plan.namespaces[plan.nsid].format.data_size
    position = plan.sdlba * block  # in bytes, because a source's blocks may be of another size
    for source in _sources(plan):
        size = plan.namespaces[source.nsid].format.data_size
        for part in overwritten.within(source):
            start = position + (part.slba - source.slba) * size
            first = start // block
            end = -(-(start + part.count * size) // block)
            spoilt.add(NamespaceExtent(plan.nsid, first, end - first))
        position += source.count * size
    return spoilt.outside(destination(plan))
