"""Files of release 1.1 mean the same to every later one. Never edit or regenerate them.

job.img was made from profile.yaml. On it, the copies of ranges.yaml stopped after 4 blocks, and a
move of LBAs 16-31 to 20 stopped after 8.
"""

import shutil

import pytest

from nvmecopy import open_device
from tests.helpers import ROOT

RELEASE = ROOT / "tests" / "data" / "release-2"


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "release"))


def origins(slba, count):
    """The LBA that each block's text names."""
    with open_device("sim:job.img") as device:
        data = device.read(slba, count)[0]
    return [int(data[at + 11 : at + 31]) for at in range(0, len(data), 512)]


@pytest.mark.parametrize("name", ["sim:job.img", "sim:profile.yaml"])
def test_the_new_keys_of_a_profile_have_their_effect(nvmecopy, name):
    controller = nvmecopy("id-ctrl -o json", name).json
    keys = ("vid", "ssvid", "ieee", "rab", "anatt", "subnqn")
    nqn = "nqn.2026-01.org.example:release-2"
    assert [controller[key] for key in keys] == [0x1234, 0x5678, 0x0A0B0C, 5, 7, nqn]
    namespace = nvmecopy("id-ns -n 1 -o json", name).json
    assert [namespace[key] for key in ("fpi", "nlbaf", "msrc")] == [0x80, 0, 0]
    failure = nvmecopy("copy --raw --range 0+5 -d 200 -o json", name).json["failure"]
    assert (failure["status"], failure["dnr"]) == (0x183, False)
    refused = nvmecopy("read -n 2 -s 0 --count 1", name)
    assert (refused.code, "inaccessible" in refused.err) == (2, True)


def test_the_journal_of_a_range_file_with_sizes_resumes(nvmecopy):
    line = "copy sim:job.img --ranges ranges.yaml --journal journal.json --resume -o json"
    result = nvmecopy(line).json
    assert [result[key] for key in ("ok", "blocks_resumed", "blocks_copied")] == [True, 4, 18]
    assert origins(64, 12) == [*range(2, 10), *range(12, 16)]


def test_the_journal_of_a_move_resumes(nvmecopy):
    assert origins(16, 20) == [*range(16, 28), *range(24, 32)]
    line = "move sim:job.img --range 16+16 -d 20 --journal move.json --resume -o json"
    assert nvmecopy(line).json["blocks_resumed"] == 8
    assert origins(20, 16) == [*range(16, 32)]
