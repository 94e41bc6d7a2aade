"""Moving an ext4 partition in the guest, on QEMU's controller."""

import random

import pytest

PREPARE = """
disk=$(readlink -f /run/blk1)
printf '1MiB,48MiB\\n100MiB,16MiB\\n' | sfdisk -q $disk
mkfs.ext4 -q ${disk}p1
mkfs.ext4 -q ${disk}p2
mkdir -p mnt
mount ${disk}p1 mnt
for n in 1 2 3 4 5 6; do head -c 5000000 /dev/urandom > mnt/$n; done
cp -r examples mnt
find mnt -type f | xargs md5sum > sums
umount mnt
"""

# The move is killed a few steps after its start.
KILL = """
import contextlib, json, subprocess, time

def recorded():
    with contextlib.suppress(FileNotFoundError), open("journal") as file:
        state = json.load(file)
        return state["blocks"] if not state["job"] else 0
    return 0

start = recorded()
move = subprocess.Popen({line!r}.split(), stdout=subprocess.DEVNULL)
while recorded() < start + 8192 and move.poll() is None:
    time.sleep(0.01)
move.kill()
assert move.wait() == -9 and recorded() > start
"""

CHECK = """
disk=$(readlink -f /run/blk1)
echo {start}, | sfdisk -q -N 1 $disk
e2fsck -fn ${{disk}}p1
mount -o ro ${{disk}}p1 mnt
md5sum --quiet -c sums
umount mnt
"""


@pytest.fixture(scope="module")
def guest(boot):
    return boot("new", {1: (128, "mcl=1024"), 2: (8, "ms=8,pi=1")})


def test_type_1_tags_are_renumbered_also_after_unwritten_blocks(guest):
    guest.put("data", data := random.Random(0).randbytes(200 * 512))
    checks = "-s {0} -r {0} -c 199 -z 102400 -p 13"  # PRACT, the guard and the reference tag
    guest.ok(f"nvme write /run/ns2 {checks.format(0)} -d data")
    # Multiples of 8 blocks, since QEMU gives unwritten blocks beside written ones invalid PI.
    move = "nvmecopy move /run/ns2 --range 0+600 -d 152 --journal pi.json"
    assert "compared in full" in guest.ok(move).words
    guest.ok(f"nvme read /run/ns2 {checks.format(152)} -d moved")
    assert guest.get("moved") == data


def test_the_advice_gets_a_move_past_the_bad_pi_of_unwritten_blocks(guest):
    guest.put("data", data := random.Random(1).randbytes(200 * 512))
    checks = "-s {0} -r {0} -c 199 -z 102400 -p 13"
    guest.ok(f"nvme write /run/ns2 {checks.format(8000)} -d data")
    move = "nvmecopy move /run/ns2 --range 8000+600 -d 8150 --journal odd.json"
    stopped = guest.run(move)
    assert (stopped.code, "'-P 12 -p 8'" in stopped.words) == (1, True)
    guest.ok(f"{move} --resume -P 12 -p 8")
    guest.ok(f"nvme read /run/ns2 {checks.format(8150)} -d moved")
    assert guest.get("moved") == data


def test_a_shift_of_one_block_takes_two_passes_and_renumbers_the_tags(guest):
    guest.ok("head -c 20M /dev/urandom > data; dd if=data of=/run/blk1 bs=1M seek=70 oflag=direct")
    move = "nvmecopy move /run/blk1 --range 70MiB+20MiB -d 143361 --journal small.json"
    assert "takes 4 steps" in guest.ok(move).words
    guest.ok("cmp -n 20M -i 0:$((143361 * 512)) data /run/blk1")
    assert "has finished before" in guest.run(f"{move}.again").words

    guest.put("data", data := random.Random(2).randbytes(200 * 512))
    checks = "-s {0} -r {0} -c 199 -z 102400 -p 13"
    guest.ok(f"nvme write /run/ns2 {checks.format(4000)} -d data")
    guest.ok("nvmecopy move /run/ns2 --range 4000+200 -d 4001 --journal small.json")
    guest.ok(f"nvme read /run/ns2 {checks.format(4001)} -d moved")
    assert guest.get("moved") == data


def test_an_ext4_partition_moves_both_ways_though_killed(guest):
    guest.ok(PREPARE)
    for old, new, flags in (("1MiB", "2MiB", ""), ("2MiB", "1MiB", "--verify")):
        line = (
            f"nvmecopy move /run/blk1 --range {old}+48MiB --sdlba {new} --journal journal {flags}"
        )
        guest.python(KILL.format(line=line))
        afresh = guest.run(line)
        assert (afresh.code, "unfinished move" in afresh.words) == (2, True)
        result = guest.ok(f"{line} --resume -o json").json
        assert 0 < result["blocks_resumed"] < result["blocks_copied"] == 48 * 2048
        assert (result["spot_check"], result["jobs"][0]["via"]) == ("passed", "offload")
        guest.ok(CHECK.format(start=new))

    guest.ok("mount $(readlink -f /run/blk1)p2 mnt")
    line = "nvmecopy move /run/blk1 --range 1MiB+48MiB --journal mnt/journal"
    assert "Keep the journal on another device" in guest.run(f"{line} -d 60MiB --force").words
    # A mounted partition is in the way only if the move reaches it.
    guest.ok(f"{line} --sdlba 17MiB")
