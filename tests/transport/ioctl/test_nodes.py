"""Which paths open, and which node carries each command."""

import os

import pytest

from nvmecopy.errors import InputError, TransportError
from nvmecopy.protocol.commands.io import Flush
from nvmecopy.transport.base import Options, Request
from nvmecopy.transport.ioctl import open_ioctl, topology


def carrier(linux, transport, nsid):
    transport.execute(Request(bytes(Flush(nsid=nsid))))
    return linux.calls[-1].node


@pytest.mark.parametrize(
    ("name", "nsid", "own"),
    [("nvme0", None, "ng0n1"), ("nvme0n1", 2, "nvme0n1"), ("link", 2, "ng0n1")],
)
def test_a_command_goes_through_the_node_of_its_nsid(linux, name, nsid, own):
    (linux.dev / "link").symlink_to("ng0n1")
    transport = linux.transport(name)
    assert transport.nsid == nsid
    assert [carrier(linux, transport, n) for n in (1, 2)] == ["ng0n2", own]


def test_the_block_node_serves_when_the_generic_one_cannot(linux):
    linux.forbidden = {"ng0n2"}
    assert carrier(linux, linux.transport("nvme0"), 1) == "nvme0n2"


def test_a_name_in_dev_that_is_another_device_is_not_used(linux):
    for name in ("ng0n2", "nvme0n2"):
        (linux.dev / name).write_text("block/8:0")
    with pytest.raises(TransportError, match="belongs to another device"):
        carrier(linux, linux.transport("nvme0"), 1)


@pytest.mark.parametrize("name", ["nvme3", "nvme2n1"])
def test_multipath_heads_carry_the_commands_of_their_hidden_paths(linux, name):
    controller = linux.controller("nvme3", "tcp")
    subsystem = linux.sys / "devices/virtual/nvme-subsystem/nvme-subsys2"
    for number, nsid in ((1, 7), (2, 1)):
        linux.disk(subsystem, f"nvme2n{number}", nsid)
        linux.write(controller / f"nvme2c3n{number}/nsid", nsid)
    linux.disk(controller, "nvme2n3", 9)
    (subsystem / "nvme3").symlink_to(controller)
    transport = linux.transport(name)
    assert [carrier(linux, transport, n) for n in (1, 9)] == ["ng2n2", "ng2n3"]
    assert not transport.traits.separate_metadata


def test_a_namespace_attached_later_is_found(linux):
    transport = linux.transport("nvme0")
    with pytest.raises(TransportError, match=r"NSID 5 has none \(NSIDs with a node: 1, 2\)") as no:
        carrier(linux, transport, 5)
    assert not no.value.sent
    linux.disk(linux.sys / "devices/pci/nvme/nvme0", "nvme0n3", 5)
    assert carrier(linux, transport, 5) == "ng0n3"


def test_the_largest_transfer_allows_for_scattered_pages(linux):
    assert linux.transport("nvme0").traits.max_transfer == 512 * 1024
    linux.write("sys/block/nvme0n2/queue/max_segments", 3)
    assert linux.transport("nvme0").traits.max_transfer == 3 * os.sysconf("SC_PAGESIZE")


@pytest.mark.parametrize(("root", "flags"), [(True, os.O_RDONLY), (False, os.O_RDWR)])
def test_only_the_unprivileged_open_a_node_for_writing(linux, root, flags):
    linux.is_root = root
    linux.transport("nvme0n1")
    assert linux.open_nodes() == [("nvme0n1", flags)]


def test_a_partition_is_refused_with_its_start_in_the_namespaces_blocks(linux):
    with pytest.raises(InputError, match=r"is a partition.* Use \S+/nvme0n1 .* LBA 256,"):
        linux.transport("nvme0n1p1")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("nvme9", "does not exist. 'nvmecopy list'"),
        ("sda", "not an NVMe device"),
        ("sda1", "not an NVMe device"),
        ("", "not an NVMe device"),
        ("loop", "Check the path"),
        ("nvme0", "Permission denied. Run as root"),
    ],
)
def test_an_unusable_path_says_why_and_opens_nothing(linux, name, words):
    disk = linux.node(linux.sys / "devices/pci/sda", "block")
    linux.node(disk / "sda1", "block", partition=1)
    (linux.dev / "loop").symlink_to("loop")
    linux.forbidden = {"nvme0"}
    with pytest.raises(TransportError, match=words) as caught:
        linux.transport(name)
    assert (caught.value.sent, linux.open_nodes()) == (False, [])


@pytest.mark.parametrize(
    ("device", "words"),
    [("disk.img", "say 'sim:disk.img'"), ("ng0n1", "'/dev/ng0n1'"), ("a\0b", "does not exist")],
)
def test_a_near_miss_gets_its_mend(tmp_path, monkeypatch, device, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "disk.img").touch()
    with pytest.raises(TransportError, match=words):
        open_ioctl(device, Options())


def test_controllers_are_listed_by_number(linux):
    linux.controller("nvme10")
    linux.controller("nvme2")
    assert topology.controllers(linux) == [f"{linux.dev}/nvme{n}" for n in (0, 2, 10)]
