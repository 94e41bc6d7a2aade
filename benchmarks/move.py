"""Moving a 256 MiB partition up and back in the guest: nvmecopy beside sfdisk --move-data.

A shift of one block, which takes two passes, is timed beside our own shift of 64 MiB.

Run from the repository's root, after tests/vm/setup:  python -m benchmarks.move [ROUNDS]
"""

import json
import statistics
import sys
from collections import defaultdict

from benchmarks.guest import timed
from benchmarks.measure import report
from tests.vm.guest import Guest, is_built

SIZE = 256  # MiB
SHIFTS = (16, 64)  # MiB
SFDISK = "sfdisk -q --no-reread --no-tell-kernel -N 1"
DIGEST = f"dd if=/run/blk1 bs=1M skip=1 count={SIZE} iflag=direct | cksum"


def sfdisk(new):
    """Seconds to move the data: the whole process, less one that only edits the table."""
    moving = timed(f"echo {new}MiB,{SIZE}MiB | {SFDISK} --move-data /run/blk1")[0]
    return moving - timed(f"echo {new}MiB,{SIZE}MiB | {SFDISK} /run/blk1")[0]


def nvmecopy(old, new):
    """Seconds for the whole process, and for the transfer with its flushes and records."""
    # The table stays as it is, so the way back overwrites what passes for another partition.
    flags = f"--range {old}+{SIZE}MiB --sdlba {new} --journal mnt/journal --force -o json"
    seconds, output = timed(f"nvmecopy move /run/blk1 {flags}")
    return seconds, json.loads(output)["seconds"]


def measure(rounds):
    """In the guest. The contenders take turns, so that a busy host slows them alike."""
    timed(f"dd if=/dev/urandom of=/run/blk1 bs=1M seek=1 count={SIZE} oflag=direct")
    timed(f"echo 1MiB,{SIZE}MiB | sfdisk -q /run/blk1")
    # The journal is on a disk, so that syncing it costs what it does in use.
    timed("mkfs.ext4 -q /run/blk2; mkdir mnt; mount /run/blk2 mnt")
    digest = timed(DIGEST)[1]
    times = defaultdict(list)
    mib = (1 << 20) // int(timed("blockdev --getss /run/blk1")[1])  # in blocks

    def there_and_back(name, distance):
        up = nvmecopy(mib, mib + distance)
        down = nvmecopy(mib + distance, mib)
        times[f"process {name}"].append(up[0] + down[0])
        times[f"transfer {name}"].append(up[1] + down[1])

    for _ in range(rounds):
        for shift in SHIFTS:
            times[f"sfdisk {shift}"].append(sfdisk(1 + shift) + sfdisk(1))
            there_and_back(shift, shift * mib)
        there_and_back("block", 1)
    assert timed(DIGEST)[1] == digest
    print(json.dumps({name: statistics.median(values) for name, values in times.items()}))


def main(rounds=3):
    if not is_built():
        sys.exit("The guest is not built. Run tests/vm/setup as root.")
    with Guest("new") as guest:
        source = f"from benchmarks.move import measure; measure({rounds})"
        median = guest.python(source, timeout=600 * rounds).json
    met = True
    for shift in SHIFTS:
        theirs, process, ours = (median[f"{k} {shift}"] for k in ("sfdisk", "process", "transfer"))
        detail = f"{ours:.2f} s / {theirs:.2f} s; whole processes {process:.2f} s"
        met &= report(f"shift of {shift} MiB, transfer / sfdisk", ours / theirs, 1, detail=detail)
    for what in ("transfer", "process"):
        small = median[f"{what} block"]
        large = median[f"{what} 64"]
        name = f"shift of one block / shift of 64 MiB, {what}"
        met &= report(name, small / large, 3, detail=f"{small:.2f} s / {large:.2f} s")
    return met


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
