"""A partition's move is not resumed over what was written to the partition since."""

import random
import shutil

import pytest

from nvmecopy.errors import InputError
from nvmecopy.host.blocks import io
from nvmecopy.host.copy.lifecycle import Listener
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.move import journal as move_journal
from nvmecopy.host.move import steps
from nvmecopy.host.move.partition import Partition
from nvmecopy.host.move.steps import Move
from nvmecopy.protocol.commands.io import Write
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.protection.block_format import Blocks
from tests.host.helpers import data, failing, lasting
from tests.host.move.helpers import shift
from tests.host.survey.disks import boot_record

SOURCE = Extent(500, 400)


class SimulatedPartition(Partition):
    """Partition 1 of an MBR on the simulator. It stands in for sfdisk and for Linux too."""

    def __init__(self, device):
        self.name, self.disk, self.nsid, self.number = "p1", "disk", 1, 1
        self.device = device
        self._editor = self
        self.write(SOURCE.slba, random.Random(1).randbytes(SOURCE.count * 512))
        self.write_table(SOURCE)

    def write(self, slba, content):
        command = Write(nsid=1, slba=slba, nlb=len(content) // 512 - 1)
        io.require(self.device, self.device.namespace(1), command, Blocks(content))

    def check(self, extent):
        pass

    def write_table(self, extent):
        self.write(0, boot_record((0x83, extent.slba, extent.count)))
        self.place = extent

    def extent(self, device):
        return self.place

    def move(self, sdlba, journal, **options):
        move = Move(self.device, shift(SOURCE.slba, SOURCE.count, sdlba), self.number)
        return self.prepare(move, CopyOptions(journal=journal, **options), Listener()).execute()


@pytest.fixture
def partition(monkeypatch):
    """Its move stops in the third step of 50 blocks. Samples miss writes, as on a large disk."""
    monkeypatch.setattr(steps, "LARGEST_STEP", 50 * 512)
    monkeypatch.setattr(move_journal.MoveJournal, "_take_of", lambda *_: [])
    return SimulatedPartition(lasting(failing("flush", 3)))


@pytest.mark.parametrize("sdlba", [50, 200, 450])
def test_a_resume_finishes_the_data_and_then_the_table(partition, sdlba, tmp_path):
    before = data(partition.device, SOURCE.slba, SOURCE.count)
    assert not partition.move(sdlba, tmp_path / "j").ok
    assert partition.place == SOURCE
    assert partition.move(sdlba, tmp_path / "j", resume=True).ok
    assert (partition.place.slba, data(partition.device, sdlba, SOURCE.count)) == (sdlba, before)


@pytest.mark.parametrize("sdlba", [50, 200])
def test_a_partition_that_is_still_whole_may_have_been_used(partition, sdlba, tmp_path):
    assert not partition.move(sdlba, tmp_path / "j").ok
    partition.write(SOURCE.slba + 77, b"new!" * 128)
    with pytest.raises(InputError, match="written since"):
        partition.move(sdlba, tmp_path / "j", resume=True)


def test_an_old_journal_does_not_overwrite_the_partition_in_its_new_place(partition, tmp_path):
    assert not partition.move(50, tmp_path / "j").ok
    shutil.copy(tmp_path / "j", tmp_path / "old")
    assert partition.move(50, tmp_path / "j", resume=True).ok
    partition.write(400, b"new!" * 128)
    with pytest.raises(InputError, match="old copy"):
        partition.move(50, tmp_path / "old", resume=True)
    assert data(partition.device, 400, 1) == b"new!" * 128
