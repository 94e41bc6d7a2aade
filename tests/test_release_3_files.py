"""Files of release 1.2 mean the same to every later one. Never edit or regenerate them.

job.img was made from profile.yaml. On it, a copy of LBAs 900-911 to 1500 stopped after 4 blocks.
Then a move of LBAs 16-615 to 17 stopped while it was writing the blocks that it had saved beside
its journal. state/ is that user's $XDG_STATE_HOME. The journal of a soak is in tests/data/soak/.
"""

import shutil

import pytest

from nvmecopy import open_device
from tests.helpers import ROOT

RELEASE = ROOT / "tests" / "data" / "release-3"
MOVE = "move sim:job.img --range 16+600 -d 17"


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    folder = shutil.copytree(RELEASE, tmp_path / "release")
    monkeypatch.chdir(folder)
    monkeypatch.setenv("XDG_STATE_HOME", str(folder / "state"))


def origins(slba, count):
    """The LBA that each block's text names."""
    with open_device("sim:job.img") as device:
        data = device.read(slba, count)[0]
    return [int(data[at + 11 : at + 31]) for at in range(0, len(data), 512)]


@pytest.mark.parametrize("name", ["sim:job.img", "sim:profile.yaml"])
def test_the_new_lies_and_faults_have_their_effect(nvmecopy, name):
    unadvertised_and_reserved = "copy --raw -n 2 --range 1:0+1 -d 9 --format 2"
    assert nvmecopy(unadvertised_and_reserved, name).code == 0
    assert nvmecopy("write-zeroes -s 2000 --count 1", name).code == 3
    armed = nvmecopy("sim show -o json", name.removeprefix("sim:")).json["faults"]
    assert (armed[0]["kind"], armed[0]["nsid"]) == ("replace-namespace", 2)


def test_the_journal_of_a_copy_resumes(nvmecopy):
    line = "copy sim:job.img --range 900+12 -d 1500 --journal journal.json --resume -o json"
    result = nvmecopy(line).json
    assert [result[key] for key in ("ok", "blocks_resumed", "blocks_copied")] == [True, 4, 12]
    assert origins(1500, 12) == [*range(900, 912)]


def test_a_move_resumes_from_its_saved_blocks(nvmecopy):
    assert origins(17, 600) not in ([*range(16, 616)], [*range(17, 617)])
    assert nvmecopy(f"{MOVE} --journal move.json --resume").code == 0
    assert origins(17, 600) == [*range(16, 616)]


def test_the_register_keeps_that_move_from_starting_afresh(nvmecopy):
    before = origins(16, 601)
    refused = nvmecopy(f"{MOVE} --journal another.json")
    assert (refused.code, "move.json" in refused.err) == (2, True)
    assert origins(16, 601) == before
