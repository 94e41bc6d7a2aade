"""`move PARTITION`, with the real sfdisk, partx and kernel."""

import pytest

from tests.vm.guest import BIG

# These stand before the real tools. Each kills its caller once, if a file of its name says so.
TRIPWIRE = """#!/bin/sh
tool=${0##*/}
case "$*" in *--no-act*) ;; *)
  if [ -e /work/kill-before-$tool ]; then rm /work/kill-before-$tool; kill -9 $PPID; exit 1; fi
esac
PATH=/usr/sbin:/usr/bin exec $tool "$@"
"""
SETUP = """
mkdir -p neighbour tools; head -c 4M /dev/urandom >data
for tool in sfdisk partx; do cp tripwire tools/$tool; done; chmod +x tools/*
PATH=/work/tools:$PATH python3 -m tests.vm.inside.resident
"""
GPT = r"label: gpt\nstart=1MiB,size=2MiB\nstart=8MiB,size=4MiB,name=data,type=H,attrs=GUID:60\n"
LOGICAL = r"1MiB,2MiB\n4MiB,24MiB,E\n5MiB,4MiB,83,*\n20MiB,2MiB\n"


class Disk:
    """A namespace with a table, in which one partition of 4 MiB holds random data."""

    def __init__(self, guest, nsid, table, number):
        self.guest = guest
        self.number = number
        self.path = guest.ok(f"""
            umount neighbour 2>/dev/null || true
            rm -rf j* ~/.local/state/nvmecopy
            disk=$(realpath /run/blk{nsid}); blkdiscard -f $disk 2>/dev/null
            printf '{table}' | sfdisk -q $disk
            dd if=data of=${{disk}}p{number} bs=4M conv=fsync status=none; echo $disk
        """).stdout.strip()
        self.node = f"{self.path}p{number}"
        self.table = self.read_table()

    def read_table(self):
        return self.guest.ok(f"sfdisk --json {self.path}").json["partitiontable"]

    def move(self, flags):
        return self.guest.run(f"nvmecopy move {self.node} {flags}")

    def assert_at(self, offset):
        """Only the start has changed, Linux knows it, and the data is whole."""
        for each in self.table["partitions"]:
            if each["node"] == self.node:
                each["start"] = offset // self.table["sectorsize"]
        assert self.read_table() == self.table
        self.guest.ok(f"""
            test $(cat /sys/class/block/{self.node.removeprefix("/dev/")}/start) = {offset // 512}
            cmp {self.node} data
        """)


@pytest.fixture(scope="module")
def guest(boot):
    guest = boot("new", {1: (32, "mcl=1024"), 2: (32, BIG)})
    guest.put("tripwire", TRIPWIRE)
    guest.ok(SETUP)
    return guest


def assert_refused(result, words):
    assert (result.code, words in result.words) == (2, True), result


def test_a_partition_moves_beside_a_mounted_neighbour(guest):
    disk = Disk(guest, 1, GPT, 2)
    guest.ok(f"mkfs.ext4 -qF {disk.path}p1; mount {disk.path}p1 neighbour; echo kept >neighbour/f")
    result = disk.move("--by +1MiB --journal j -o json")
    assert (result.code, result.json["partition"]) == (0, {"node": disk.node, "number": 2}), result
    disk.assert_at(9 << 20)
    assert_refused(disk.move("--by -7MiB --journal j2 --force"), "overlap partition 1")
    assert_refused(disk.move("--sdlba 28MiB --journal j2"), "can only put it within")
    in_use = guest.run(f"nvmecopy move {disk.path}p1 --by 1MiB --journal j2")
    assert_refused(in_use, "is mounted on")
    # With --range too, only what is reached is held. Under --force, a mount is still named.
    by_range = f"nvmecopy move {disk.path} --range 9MiB+4MiB --journal j3"
    guest.ok(f"{by_range} --by +10MiB")
    assert "is mounted on" in guest.ok(f"{by_range} --by -7MiB --force --dry-run").words
    assert guest.ok("cat neighbour/f").stdout == "kept\n"


def test_a_kill_before_the_table_or_before_linux_is_resumed(guest):
    disk = Disk(guest, 2, GPT, 2)
    guest.ok("touch kill-before-sfdisk kill-before-partx")
    line = "--by -1MiB --journal j"
    assert disk.move(line).code
    assert disk.read_table() == disk.table
    assert_refused(disk.move(line), "unfinished move")
    assert_refused(disk.move("--by +2MiB --journal j2"), "An unfinished move")
    assert disk.move(f"{line} --resume").code
    assert_refused(disk.move("--by +2MiB --journal j2"), "but the table has it at")
    for _ in range(2):  # the second time, Linux shows the new start already
        assert disk.move(f"{line} --resume").code == 0
        disk.assert_at(7 << 20)


def test_the_advice_to_resume_by_range_changes_the_table_too(guest):
    disk = Disk(guest, 1, GPT, 2)
    guest.ok("touch kill-before-sfdisk")
    assert disk.move("--sdlba 9MiB --journal j").code
    advice = disk.move("--sdlba 9MiB --journal j").words.split("'")[1]
    guest.ok(f"nvmecopy move {disk.path} {advice} --journal j")
    disk.assert_at(9 << 20)


def test_a_partition_that_was_used_since_the_kill_is_not_replaced_by_its_old_copy(guest):
    disk = Disk(guest, 1, GPT, 2)
    guest.ok("touch kill-before-sfdisk")
    assert disk.move("--by +8MiB --journal j").code
    guest.ok(f"echo newer | dd of={disk.node} bs=1 seek=3333333 conv=fsync")
    assert_refused(disk.move("--by +8MiB --journal j --resume"), "written since")
    assert disk.move("--by +8MiB --journal j2").code == 0
    assert guest.ok(f"dd if={disk.node} bs=1 skip=3333333 count=5").stdout == "newer"


def test_a_logical_partition_moves_between_its_boot_records(guest):
    disk = Disk(guest, 1, LOGICAL, 5)
    assert_refused(disk.move("--by -1MiB --journal j"), "can only put it within")
    assert_refused(disk.move("--sdlba 16MiB --journal j"), "overlap the extended boot record")
    # sfdisk keeps a gap behind the record. Its refusal must come before any data has moved.
    assert_refused(disk.move("--sdlba 8193 --journal j"), "sfdisk will not put")
    result = disk.move("--by +3MiB --journal j")
    assert (result.code, "overwrites" in result.words) == (0, False), result
    disk.assert_at(8 << 20)


def test_a_cached_page_that_reaches_from_the_table_into_the_data_is_not_written_back(guest):
    disk = Disk(guest, 1, GPT, 2)
    start = disk.table["lastlba"] + 1 - 8192
    # A cache lives only while its node is open.
    cached = f"exec 3<{disk.path}; tail -c 64K {disk.path} | cksum"
    guest.ok(f"{cached}; nvmecopy move {disk.node} --sdlba {start} --journal j")
    disk.assert_at(start * 512)
