"""copy --from --to on real partitions, behind multipath heads."""

import pytest

from tests.vm.guest import BIG
from tests.vm.inside.driver_checks import CONNECT, export

# NSID 1 has p1 (the source), p2 (mounted), p3 (larger), p4 (extended) and p5 (smaller).
PREPARE = """
printf ',8M\\n,4M\\n,9M\\n,,E\\n,4M\\n' | sfdisk -q /run/blk1
printf ',8M\\n,8M\\n' | sfdisk -q /run/blk2
for n in 1 2 3 4 5; do ln -s $(realpath /run/blk1)p$n p$n; done
for n in 1 2; do ln -s $(realpath /run/blk2)p$n big$n; done
mkdir files neighbour; cp -rL examples files; head -c 2M /dev/urandom >files/random
mkfs.ext4 -q -b 4096 -d files p1; mkfs.ext4 -q p2
mount p2 neighbour; echo kept >neighbour/file
"""
SAME_FILES = "e2fsck -fn {0}; mount -o ro {0} /mnt; diff -r -x lost+found files /mnt; umount /mnt"


@pytest.fixture(scope="module")
def guest(boot):
    guest = boot("new", {1: (28, "mcl=1024"), 2: (20, BIG), 3: (28, "")}, multipath=True)
    guest.ok(PREPARE)
    return guest


def test_an_ext4_partition_is_cloned_beside_a_mounted_neighbour(guest):
    outside = "dd if=/run/blk1 bs=1M iflag=direct status=none"
    digest = f"sync; ({outside} count=9; {outside} skip=21) | md5sum; cat neighbour/file"
    before = guest.ok(digest).stdout
    result = guest.ok("nvmecopy copy --from p1 --to p3 --verify --journal j -o json").json
    assert (result["from"]["slba"], result["to"]["slba"]) == (2048, 26624)
    assert (result["blocks_copied"], result["jobs"][0]["via"]) == (16384, "offload")
    assert guest.ok(digest).stdout == before
    guest.ok(SAME_FILES.format("p3"))


def test_it_is_cloned_to_larger_blocks_and_on_among_them(guest):
    guest.ok("nvmecopy copy --from p1 --to big1 --via auto")
    result = guest.ok("nvmecopy copy --from big1 --to big2 -o json").json
    assert [result["to"][key] for key in ("nsid", "slba", "count")] == [2, 2304, 2048]
    guest.ok(SAME_FILES.format("big2"))


def test_dirty_source_pages_are_copied_and_stale_ones_dropped(guest):
    # A node's cache lives only while it is open.
    script = """
        exec 3<big1 4<big2 5</run/blk2
        show() { dd if=$1 bs=4096 skip=$2 count=1 status=none; }
        show big2 2000 >/dev/null; show /run/blk2 4304 >/dev/null
        dd of=big1 bs=4096 seek=2000 status=none
        nvmecopy copy --from big1 --to big2 >&2
        show big2 2000; show /run/blk2 4304
    """
    assert guest.ok(script, stdin=b"x" * 4096).raw == b"x" * 8192


def test_a_mounted_namespace_is_copied_whole_only_with_force(guest):
    line = "nvmecopy copy --from /run/ns1 --to /run/ns3 --via host"
    assert "p2 is mounted on" in guest.run(line).words
    guest.ok(f"{line} --force; blockdev --rereadpt /run/blk3; ln -s $(realpath /run/blk3)p1 clone")
    guest.ok(SAME_FILES.format("clone"))


@pytest.mark.parametrize(
    ("nodes", "words"),
    [
        ("--from p1 --to p5", "is smaller"),
        ("--from p2 --to p3", "could be inconsistent"),
        ("--from p5 --to p2", "it is mounted on '/work/neighbour'"),
        ("--from p1 --to /run/blk1 --force", "overlap"),
        ("--from p4 --to p3", "extended partition"),
        ("--from p1 --to p3 --raw", "Leave out --raw"),
    ],
)
def test_refusals(guest, nodes, words):
    result = guest.run(f"nvmecopy copy {nodes}")
    assert (result.code, words in result.words) == (2, True), result


def test_a_read_only_destination_is_refused(guest):
    result = guest.run("blockdev --setro big2; nvmecopy copy --from big1 --to big2")
    assert (result.code, "partition 2 is marked read-only" in result.words) == (2, True), result


def test_a_node_of_another_subsystem_is_refused(guest):
    result = guest.run(f"""
        modprobe -a nvmet-tcp nvme-tcp; truncate -s 16M backing
        {export("/work/backing")}
        {CONNECT}
        until [ -e /dev/nvme1n1 ]; do sleep 0.1; done
        nvmecopy copy --from /work/p1 --to /dev/nvme1n1 --via host
    """)
    assert (result.code, "two subsystems" in result.words) == (2, True), result


def test_the_example_of_the_api_passes_on_qemu(old_guest):
    example = "/opt/examples/test_copy_firmware.py"
    variables = "COPY_TEST_DEVICE=/run/blk2 COPY_TEST_SLBA=70000"
    assert "5 passed" in old_guest.ok(f"{variables} python3 -m pytest -q {example}").stdout


def test_the_api_does_not_write_over_another_namespaces_file_system(old_guest):
    old_guest.ok("mkfs.ext4 -qF /run/blk6")
    printed = old_guest.python("""
import nvmecopy
with nvmecopy.open_device("/run/blk1") as device:
    try:
        device.write(0, bytes(4096), nsid=6)
    except nvmecopy.InputError as error:
        print(error)
""")
    assert "ext4" in printed.stdout
    assert "ext4" in old_guest.ok("blkid -p /run/blk6; wipefs -qa /run/blk6").stdout
