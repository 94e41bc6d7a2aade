"""The same jobs through the kernel's ioctl and through pci:, in the guest that has an IOMMU.

Run from the repository's root, after tests/vm/setup:  python -m benchmarks.pci [ROUNDS]
"""

import io
import json
import os
import statistics
import sys
import time
from collections import defaultdict
from contextlib import redirect_stdout
from pathlib import Path

from benchmarks.measure import report
from nvmecopy.cli.main import run
from tests.vm.guest import Guest, is_built

# With its MCL of 8 blocks, namespace 2 takes one command for each 4 KiB.
NAMESPACES = {1: (256, "mssrl=128,mcl=1024,msrc=127"), 2: (16, "mssrl=8,mcl=8")}
SMALL = "-n 2 --range 0+16000 -d 16000"
JOBS = {
    "2,000 Copies of 4 KiB at depth 1": f"{SMALL} --queue-depth 1",
    "2,000 Copies of 4 KiB at depth 32": f"{SMALL} --queue-depth 32",
    "128 MiB in 256 Copies": "-n 1 --range 0+262144 -d 262144",
    "32 MiB by the host path": "-n 1 --range 0+65536 -d 262144 --via host",
}


def nvmecopy(line):
    with redirect_stdout(io.StringIO()) as output:
        assert run([*line.split(), "-o", "json"]) == 0
    return json.loads(output.getvalue())


def measure(rounds):
    """In the guest. The controller changes hands in every round, and the first one warms up."""
    (function,) = Path("/sys/bus/pci/drivers/nvme").glob("*:*")
    name = f"pci:{function.name}"
    os.environ["NVMECOPY_NO_IO_URING"] = "1"  # the baseline is the ioctl
    times = defaultdict(list)
    for _ in range(rounds + 1):
        for way, change, key in (("ioctl", "unbind", "node"), ("pci", "bind --yes", "device")):
            device = nvmecopy(f"pci {change} {name}")[key]
            for job, flags in JOBS.items():
                times[f"{way} {job}"].append(nvmecopy(f"copy {device} {flags}")["seconds"])
            start = time.perf_counter()
            nvmecopy(f"id-ctrl {device}")
            times[way].append(time.perf_counter() - start)
    print(json.dumps({key: statistics.median(values[1:]) for key, values in times.items()}))


def main(rounds=5):
    if not is_built():
        sys.exit("The guest is not built. Run tests/vm/setup as root.")
    with Guest("latest", NAMESPACES) as guest:
        guest.ok("dd if=/dev/urandom of=/run/blk1 bs=1M count=128 oflag=direct")
        source = f"from benchmarks.pci import measure; measure({rounds})"
        median = guest.python(source, timeout=200 * rounds).json
    met = True
    for job in JOBS:
        pci = median[f"pci {job}"]
        ioctl = median[f"ioctl {job}"]
        met &= report(f"{job}, pci: / ioctl", pci / ioctl, 1, detail=f"{pci:.3f} s / {ioctl:.3f} s")
    print(f"The reset and shutdown add {median['pci'] - median['ioctl']:.2f} s to each run.")
    return met


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
