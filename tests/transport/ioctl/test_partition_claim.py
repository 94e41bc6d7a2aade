import os

import pytest

from nvmecopy.errors import InputError
from nvmecopy.protocol.extent import Extent
from nvmecopy.transport.ioctl.partitions.claim import PartitionClaim
from nvmecopy.transport.ioctl.topology import DeviceNode


@pytest.fixture
def claim_on(linux):
    """Makes a claim on sectors of a disk whose partitions start at 100 and at 300."""
    disk = (linux.sys / "block/nvme0n2").resolve()
    for number, start in enumerate((100, 300), 1):
        linux.partition(disk, start, number=number, size=100)
    return lambda slba, count: PartitionClaim(linux, DeviceNode(disk), [Extent(slba, count)])


@pytest.mark.parametrize(
    ("sectors", "held"),
    [
        ((100, 200), ["nvme0n2p1"]),
        ((100, 201), ["nvme0n2p1", "nvme0n2p2"]),
        ((200, 100), ["nvme0n2"]),
    ],
)
def test_the_partitions_in_reach_are_held_or_else_the_disk(linux, claim_on, sectors, held):
    with claim_on(*sectors).claim(force=False):
        assert sorted(name for name, flags in linux.open_nodes() if flags & os.O_EXCL) == held
    assert not linux.open_nodes()


def test_two_moves_cannot_take_the_same_free_space(claim_on):
    second = claim_on(200, 200)
    with (
        claim_on(100, 200).claim(force=False),
        pytest.raises(InputError, match="Another move is running"),
        second.claim(force=False),
    ):
        pass
    with second.claim(force=False):
        second.check_unchanged()


def test_a_partition_that_grows_into_reach_during_the_question_is_noticed(linux, claim_on):
    claim = claim_on(250, 100)
    with claim.claim(force=False):
        linux.write(linux.sys / "block/nvme0n2/nvme0n2p1/size", 200)
        with pytest.raises(InputError, match="have changed"):
            claim.check_unchanged()
