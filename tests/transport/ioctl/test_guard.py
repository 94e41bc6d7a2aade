"""The in-use guard and the page cache. NSID 2 is nvme0n1, which is 259:2."""

import os

import pytest

from nvmecopy.errors import InputError

MOUNTS = "proc/self/mountinfo"
NVMET = "sys/kernel/config/nvmet/subsystems/nqn.test/namespaces/1"
USES = {
    "it is mounted on '/my data'": {MOUNTS: r"36 35 259:2 / /my\040data rw - ext4 /dev/root rw"},
    "nvme0n1p1 is mounted on '/b'": {MOUNTS: "36 35 0:40 / /b rw - btrfs DEV/nvme0n1p1 rw"},
    "nvme0n1p1 is used as swap": {"proc/swaps": "Filename Type\nDEV/nvme0n1p1\tpartition"},
    "it is part of dm-0 ('vg-home')": {"sys/block/nvme0n1/holders/dm-0/dm/name": "vg-home"},
    "nvme0n1p1 is part of md1.": {"sys/block/nvme0n1/nvme0n1p1/holders/md1/dev": "9:1"},
    "it backs loop3": {"sys/block/loop3/loop/backing_file": "DEV/nvme0n1"},
    "exported by nvmet as 'nqn.test'": {
        f"{NVMET}/enable": "1",
        f"{NVMET}/device_path": "DEV/nvme0n1",
    },
    "blockdev --setrw": {"sys/block/nvme0n1/ro": "1"},
}


def claim(linux, **arguments):
    with linux.transport("nvme0").claim(**arguments):
        linux.events.append("I/O")


def exclusive(linux):
    return [name for name, flags in linux.open_nodes() if flags & os.O_EXCL]


@pytest.mark.parametrize("words", USES)
def test_a_destination_in_use_is_refused_by_name_unless_forced(linux, words):
    for path, text in USES[words].items():
        linux.write(path, text.replace("DEV", str(linux.dev)))
    with pytest.raises(InputError, match="--force") as caught:
        claim(linux, writes=[1, 2])
    assert words in str(caught.value)
    assert (linux.events, exclusive(linux)) == ([], [])
    claim(linux, writes=[2], force=True)
    claim(linux, reads=[2], writes=[1])
    assert linux.events.count("I/O") == 2


def test_an_unnamed_holder_is_found_by_the_exclusive_open(linux):
    linux.busy = {"nvme0n1"}
    with pytest.raises(InputError, match="another program"):
        claim(linux, writes=[0xFFFFFFFF])


def test_a_disk_that_cannot_be_checked_is_refused_unless_forced(linux):
    linux.forbidden = {"nvme0n1"}
    with pytest.raises(InputError, match="Cannot tell whether NSID 2 is in use"):
        claim(linux, writes=[2])
    claim(linux, writes=[2], force=True)


def test_the_same_namespace_behind_another_controller_counts(linux):
    linux.disk(linux.controller("nvme1"), "nvme1n1", 2)
    linux.disk(linux.controller("nvme2", serial="nvme0"), "nvme2n1", 2)
    linux.busy = {"nvme1n1"}
    claim(linux, writes=[2])
    linux.busy = {"nvme2n1"}
    with pytest.raises(InputError, match="nvme2n1"):
        claim(linux, writes=[2])


def test_the_hold_lasts_until_the_outermost_claim_ends(linux):
    transport = linux.transport("nvme0")
    with transport.claim(reads=[1], writes=[2]):
        with transport.claim(writes=[2]):
            pass
        assert exclusive(linux) == ["nvme0n1"]
    assert exclusive(linux) == []


def test_caches_are_flushed_before_and_dropped_after_even_on_failure(linux):
    with pytest.raises(KeyboardInterrupt), linux.transport("nvme0").claim(reads=[1], writes=[2]):
        linux.events.append("I/O")
        raise KeyboardInterrupt
    assert linux.events == [
        *("flush nvme0n2", "flush nvme0n1", "flush nvme0n1p1"),
        "I/O",
        *("invalidate nvme0n1", "invalidate nvme0n1p1"),
    ]


def test_a_mounted_source_has_its_files_written_back(linux):
    linux.write(MOUNTS, "36 35 259:2 / /data rw - ext4 /dev/root rw")
    claim(linux, reads=[2])
    assert linux.events[0] == "sync"


def test_a_namespace_without_a_block_device_has_nothing_to_guard(linux):
    linux.write("sys/block/nvme0n1/hidden", 1)
    claim(linux, writes=[2, 77])
    assert linux.events == ["I/O"]
