"""128 MiB in 256 Copy commands, in the guest: nvmecopy beside nvme-cli and a bare ioctl loop.

Run from the repository's root, after tests/vm/setup:  python -m benchmarks.guest [ROUNDS]
"""

import ctypes
import fcntl
import json
import os
import statistics
import struct
import subprocess
import sys
import time
from collections import defaultdict

from benchmarks.measure import report
from tests.vm.guest import Guest, is_built

COMMANDS, RANGES, BLOCKS = 256, 8, 128  # each command is MCL blocks, in ranges of MSSRL
TOTAL = COMMANDS * RANGES * BLOCKS
DEPTHS = (1, 2, 4, 8, 16, 32)
NVMECOPY = f"nvmecopy copy /run/ns1 --range 0+{TOTAL} --sdlba {TOTAL} -o json"


def jobs():
    """Each command's destination and sources."""
    for first in range(0, TOTAL, RANGES * BLOCKS):
        yield TOTAL + first, range(first, first + RANGES * BLOCKS, BLOCKS)


def shell_loop():
    sizes = ",".join([str(BLOCKS - 1)] * RANGES)
    return "\n".join(
        f"nvme copy /run/ns1 -d {sdlba} -s {','.join(map(str, sources))} -b {sizes}"
        for sdlba, sources in jobs()
    )


def bare_loop():
    fd = os.open("/run/ns1", os.O_RDONLY)
    buffer = ctypes.create_string_buffer(32 * RANGES)
    start = time.perf_counter()
    for sdlba, sources in jobs():
        buffer.raw = b"".join(struct.pack("<8xQH14x", slba, BLOCKS - 1) for slba in sources)
        fields = (0x19, 1, ctypes.addressof(buffer), len(buffer), sdlba, RANGES - 1)
        command = bytearray(struct.pack("<B3xI16xQ4xIQI20x", *fields))
        assert fcntl.ioctl(fd, 0xC0484E43, command) == 0
    seconds = time.perf_counter() - start
    os.close(fd)
    return seconds


def timed(script):
    start = time.perf_counter()
    done = subprocess.run(["bash", "-ec", script], check=True, capture_output=True)
    return time.perf_counter() - start, done.stdout


def nvmecopy(options=""):
    """Seconds for the whole process, and for the transfer alone."""
    # As in a first copy, the old blocks differ. Equal ones would keep the spot check trying.
    timed("dd if=/dev/zero of=/run/blk1 bs=1M seek=128 count=1 oflag=direct")
    seconds, output = timed(f"{NVMECOPY} {options}")
    result = json.loads(output)
    assert (result["command_count"], result["blocks_copied"]) == (COMMANDS, TOTAL)
    return seconds, result["seconds"]


def measure(rounds):
    """In the guest. The contenders take turns, so that a busy host slows them alike."""
    timed("dd if=/dev/urandom of=/run/blk1 bs=1M count=128 oflag=direct")
    nvmecopy()
    timed("cmp -n 128M -i 0:128M /run/blk1 /run/blk1")
    times = defaultdict(list)
    for turn in range(rounds):
        times["shell"].append(timed(shell_loop())[0])
        times["bare"].append(bare_loop())
        process, transfer = nvmecopy()
        times["process"].append(process)
        times["transfer"].append(transfer)
        for depth in DEPTHS if turn or rounds == 1 else ():  # one round fewer, to save time
            times[depth].append(nvmecopy(f"--queue-depth {depth}")[1])
    print(json.dumps({name: statistics.median(values) for name, values in times.items()}))


def main(rounds=3):
    if not is_built():
        sys.exit("The guest is not built. Run tests/vm/setup as root.")
    with Guest("new") as guest:
        source = f"from benchmarks.guest import measure; measure({rounds})"
        median = guest.python(source, timeout=200 * rounds).json
    shell, bare, process, transfer = (median[k] for k in ("shell", "bare", "process", "transfer"))
    met = report(
        "shell loop of nvme copy / whole process",
        shell / process,
        3,
        at_most=False,
        detail=f"{shell:.2f} s / {process:.2f} s",
    )
    detail = f"{transfer:.3f} s / {bare:.3f} s"
    met &= report("transfer / bare ioctl loop", transfer / bare, 1.2, detail=detail)
    for depth in DEPTHS:
        seconds = median[str(depth)]
        print(f"transfer at queue depth {depth}: {seconds / bare:.2f} ({seconds:.3f} s)")
    return met


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
