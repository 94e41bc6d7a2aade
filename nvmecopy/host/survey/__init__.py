"""Finding out what a namespace holds, so that a command can say what it is about to overwrite.

`survey` reads the partition table (`gpt`, `mbr`), and then looks for the signature of a file
system or a volume in each partition and in the namespace as a whole (`signatures`). `overwrites`
says which of these a write reaches.

util-linux does this job for Linux nodes, but we read the blocks ourselves, for three reasons:

- Most transports have no node, and some run where there is no util-linux. Handing blkid a sparse
  file of the blocks that were read does not solve that, because blkid follows pointers that we
  would have to parse first. Without its master file table, for one, NTFS is not recognised at all.
- sfdisk does not report where a disk's extended boot records and backup GPT lie, and those are
  what a wrong move destroys.
- Two refusals rest on the survey, and an exit code must not depend on which tools are installed.

The price is that we know fewer signatures than blkid. tests/vm/test_survey.py compares the two.
Changing a table is left to sfdisk.

Every byte that is read here may be hostile. No number from the disk is used without a bound, and
text from the disk is quoted wherever it is shown.
"""

from __future__ import annotations

from dataclasses import replace

from nvmecopy.errors import NvmeCopyError
from nvmecopy.host.device import Device
from nvmecopy.host.survey import gpt, mbr
from nvmecopy.host.survey.disk import Disk, Volume, open_disk
from nvmecopy.host.survey.regions import Region, RegionKind, Survey
from nvmecopy.host.survey.signatures import find_signature
from nvmecopy.protocol.extent import Extent

__all__ = ["Survey", "survey", "survey_disk"]


def survey(device: Device, nsid: int) -> Survey:
    """Return what a namespace holds. Whatever goes wrong ends up in the survey's `unknown`."""
    try:
        disk = open_disk(device, nsid)
    except NvmeCopyError as error:
        return Survey((), unknown=str(error))
    return survey_disk(disk)


def survey_disk(disk: Disk) -> Survey:
    regions = gpt.read_gpt(disk) if gpt.is_present(disk) else mbr.read_mbr(disk)
    regions = [_with_signature(disk, region) for region in regions]
    regions += _unpartitioned(disk, regions)
    regions.sort(key=lambda region: region.extent.slba)
    return Survey(tuple(regions), disk.problem)


def _with_signature(disk: Disk, region: Region) -> Region:
    if region.kind != RegionKind.PARTITION:
        return region
    return replace(region, signature=find_signature(Volume(disk, region.extent)))


def _unpartitioned(disk: Disk, regions: list[Region]) -> list[Region]:
    """Return the file system or volume that takes the whole namespace, if there is one.

    It can stand beside a table, as a RAID member does whose array is partitioned.
    """
    whole = Extent(0, disk.blocks)
    signature = find_signature(Volume(disk, whole))
    if signature is None:
        return []
    # A signature at the end of the last partition can lie where the namespace's own would.
    block = Extent(signature.offset // disk.block_size, 1)
    if any(region.signature and region.extent.overlaps(block) for region in regions):
        return []
    return [Region(RegionKind.NAMESPACE, whole, signature=signature)]
