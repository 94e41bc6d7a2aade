"""What a write reaches of all that a survey found, in words and as JSON, and when that bars it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from nvmecopy.errors import NvmeCopyError
from nvmecopy.host.device import Device
from nvmecopy.host.inventory import linux_control
from nvmecopy.host.survey import survey
from nvmecopy.host.survey.regions import Region, RegionKind
from nvmecopy.plan.plan import Plan, Via
from nvmecopy.protocol.extent import Extent, uncovered
from nvmecopy.text.wording import quote

Place = tuple[int, Extent | None]  # an NSID, and its blocks. None is all of them.

_EVERY_BLOCK = Extent(0, 1 << 64)
_MOST_NAMED = 8  # regions in one sentence; the JSON has them all
_TABLE_NAMES = {
    RegionKind.GPT: "the GPT",
    RegionKind.BACKUP_GPT: "the backup GPT",
    RegionKind.MBR: "the MBR",
}
# These count in sectors, and record how large one is.
_SECTOR_BOUND = ("vfat", "exfat", "ntfs")


class Overwrite:
    """What a command is about to overwrite in one namespace. Building it makes the survey."""

    def __init__(
        self, device: Device, nsid: int, extents: Sequence[Extent], moved: Extent | None = None
    ) -> None:
        """`moved` is the source of a move, whose destination is the only extent."""
        found = survey(device, nsid)
        self.nsid = nsid
        self.regions = found.reached_by(extents)
        self._carried: list[Region] = []
        if moved:
            (destination,) = extents
            self.regions = [
                region for region in self.regions if not _is_spared(region, moved, destination)
            ]
            self._carried = [region for region in found.regions if moved.contains(region.extent)]
        self._moved = moved
        self.unknown = found.unknown
        self._device = device
        self._extents = extents
        self._control = None
        with suppress(NvmeCopyError):  # the node's name can go while the device stays open
            self._control = linux_control(device)
        self.node = self._control.block_nodes().get(nsid) if self._control else None

    @property
    def is_elsewhere(self) -> bool:
        return is_elsewhere(self._device, self.nsid)

    def where(self) -> str | None:
        """Say which node the namespace has, unless the user has named that very node."""
        if self.is_elsewhere:
            return (
                f"Namespace {self.nsid} is {self.node or 'another disk'}, and not "
                f"{self._device.name}, which is namespace {self._device.transport.nsid}."
            )
        if self.node and self.node != self._device.name:
            return f"Namespace {self.nsid} is {self.node}."
        return None

    def what(self) -> list[str]:
        """Say what is overwritten, and whether that may be more."""
        sentences = []
        if self.regions:
            node = f" ({self.node})" if self.node else ""
            listed = self._list(self.regions)
            sentences.append(f"In namespace {self.nsid}{node}, this overwrites {listed}.")
        if len(self._carried) > 1:  # as when the range's length has a digit too many
            sentences.append(f"The move carries along {self._list(self._carried, parts=False)}.")
        if self.unknown:
            subject = "What else" if self.regions else "What"
            sentences.append(f"{subject} namespace {self.nsid} holds is unknown. {self.unknown}")
        return sentences

    def objection(self) -> str | None:
        """Say why the write needs --force, if it destroys something that the user did not name."""
        if self.is_elsewhere and self.regions:
            return (
                f"Namespace {self.nsid} holds data, and {self._device.name} is not its node. Name "
                "the node of the namespace that you mean, or add --force to write anyway."
            )
        if self._moved is None:
            return None
        # Blocks may move about within the partition or the file system that holds them.
        victims = [region for region in self.regions if not region.extent.contains(self._moved)]
        if victims:
            return (
                f"The move would destroy data that it does not carry along, in "
                f"{self._list(victims, parts=False)}. Check the destination, or add --force to "
                "move anyway."
            )
        return None

    def to_json(self) -> dict[str, Any]:
        return {
            "nsid": self.nsid,
            "node": self.node,
            "regions": [self._region_json(region) for region in self.regions],
            "unknown": self.unknown,
        }

    def _region_json(self, region: Region) -> dict[str, Any]:
        signature = region.signature
        return {
            "kind": region.kind.value,
            "slba": region.extent.slba,
            "count": region.extent.count,
            "partition": region.number,
            "node": self._partition_node(region),
            "name": region.name or None,
            "type": signature.type if signature else None,
            "label": signature.label if signature and signature.label else None,
        }

    def _list(self, regions: Sequence[Region], *, parts: bool = True) -> str:
        names = []
        for region in regions[:_MOST_NAMED]:
            whole = any(extent.contains(region.extent) for extent in self._extents)
            share = "part of " if parts and not whole else ""
            names.append(share + describe_region(region, *self._in_linux(region)))
        if len(regions) > _MOST_NAMED:
            names.append(f"{len(regions) - _MOST_NAMED} more")
        return _joined(names)

    def _partition_node(self, region: Region) -> str | None:
        if self._control is None or region.number is None:
            return None
        return self._control.partition_node(self.nsid, region.number)

    def _in_linux(self, region: Region) -> list[str]:
        """Return a partition's node and its users. The in-use guard is silent under --force."""
        node = self._partition_node(region)
        if self._control is None or node is None:
            return []
        return [node, *self._control.users(node)]


def is_elsewhere(device: Device, nsid: int) -> bool:
    """Whether DEVICE is the node of another namespace. /dev/nvme0n2 need not be NSID 2."""
    transport = device.transport
    return transport.traits.kernel_node and transport.nsid not in (None, nsid)


def find_overwrites(
    device: Device, places: Iterable[Place], moved: Extent | None = None
) -> list[Overwrite]:
    """Survey each namespace that a command writes to, once."""
    extents: dict[int, list[Extent]] = {}
    for nsid, extent in places:
        extents.setdefault(nsid, []).append(extent or _EVERY_BLOCK)
    return [Overwrite(device, nsid, each, moved) for nsid, each in extents.items()]


def destinations(plans: Iterable[Plan]) -> list[Place]:
    """Return where copies write. A raw command is left out, as nothing is sent beside it."""
    return [(plan.nsid, Extent(plan.sdlba, plan.blocks)) for plan in plans if plan.via != Via.RAW]


def _is_spared(region: Region, source: Extent, destination: Extent) -> bool:
    """Whether a move that reaches a region takes nothing from it."""
    if source.contains(region.extent):
        return True  # it is carried along whole
    if not region.extent.contains(source):
        return False
    # A logical partition that moves within its extended one takes nothing from that.
    lost = uncovered(destination, source)
    return region.kind == RegionKind.EXTENDED or not region.extent.overlaps(lost)


def block_size_warnings(device: Device, plans: Iterable[Plan]) -> Iterator[str]:
    """Warn of each table or file system that copies take to blocks of another size."""
    sources: dict[tuple[int, int], list[Extent]] = {}  # by NSID and the new block size
    for plan in plans:
        sizes = {nsid: namespace.format.data_size for nsid, namespace in plan.namespaces.items()}
        if plan.via != Via.HOST or len(set(sizes.values())) == 1:
            continue
        ranges = plan.job.columns
        for slba, count, template in zip(
            ranges.slbas, ranges.counts, ranges.templates, strict=True
        ):
            nsid = template.source_nsid(plan.nsid)
            if sizes[nsid] != sizes[plan.nsid]:
                sources.setdefault((nsid, sizes[plan.nsid]), []).append(Extent(slba, count))
    for (nsid, new_size), extents in sources.items():
        for region in survey(device, nsid).regions:
            start = Extent(region.extent.slba, 1)
            if _counts_blocks(region) and any(map(start.overlaps, extents)):
                yield _block_size_warning(region, nsid, new_size)


def _counts_blocks(region: Region) -> bool:
    if region.signature:
        return region.signature.type in _SECTOR_BOUND
    return region.kind in (RegionKind.GPT, RegionKind.MBR)


def _block_size_warning(region: Region, nsid: int, new_size: int) -> str:
    subject = f"The copy takes {describe_region(region)} of namespace {nsid}"
    if region.is_table:
        return f"{subject} to {new_size}-byte blocks, where that partition table is invalid."
    return f"{subject} to {new_size}-byte blocks, where that file system may not mount."


def describe_region(region: Region, *details: str) -> str:
    """Name a region, as in: partition 2 (ext4 'home'). Text from the disk is quoted."""
    if region.kind == RegionKind.EBR:
        return f"the extended boot record at {region.extent}"
    if region.is_table:
        return _TABLE_NAMES[region.kind]
    content = ""
    if region.signature:
        content = region.signature.type
        if region.signature.label:
            content += f" {quote(region.signature.label)}"
    if region.kind == RegionKind.NAMESPACE:
        return f"the volume ({content})"
    extended = "extended" if region.kind == RegionKind.EXTENDED else ""
    name = f"named {quote(region.name)}" if region.name else ""
    known = ", ".join(filter(None, (extended, content, name, *details)))
    return f"partition {region.number} ({known})" if known else f"partition {region.number}"


def _joined(names: Sequence[str]) -> str:
    if len(names) == 1:
        return names[0]
    return f"{', '.join(names[:-1])} and {names[-1]}"
