"""Samples: checksums of a few runs of blocks, by which a journal knows its disk again.

They cover data only, because a move renumbers PI. Samples that agree do not prove that nothing has
changed, so no message may say that they do.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterable
from typing import NamedTuple

from nvmecopy.errors import DeviceError
from nvmecopy.host.blocks import io
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.io import SURVEY_HINT, Read
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.protection.pi import CHECK_GUARD, PRACT

LARGEST_SAMPLE = 64 << 10  # bytes; at the start of a partition, that takes in most superblocks
_MOST_SAMPLES = 256  # in a file that we read


class Sample(NamedTuple):
    """The CRC-32 of the data in a run of blocks."""

    nsid: int
    slba: int
    count: int  # type: ignore[assignment]  # hides tuple.count, which nobody needs here
    crc: int

    @property
    def extent(self) -> Extent:
        return Extent(self.slba, self.count)


class Comparison(NamedTuple):
    """Samples by what the disk holds now. Those that could not be read are in neither list."""

    same: list[Sample]
    changed: list[Sample]


def largest(namespace: Namespace) -> int:
    """Return the most blocks in one sample."""
    return max(LARGEST_SAMPLE // namespace.format.data_size, 1)


def take(device: Device, namespace: Namespace, extent: Extent, number: int) -> list[Sample]:
    """Take up to `number` samples, spread evenly from the extent's first block to its last.

    They cover a small extent whole. Blocks that cannot be read give no sample.
    """
    if not extent.count or not number:
        return []
    count = min(largest(namespace), -(-extent.count // number))
    last = extent.count - count
    gaps = max(number - 1, 1)
    starts = sorted({extent.slba + last * n // gaps for n in range(number)})
    samples = (_read(device, namespace, Extent(slba, count)) for slba in starts)
    return [sample for sample in samples if sample]


def retake(device: Device, samples: Iterable[Sample]) -> list[Sample]:
    """Sample the same blocks as they are now."""
    fresh = (_read(device, device.namespace(each.nsid), each.extent) for each in samples)
    return [sample for sample in fresh if sample]


def compare(device: Device, samples: Iterable[Sample]) -> Comparison:
    comparison = Comparison([], [])
    for sample in samples:
        now = _read(device, device.namespace(sample.nsid), sample.extent)
        if now == sample:
            comparison.same.append(sample)
        elif now:
            comparison.changed.append(sample)
    return comparison


def is_sound(device: Device, sample: Sample) -> bool:
    """Whether its blocks can be read, and pass a check of any guards that they have."""
    namespace = device.namespace(sample.nsid)
    checks = CHECK_GUARD if namespace.format.pi_type else 0
    return _read(device, namespace, sample.extent, checks) is not None


def is_blank(device: Device, sample: Sample) -> bool:
    """Whether it is of blocks that read as unwritten ones do, and so would match on any disk."""
    size = sample.count * device.namespace(sample.nsid).format.data_size
    return sample.crc in (zlib.crc32(bytes(size)), zlib.crc32(b"\xff" * size))


def parse(stored: object, namespaces: Iterable[Namespace]) -> list[Sample]:
    """Return the samples that JSON holds. Raises ValueError unless all lie in these namespaces."""
    if not isinstance(stored, list) or len(stored) > _MOST_SAMPLES:
        raise ValueError("not a list of samples")
    sizes = {namespace.nsid: namespace.size for namespace in namespaces}
    samples = []
    for numbers in stored:
        if not isinstance(numbers, list) or list(map(type, numbers)) != [int] * 4:
            raise ValueError("not a sample")
        sample = Sample(*numbers)
        small = 0 < sample.count <= LARGEST_SAMPLE // 512
        if not small or not Extent(0, sizes.get(sample.nsid, 0)).contains(sample.extent):
            raise ValueError("a sample outside the namespaces")
        samples.append(sample)
    return samples


def _read(device: Device, namespace: Namespace, extent: Extent, prinfo: int = 0) -> Sample | None:
    if not io.carries_metadata(device, namespace):
        if not namespace.format.pi_only:
            return None
        prinfo |= PRACT  # which strips the PI that cannot travel
    first = Read(slba=extent.slba, prinfo=prinfo, dsm=SURVEY_HINT)
    crc = 0
    for read in io.split(namespace, first, extent.count, io.blocks_per_command(device, namespace)):
        try:
            crc = zlib.crc32(io.require(device, namespace, read).data, crc)
        except DeviceError:
            return None
    return Sample(namespace.nsid, extent.slba, extent.count, crc)
