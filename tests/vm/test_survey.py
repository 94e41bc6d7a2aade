"""The survey against sfdisk and blkid, and what rests on it, on real nodes."""

import pytest

from tests.vm.guest import BIG

IMPORT = "from tests.vm.inside.survey_checks import *\n"
RAID = "linux_raid_member"


@pytest.fixture(scope="module")
def guest(boot):
    guest = boot("new", {1: (40, "mcl=1024"), 2: (40, BIG)})
    guest.ok("python3 -m tests.vm.inside.resident >/dev/null 2>&1; echo secret >key")
    return guest


def test_a_gpt_and_each_kind_of_content_are_as_util_linux_says(guest):
    script = r"label: gpt\n" + r"size=4MiB,name=data\n" * 8
    types = guest.python(f"{IMPORT}print(*check_partitioned(1, r'{script}', MAKERS))").stdout
    assert types.split() == ["ext4", "vfat", "swap", "LVM2_member", "crypto_LUKS", *[RAID] * 3]


@pytest.mark.parametrize(
    ("nsid", "script"),
    [
        (1, r",4M\n,,E\n,4M\n,4M\n,4M\n"),
        (2, r",4M\n,,E\n,4M\n,4M\n,4M\n"),
        (2, r"label: gpt\n,4M\n,4M\n,4M\n"),
    ],
)
def test_logical_partitions_and_large_blocks_are_as_util_linux_says(guest, nsid, script):
    types = guest.python(f"{IMPORT}print(*check_partitioned({nsid}, r'{script}', MAKERS[:3]))")
    assert [each for each in types.stdout.split() if each != "None"] == ["ext4", "vfat", "swap"]


def test_a_namespace_without_partitions_is_as_blkid_says(guest):
    source = """
makers = ["mkfs.fat -I -F 32 --mbr=y -n BIG {p}", LUKS + " --type luks1 {p}", MAKERS[3]]
print(*(check_whole(1, maker) for maker in makers))
"""
    assert guest.python(IMPORT + source).stdout.split() == ["vfat", "crypto_LUKS", "LVM2_member"]


def test_a_clone_names_the_file_system_that_it_replaces_and_goes_on(guest):
    result = guest.ok("""
        disk=$(realpath /run/blk1); blkdiscard -f $disk
        printf 'label: gpt\\n1MiB,4MiB\\n10MiB,4MiB\\n' | sfdisk -q $disk
        mkfs.ext4 -qF -L precious ${disk}p2
        nvmecopy copy --from ${disk}p1 --to ${disk}p2 -o json
    """)
    node = result.json["to"]["node"]
    assert f"overwrites partition 2 (ext4 'precious', {node})" in result.words
    assert result.json["overwrites"][0]["regions"][0]["node"] == node


def test_another_namespace_than_the_nodes_needs_force_only_if_it_holds_something(guest):
    real = guest.ok("realpath /run/blk2").stdout.strip()
    guest.ok(f"blkdiscard -f {real}; blockdev --rereadpt {real}; mkfs.ext4 -qF {real}")
    digest = f"dd if={real} bs=1M count=4 iflag=direct status=none | cksum"
    before = guest.ok(digest).stdout
    for line in [
        "format /run/blk1 -n 2",
        "write-zeroes /run/blk1 -n 2",
        "deallocate /run/blk1 -n 2 -s 0 --count 8",
        "passthru /run/blk1 -n 2 -O 8",
        "bench /run/blk1 --scratch 2:0+4MiB --blocks 8 --ranges 1 --queue-depth 1",
        "conform /run/blk1 --scratch 2:0+4MiB -k limits",
    ]:
        result = guest.run(f"nvmecopy {line} --yes")
        assert (result.code, "is not its node" in result.words) == (2, True), result
        assert f"Namespace 2 is {real}, and not /run/blk1" in result.words
    assert guest.ok(digest).stdout == before
    guest.ok("nvmecopy format /run/blk1 -n 2 --yes --force")
    assert (
        f"Warning: Namespace 2 is {real}" in guest.ok("nvmecopy write-zeroes /run/blk1 -n 2").words
    )
