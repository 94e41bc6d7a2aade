"""What an administrator sees on a machine with real drives: bare `caps`, and a clone from cron."""

import io

import pytest

from nvmecopy.cli.framework import confirm
from nvmecopy.protocol.commands.io import Write
from nvmecopy.transport import ioctl
from tests.transport.ioctl import test_node_copy

linux = test_node_copy.linux
copy = test_node_copy.copy
pytestmark = pytest.mark.usefixtures("linux")


def test_bare_caps_points_to_the_drives_and_opens_none(linux, nvmecopy):
    linux.controller("nvme1")
    result = nvmecopy("caps")
    assert f"This machine has {linux.dev}/nvme0, {linux.dev}/nvme1. " in result.err
    assert not linux.calls
    assert nvmecopy("caps -o json").json["device"] == "sim:"
    assert f"'nvmecopy caps {linux.dev}/nvme0'" in result.err


def test_caps_does_not_where_a_device_is_named_or_there_is_no_drive(nvmecopy, monkeypatch):
    assert "This machine" not in nvmecopy("caps sim:").err
    monkeypatch.setattr(ioctl, "controllers", lambda kernel: [])
    assert "This machine" not in nvmecopy("caps").err


@pytest.fixture
def mostly_empty(linux):
    """A first partition that is blank but for a signature, in a disk with an MBR."""
    entries = [
        bytes([0, 0, 0, 0, 0x82, 0, 0, 0, start, 0, 0, 0, size, 0, 0, 0])
        for start, size in ((64, 32), (96, 40))
    ]
    mbr = (bytes(446) + b"".join(entries)).ljust(510, b"\0") + b"\x55\xaa"
    linux.device.require(Write(nsid=1, slba=0), mbr)
    linux.device.require(Write(nsid=1, slba=71), b"SWAPSPACE2".rjust(512, b"\0"))


def test_a_nightly_clone_of_a_mostly_empty_partition_is_silent(linux, copy, mostly_empty, tmp_path):
    flags = f"--journal {tmp_path}/j.json --start-or-resume"
    for _ in range(2):
        assert copy("nvme0n2p1", "nvme0n2p2", f"{flags} --quiet") == (0, b"", "")
    blocks = test_node_copy.sectors(linux, 1)
    assert blocks[96 * 512 : 128 * 512] == blocks[64 * 512 : 96 * 512]
    told = copy("nvme0n2p1", "nvme0n2p2", flags).err
    assert "this overwrites part of partition 2" in told
    assert "Unchecked" not in told


def test_quiet_does_not_hide_from_a_question_what_is_overwritten(copy, mostly_empty, monkeypatch):
    monkeypatch.setattr(confirm, "_terminal", lambda stack: io.StringIO("n\n"))
    result = copy("nvme0n2p1", "nvme0n2p2", "--quiet")
    assert (result.code, "overwrites part of partition 2" in result.err) == (2, True)
