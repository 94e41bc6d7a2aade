"""A Linux node through io_uring, beside the ioctl in threads and beside fio, in the guest.

The contenders take turns within one process, and each keeps its best time: an emulated guest
loses time to the host's other work, but never gains any.

Run from the repository's root, after tests/vm/setup:
    python -m benchmarks.io_uring [ROUNDS [old|new|latest]]
"""

import json
import os
import subprocess
import sys
from collections import defaultdict

from benchmarks.measure import report
from benchmarks.pci import NAMESPACES, nvmecopy
from tests.vm.guest import Guest, is_built

DEPTHS = (1, 2, 4, 8, 16, 32, 64)
INTERFACES = ("io_uring", "ioctl")
READ_MEBIBYTES = 64
READ_DEPTH = 8
# With its MCL of 8 blocks, namespace 2 takes one command for each 4 KiB.
JOBS = {
    "2,000 Copies of 4 KiB": "copy /run/ns2 --range 0+16000 -d 16000 --no-spot-check",
    "64 MiB in 128 Copies": "copy /run/ns1 --range 0+64MiB -d 128MiB --no-spot-check",
    "16 MiB by the host path": "copy /run/ns1 --range 0+16MiB -d 128MiB --via host",
}
SMALL = next(iter(JOBS))
READ = f"read /run/ns1 -s 0 --count {READ_MEBIBYTES << 11} -d /dev/null --queue-depth {READ_DEPTH}"
FIO = (
    "fio --name=read --filename=/run/ns1 --ioengine=io_uring_cmd --cmd_type=nvme --rw=read "
    f"--size={READ_MEBIBYTES}M --iodepth={READ_DEPTH} --output-format=json"
)


def seconds(line, interface):
    """The time of the transfer alone."""
    os.environ["NVMECOPY_NO_IO_URING"] = "1" if interface == "ioctl" else ""
    return nvmecopy(line)["seconds"]


def fio_seconds(transfer):
    """fio leaves the data in its buffers, where `read` clears them first and copies it out."""
    output = subprocess.run(
        [*FIO.split(), f"--bs={transfer}"], check=True, capture_output=True
    ).stdout
    read = json.loads(output)["jobs"][0]["read"]
    assert 0 <= (READ_MEBIBYTES << 20) - read["io_bytes"] < transfer
    return read["runtime"] / 1000


def measure(rounds):
    """In the guest."""
    caps = nvmecopy("caps /run/ns1")
    assert caps["kernel_interface"] == "io_uring"
    times = defaultdict(list)
    for _ in range(rounds):
        for job, line in JOBS.items():
            for depth in DEPTHS:
                for way in INTERFACES:
                    if way == "io_uring" or depth in (1, 4, 32):
                        time = seconds(f"{line} --queue-depth {depth}", way)
                        times[f"{job} {way} {depth}"].append(time)
        times["read"].append(seconds(READ, "io_uring"))
        times["fio"].append(fio_seconds(caps["max_transfer"]))
    print(json.dumps({key: min(values) for key, values in times.items()}))


def main(rounds="5", kernel="new"):
    if not is_built():
        sys.exit("The guest is not built. Run tests/vm/setup as root.")
    with Guest(kernel, NAMESPACES) as guest:
        guest.ok("dd if=/dev/urandom of=/run/blk1 bs=1M count=64 oflag=direct")
        source = f"from benchmarks.io_uring import measure; measure({int(rounds)})"
        best = guest.python(source, timeout=200 * int(rounds)).json
    met = True
    # At depth 1 both use the ioctl, so that target allows for noise alone.
    for depth, target in ((32, 3), (1, 0.9)):
        ring, ioctl = (best[f"{SMALL} {way} {depth}"] for way in INTERFACES)
        work = f"{SMALL} at depth {depth}, speed with io_uring / without"
        detail = f"{ring:.3f} s and {ioctl:.3f} s"
        met &= report(work, ioctl / ring, target, at_most=False, detail=detail)
    ours, theirs = best["read"], best["fio"]
    print(
        f"read, speed / fio's io_uring_cmd: {theirs / ours:.2f} ({ours:.3f} s and {theirs:.3f} s)"
    )
    print("Speed at each queue depth / the ioctl at depth 1")
    for job in JOBS:
        for way in INTERFACES:
            times = {depth: best.get(f"{job} {way} {depth}") for depth in DEPTHS}
            cells = [f"{d}: {best[f'{job} ioctl 1'] / t:.2f}" for d, t in times.items() if t]
            print(f"  {job}, {way}: {', '.join(cells)}")
    return met


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
