"""Telling whether a journal's folder outlasts a power loss."""

import pytest

from nvmecopy.transport.ioctl import local_disks
from tests.transport.ioctl.fake_linux import FakeLinux

MOUNTS = r"""
1 0 8:1 / /disk rw - ext4 /dev/sda1 rw
2 0 0:2 / /ram\040disk rw - tmpfs tmpfs rw
3 0 0:3 / /live rw - overlay overlay rw,lowerdir=/a,upperdir=/ram\040disk,workdir=/w
4 0 0:4 / /kept rw - overlay overlay rw,lowerdir=/a,upperdir=/disk,workdir=/w
5 0 0:5 / /hidden rw - overlay /cow rw,lowerdir=/a,upperdir=/cow/upper,workdir=/w
6 0 0:6 / /itself rw - overlay overlay rw,lowerdir=/a,upperdir=/itself,workdir=/w
7 0 252:0 / /zram rw - ext4 /dev/zram0 rw
"""
NUMBERS = {
    line.split(" ")[4].replace(r"\040", " "): line.split(" ")[2]
    for line in MOUNTS.strip().split("\n")
}


@pytest.mark.parametrize(
    "folder, answer",
    [
        ("/disk", False),
        ("/ram disk", True),
        ("/live", True),
        ("/kept", False),
        ("/hidden", None),
        ("/itself", None),
        ("/zram", True),
    ],
)
def test_an_overlay_is_traced_to_its_upper_folder(folder, answer, tmp_path, monkeypatch):
    linux = FakeLinux(tmp_path.resolve())
    linux.write("proc/self/mountinfo", MOUNTS)
    (linux.sys / "dev/block").mkdir(parents=True, exist_ok=True)
    (linux.sys / "dev/block/252:0").symlink_to("../../devices/virtual/block/zram0")
    monkeypatch.setattr(local_disks, "_number", lambda path: NUMBERS.get(path, ""))
    assert local_disks.in_memory(linux, folder) is answer
