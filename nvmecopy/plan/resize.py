"""Planning the host path between block sizes, where the sources are a stream of bytes.

Several small source blocks may make one destination block, even if they come from several ranges.
A large source block may feed two Writes, and is then read for both.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import groupby
from typing import NamedTuple

from nvmecopy.errors import InputError
from nvmecopy.plan.encoder import SourceEncoder
from nvmecopy.plan.job import Job
from nvmecopy.plan.plan import PlannedCopy
from nvmecopy.plan.protection import CommandPi
from nvmecopy.plan.split import DescriptorSpan, Limits, SourcePlan, within
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.text.wording import plural


def resizes(job: Job, nsid: int, namespaces: Mapping[int, Namespace]) -> bool:
    """Whether a source has blocks of another size than the destination `nsid`."""
    if len({namespace.format.data_size for namespace in namespaces.values()}) == 1:
        return False  # without a look at a million ranges
    involved = {nsid, *job.source_nsids(nsid)}
    return len({namespaces[each].format.data_size for each in involved}) > 1


def destination_blocks(job: Job, nsid: int, namespaces: Mapping[int, Namespace]) -> int:
    """Return how many destination blocks a job fills, or refuse one that leaves one part full."""
    ranges = job.columns
    if not resizes(job, nsid, namespaces):
        return sum(ranges.counts)
    sizes = (namespaces[each.source_nsid(nsid)].format.data_size for each in ranges.templates)
    total = 0
    last = -1
    # Only neighbours of one block size can share a destination block.
    for size, run in groupby(zip(sizes, ranges.counts, strict=True), key=lambda pair: pair[0]):
        for _, count in run:
            total += size * count
            last += 1
        if total % namespaces[nsid].format.data_size:
            raise _not_whole(job, last, total, size, namespaces[nsid])
    return total // namespaces[nsid].format.data_size


def _not_whole(
    job: Job, index: int, total: int, size: int, destination: Namespace, why: str = ""
) -> InputError:
    """Return the refusal of sources that end inside a destination block, with range `index`."""
    block = destination.format.data_size
    extra = total % block // size
    shorter = f", or {extra} shorter" if extra < job.columns.counts[index] else ""
    return job.error(
        f"{why}the sources up to here hold {total} bytes, which is not a whole number of the "
        f"{block}-byte blocks of namespace {destination.nsid}. Make this range "
        f"{plural(block // size - extra, 'block')} longer{shorter}.",
        index,
    )


class ResizedWrite(NamedTuple):
    """One Write and its sources, or `repeat` alike that follow each other through one range."""

    sdlba: int
    blocks: int
    spans: list[DescriptorSpan]
    lead: int  # bytes of the first source block that belong to an earlier Write
    repeat: int = 1


class Resizer:
    """Cuts a job's bytes into Writes."""

    def __init__(self, job: Job, destination: Namespace, sdlba: int, limits: Limits) -> None:
        self._job = job
        self._destination = destination
        self._sdlba = sdlba
        self._limits = limits
        self._block = destination.format.data_size

    def writes(self, spans: Iterable[DescriptorSpan], start: int = 0) -> Iterator[ResizedWrite]:
        """Yield the Writes from `start` blocks into the job. `spans` are all its ranges."""
        block = self._block
        skip = start * block
        sdlba = self._sdlba + start
        # `skip`, `end`, `at`, `room`, `length`, `filled` and `lead` all count bytes.
        for (size, _), run in groupby(spans, key=_step_kind):
            taken: list[DescriptorSpan] = []
            filled = 0
            lead = 0
            for span in run:
                end = span.count * size
                at = min(skip, end)
                skip = max(skip - end, 0)
                while at < end:
                    room = self._room(sdlba) * block
                    length = min(end - at, room - filled)
                    if not taken:
                        lead = at % size
                    taken.append(_holding(span, at, length))
                    filled += length
                    if filled == room:
                        # A Write of whole blocks of one range repeats while that range lasts.
                        alike = length == room and not (room % size or self._limits.boundary)
                        repeat = (end - at) // room if alike else 1
                        yield ResizedWrite(sdlba, room // block, taken, lead, repeat)
                        sdlba += room // block * repeat
                        length *= repeat
                        taken = []
                        filled = 0
                    at += length
            if filled % block:
                total = (sdlba - self._sdlba) * block + filled
                why = "the next range needs other PI checks, so it must start a block. But "
                raise _not_whole(self._job, taken[-1].index, total, size, self._destination, why)
            if taken:
                yield ResizedWrite(sdlba, filled // block, taken, lead)
                sdlba += filled // block

    def steps(
        self,
        spans: Iterable[DescriptorSpan],
        start: int,
        encoder: Callable[[SourcePlan], SourceEncoder],
    ) -> Iterator[PlannedCopy]:
        """Yield each Write as a step of the host path. Its descriptors count source blocks."""
        for write in self.writes(spans, start):
            source = write.spans[0].source
            origins = [span.index for span in write.spans]
            for number in range(write.repeat):
                shift = number * write.blocks * self._block // _size(source)
                descriptors = b"".join(
                    encoder(s.source).descriptor(s.skipped + shift, s.slba + shift, s.count)
                    for s in write.spans
                )
                # As one part, since there may be more than NR can count. It is never sent.
                sdlba = write.sdlba + number * write.blocks
                step = encoder(source).command(sdlba, [descriptors], origins, write.blocks)
                yield step._replace(lead=write.lead)

    def _room(self, sdlba: int) -> int:
        """Return the most blocks that a Write from `sdlba` can take."""
        limits = self._limits
        blocks = limits.blocks - limits.blocks % limits.alignment
        return within(blocks, sdlba, limits.boundary)


def _step_kind(span: DescriptorSpan) -> tuple[int, CommandPi]:
    """Return what the sources of one step agree on, since it states its checks only once."""
    return _size(span.source), span.source.command_pi


def _holding(span: DescriptorSpan, offset: int, length: int) -> DescriptorSpan:
    """Return the blocks of a span that hold `length` of its bytes from `offset`."""
    size = _size(span.source)
    first = offset // size
    last = (offset + length - 1) // size
    return span.part(first, last - first + 1)


def _size(source: SourcePlan) -> int:
    return source.namespace.format.data_size
