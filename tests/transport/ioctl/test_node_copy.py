"""copy --from --to on a fake Linux, whose driver hands each command to the simulator."""

import io
import json
import os

import pytest

from nvmecopy.cli.commands.copy.listener import Watcher
from nvmecopy.cli.framework import confirm
from nvmecopy.protocol.commands.io import Read, Write
from nvmecopy.transport import ioctl
from nvmecopy.transport.ioctl import kernel, nodes
from tests.transport.ioctl.fake_linux import SimulatedLinux

# For each of the simulator's namespaces: its disk, block size, and partitions in 512-byte sectors.
LAYOUT = {
    1: ("nvme0n2", 512, [(64, 32), (96, 40), (136, 16), (200, 2), (300, 9), (400, 31)]),
    4: ("nvme0n1", 4096, [(64, 32), (96, 32), (128, 8)]),
}


@pytest.fixture
def linux(tmp_path, monkeypatch, device):
    linux = SimulatedLinux(tmp_path.resolve())
    linux.device, linux.home = device, linux.controller("nvme0")
    for nsid, (name, block, parts) in LAYOUT.items():
        disk = linux.disk(linux.home, name, nsid, queue__logical_block_size=block)
        for number, (start, size) in enumerate(parts, 1):
            linux.partition(disk, start, number=number, size=size)
    linux.disk(linux.home, "nvme0n3", 2)
    for module in (ioctl, kernel, nodes):
        monkeypatch.setattr(module, "Kernel", lambda: linux)
    return linux


@pytest.fixture
def copy(linux, nvmecopy):
    def run(source, destination, flags=""):
        return nvmecopy(f"copy --from {linux.dev / source} --to {linux.dev / destination} {flags}")

    return run


def sectors(linux, nsid):
    """The first 160 sectors of a namespace."""
    count = 160 * 512 // LAYOUT[nsid][1]
    return linux.device.require(Read(nsid=nsid, nlb=count - 1), read=160 * 512).data


def fill(linux, nsid):
    data = os.urandom(160 * 512)
    linux.device.require(Write(nsid=nsid, nlb=len(data) // LAYOUT[nsid][1] - 1), data)
    return data


def mount(linux, name):
    number = (linux.dev / name).read_text().removeprefix("block/")
    linux.write("proc/self/mountinfo", f"9 1 {number} / /srv rw - ext4 none rw")


def assert_refused(linux, result, words):
    assert (result.code, words in result.err) == (2, True), result.err
    assert not [call for call in linux.calls if call.request == kernel.NVME_IOCTL_IO64_CMD]
    assert not linux.open_nodes()


@pytest.mark.parametrize("via", ["offload", "host"])
@pytest.mark.parametrize(("nsid", "lbas"), [(1, [64, 32, 96, 40]), (4, [8, 4, 12, 4])])
def test_a_partition_is_copied_and_nothing_around_it_changes(linux, copy, nsid, lbas, via):
    disk, before = LAYOUT[nsid][0], fill(linux, nsid)
    mount(linux, f"{disk}p3")
    (linux.dev / "by-id").symlink_to(f"{disk}p2")
    result = copy(f"{disk}p1", "by-id", f"--via {via} --verify -o json")
    document = json.loads(result.out)
    assert [document[side][key] for side in ("from", "to") for key in ("slba", "count")] == lbas
    assert document["verified"] is True
    start, middle, end = 64 * 512, 96 * 512, 128 * 512
    assert sectors(linux, nsid) == before[:middle] + before[start:middle] + before[end:]
    assert {call.node for call in linux.calls} == {disk}
    flushes = [f"flush {disk}{part}" for part in ("", "p1", "", "p2")]
    assert linux.events == [*flushes, f"invalidate {disk}", f"invalidate {disk}p2"]


def test_the_host_path_changes_the_block_size(linux, copy):
    data, old = fill(linux, 1), fill(linux, 4)
    assert_refused(linux, copy("nvme0n2p1", "nvme0n1p2"), "--via host")
    assert "another block size" in copy("nvme0n2p1", "nvme0n1p2", "--via auto --verify").err
    assert sectors(linux, 4) == old[: 96 * 512] + data[64 * 512 : 96 * 512] + old[128 * 512 :]


def test_whole_namespaces_go_by_any_node_and_ignore_the_default_device(copy, monkeypatch):
    monkeypatch.setenv("NVMECOPY_DEVICE", "sim:")
    result = copy("ng0n2", "ng0n3", "--dry-run")
    assert "ng0n2: LBAs 0-1048575 of namespace 1\n" in result.out
    assert "ng0n3: LBAs 0-1048575 of namespace 2\n" in result.out
    assert "--rereadpt" in result.err


@pytest.mark.parametrize(
    ("source", "destination", "words"),
    [
        ("nvme0n2p2", "nvme0n2p1", "16384 bytes against 20480"),
        ("nvme0n2p1", "nvme0n2p6", "15872 bytes against 16384"),  # one block short
        ("nvme0n3", "nvme0n2p1", "is smaller"),
        ("nvme0n1", "nvme0n3", "is smaller"),
        ("nvme0n2p1", "nvme0n2p1", "overlap"),
        ("nvme0n2p1", "nvme0n2", "overlap"),
        ("ng0n2", "nvme0n2p1", "overlap"),
        ("ng0n3", "nvme0n3", "overlap"),
        ("nvme0n2p4", "nvme0n2p1", "extended partition"),
        ("nvme0n1p3", "nvme0n1p1", "extended partition"),
        ("nvme0n2p5", "nvme0n1p1", "3584 bytes larger"),
        ("nvme0", "nvme0n3", "no namespace"),
    ],
)
def test_nodes_that_do_not_fit_are_refused_even_with_force(linux, copy, source, destination, words):
    assert_refused(linux, copy(source, destination, "--force --via auto"), words)


@pytest.mark.parametrize(
    "flag",
    ["--raw", "-d 0", "--range 0+1", "--ranges x", "-s 0", "-b 0", "-N 2", "-n 0", "sim:"],
)
def test_no_other_flag_may_choose_blocks(linux, copy, flag):
    assert_refused(linux, copy("nvme0n2p1", "nvme0n2p2", flag), "Leave out")


def test_one_node_alone_is_refused(linux, nvmecopy):
    assert_refused(linux, nvmecopy("copy --to", linux.dev / "nvme0n3"), "go together")


@pytest.mark.parametrize(
    ("used", "words"),
    [("nvme0n2p1", "inconsistent"), ("nvme0n2p2", "corrupt"), ("nvme0n2", "nvme0n2 is mounted")],
)
def test_a_node_in_use_needs_force(linux, copy, used, words):
    mount(linux, used)
    assert_refused(linux, copy("nvme0n2p1", "nvme0n2p2"), words)
    assert copy("nvme0n2p1", "nvme0n2p2", "--force").code == 0
    assert linux.events[0] == "sync"


def test_only_the_destination_must_be_writable(linux, copy):
    linux.write(linux.home / "nvme0n2/nvme0n2p1/ro", 1)
    assert_refused(linux, copy("nvme0n2p3", "nvme0n2p1"), "partition 1 is marked read-only")
    assert copy("nvme0n2p1", "nvme0n2p2").code == 0


@pytest.mark.parametrize("attribute", ["p1/start", "p2/start", "p2/size"])
def test_a_table_that_changes_during_the_question_stops_the_copy(
    linux, copy, monkeypatch, attribute
):
    def confirm(_):
        held = {name for name, flags in linux.open_nodes() if flags & os.O_EXCL}
        assert held == {"nvme0n2p1", "nvme0n2p2"}
        linux.write(linux.home / f"nvme0n2/nvme0n2{attribute}", 8)

    monkeypatch.setattr(Watcher, "confirm", confirm)
    assert_refused(linux, copy("nvme0n2p1", "nvme0n2p2", "--force"), "has changed")


def test_a_journal_resumes_only_while_the_nodes_stay_put(linux, copy, tmp_path):
    flags = f"--journal {tmp_path / 'journal'}"
    assert copy("nvme0n2p1", "nvme0n2p2", flags).code == 0
    assert "32 of 32 blocks as done" in copy("nvme0n2p1", "nvme0n2p2", f"{flags} --resume").out
    linux.write(linux.home / "nvme0n2/nvme0n2p2/start", 400)
    assert "another job" in copy("nvme0n2p1", "nvme0n2p2", f"{flags} --resume").err


def test_partitions_that_linux_has_not_rescanned_are_refused(linux, copy):
    linux.write(linux.home / "nvme0n1/queue/logical_block_size", 512)
    assert_refused(linux, copy("nvme0n1p1", "nvme0n1p2"), "ns-rescan")


def test_a_disk_whose_name_belongs_to_another_is_refused(linux, copy):
    (linux.dev / "nvme0n2").write_text((linux.dev / "nvme0n3").read_text())
    assert_refused(linux, copy("nvme0n2p1", "nvme0n2p2"), "is not the disk of")


@pytest.mark.parametrize(
    ("serial", "nsid", "words"),
    [("other", 1, "two subsystems"), ("nvme0", 9, "not attached"), ("nvme0", 1, "not attached")],
)
def test_a_source_out_of_the_controllers_reach_is_refused(linux, copy, serial, nsid, words):
    # Private namespaces of two controllers may have the same NSID, and the same made-up WWID.
    linux.write(linux.home / "nvme0n2/wwid", "nvme.1b36-1")
    disk = linux.disk(linux.controller("nvme1", serial=serial), "nvme1n1", nsid, wwid="nvme.1b36-1")
    linux.partition(disk, 64, size=32)
    assert_refused(linux, copy("nvme1n1p1", "nvme0n2p2"), words)


def test_a_second_controllers_view_of_the_partition_is_guarded_too(linux, copy):
    twin = linux.disk(linux.controller("nvme1", serial="nvme0"), "nvme1n1", 1)
    for number, (start, size) in enumerate(LAYOUT[1][2], 1):
        linux.partition(twin, start, number=number, size=size)
    assert_refused(linux, copy("nvme1n1p2", "nvme0n2p2"), "overlap")
    mount(linux, "nvme1n1p2")
    assert_refused(linux, copy("nvme0n2p1", "nvme0n2p2"), "nvme1n1p2) is in use")
    mount(linux, "nvme1n1p3")
    assert copy("nvme1n1p1", "nvme0n2p2").code == 0


@pytest.mark.parametrize(("limit", "warned"), [(0, True), (131072, False)])
def test_write_zeroes_warns_where_linux_avoids_it(linux, nvmecopy, monkeypatch, limit, warned):
    monkeypatch.setattr("nvmecopy.transport.ioctl.control.Kernel", lambda: linux)
    linux.write("sys/block/nvme0n3/queue/write_zeroes_max_bytes", limit)
    result = nvmecopy(f"write-zeroes {linux.dev}/nvme0n3 -s 0 --count 1 --force")
    assert (result.code, "Linux never sends Write Zeroes" in result.err) == (0, warned)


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
    blocks = sectors(linux, 1)
    assert blocks[96 * 512 : 128 * 512] == blocks[64 * 512 : 96 * 512]
    told = copy("nvme0n2p1", "nvme0n2p2", flags).err
    assert "this overwrites part of partition 2" in told
    assert "Unchecked" not in told


def test_quiet_does_not_hide_from_a_question_what_is_overwritten(copy, mostly_empty, monkeypatch):
    monkeypatch.setattr(confirm, "_terminal", lambda stack: io.StringIO("n\n"))
    result = copy("nvme0n2p1", "nvme0n2p2", "--quiet")
    assert (result.code, "overwrites part of partition 2" in result.err) == (2, True)
