"""Sharing a namespace with the kernel: what is refused, and what the page cache shows."""

import pytest

from tests.vm.inside.driver_checks import CONNECT, export
from tests.vm.peer import fetch, seed

COPY = "nvmecopy copy /run/ns2 --range 100000+8 --sdlba 120000"
PARTITION = "echo 2048,65536 | sfdisk -q /run/blk2; ln -sf $(realpath /run/blk2)p1 part"
# What takes the namespace, what releases it, and what the refusal says.
USERS = {
    "mount": (
        "mkfs.ext4 -qF /run/blk2 8M; mount /run/blk2 /mnt",
        "umount /mnt",
        "it is mounted on",
    ),
    "partition": (
        f"{PARTITION}; mkfs.ext4 -qF part; mount part /mnt",
        "umount /mnt",
        "p1 is mounted on '/mnt'",
    ),
    "holder": (
        "modprobe dm-mod; dmsetup create vol --table '0 2048 linear /run/blk2 0'",
        "dmsetup remove vol",
        "part of dm-0 ('vol')",
    ),
    "swap": (f"{PARTITION}; mkswap part; swapon part", "swapoff part", "p1 is used as swap"),
    "loop": ("modprobe loop; losetup /dev/loop0 /run/blk2", "losetup -d /dev/loop0", "backs loop0"),
    "read-only": ("blockdev --setro /run/blk2", "blockdev --setrw /run/blk2", "marked read-only"),
}


@pytest.fixture
def guest(new_guest):
    yield new_guest
    new_guest.ok("blkdiscard -fz /run/blk2; blockdev --rereadpt /run/blk2")


@pytest.mark.parametrize("user", USERS)
def test_a_destination_in_use_is_refused(guest, user):
    take, release, words = USERS[user]
    source = seed(guest, 2, 100000, 8)
    guest.ok(take)
    try:
        result = guest.run(COPY)
        assert result.code == 2, result
        assert words in result.words
        assert "--force" in result.words
        assert fetch(guest, 2, 120000, 8) != source
        if user == "mount":
            assert guest.run(f"{COPY} --raw").code == 2
            guest.ok(f"{COPY} --force")
            assert fetch(guest, 2, 120000, 8) == source
    finally:
        guest.ok(release)


def test_a_partition_is_refused_as_the_device(guest):
    guest.ok(PARTITION)
    result = guest.run("nvmecopy copy part --range 0+8 --sdlba 64 --force")
    assert result.code == 2, result
    assert "is a partition" in result.words
    assert "LBA 2048" in result.words


@pytest.mark.parametrize(("node", "start"), [("/run/blk2", 0), ("part", 2048)])
def test_the_page_cache_is_flushed_before_and_dropped_after(guest, node, start):
    # The cache lives only while the node is open. nvme-cli's copy shows that it is in the way.
    script = f"""
        {PARTITION}
        exec 3<{node}
        show() {{ dd if={node} bs=4096 skip=2000 count=1 status=none; }}
        dd of={node} bs=4096 seek=1000 status=none
        show
        nvme copy /run/ns2 -s {start + 8000} -b 7 -d {start + 16000} >&2
        show
        nvmecopy copy /run/ns2 --range {start + 8000}+8 --sdlba {start + 16000} >&2
        show
    """
    assert guest.ok(script, stdin=b"x" * 4096).raw == bytes(8192) + b"x" * 4096


def test_a_mounted_source_is_copied_with_what_its_files_hold(guest):
    guest.ok("mkfs.ext4 -qF /run/blk2 2M; mount /run/blk2 /mnt; echo unflushed words >/mnt/file")
    try:
        guest.ok("nvmecopy copy /run/ns1 --range 2:0+4096 --sdlba 0 --via host")
    finally:
        guest.ok("umount /mnt")
    assert b"unflushed words" in guest.ok("head -c 2M /run/blk1").raw


def test_a_mount_behind_a_second_controller_is_seen_without_native_multipath(boot):
    guest = boot("new", {1: (16, "")})
    guest.ok(f"""
        modprobe -r nvme nvme-core; modprobe nvme-core multipath=N; modprobe -a nvmet-tcp nvme-tcp
        truncate -s 16M backing
        {export("/work/backing")}
        {CONNECT}; {CONNECT} --duplicate-connect
        until [ -e /dev/nvme0n1 -a -e /dev/nvme1n1 ]; do sleep 0.1; done
        mkfs.ext4 -qF /dev/nvme1n1; mount /dev/nvme1n1 /mnt
    """)
    result = guest.run("nvmecopy copy /dev/nvme0n1 --range 0+8 --sdlba 64 --via host")
    assert result.code == 2, result
    assert "(/dev/nvme1n1) is in use: it is mounted" in result.words
