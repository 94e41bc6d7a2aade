"""A 1 GiB copy inside a simulator image, beside dd on the same disk.

Usage: python -m benchmarks.sim_image [FOLDER]
"""

import os
import statistics
import sys
import tempfile
from contextlib import chdir

from benchmarks.measure import NVMECOPY, cost, report
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.io import Write
from nvmecopy.protocol.protection.pi import PRACT
from nvmecopy.sim.subsystem import create_image

SIZE = 1 << 30
CHUNK = 512 << 10
BLOCK = 4096
BLOCKS = SIZE // BLOCK
ROUNDS = 3
PLAIN, PROTECTED = 4, 6  # the default simulator's namespaces: no PI, and the 64b guard


def chunks():
    noise = os.urandom(2 * CHUNK)
    return (noise[index : index + CHUNK] for index in range(SIZE // CHUNK))


def timed(command, *scratch):
    """Each run starts with nothing waiting for the disk, and writes to space that is new."""
    os.sync()
    seconds = cost(command).seconds
    for path in scratch:
        os.remove(path)
    return seconds


def dd():
    with open("source", "wb") as file:
        file.writelines(chunks())
    return timed(["dd", "if=source", "of=copy", "bs=1M"], "source", "copy")


def copy(nsid):
    create_image("bench.img")
    with Device.open("sim:bench.img") as device:
        count = CHUNK // BLOCK
        for slba, chunk in zip(range(0, BLOCKS, count), chunks(), strict=True):
            write = Write(nsid=nsid, slba=slba, nlb=count - 1, prinfo=PRACT, tags=slba)
            device.require(write, chunk)
    job = ["-n", str(nsid), "--range", f"0+{BLOCKS}", "--sdlba", str(BLOCKS)]
    return timed([*NVMECOPY, "copy", "sim:bench.img", *job], "bench.img")


def main():
    parent = sys.argv[1] if len(sys.argv) > 1 else None
    with tempfile.TemporaryDirectory(dir=parent) as folder, chdir(folder):
        rounds = [(dd(), copy(PLAIN), copy(PROTECTED)) for _ in range(ROUNDS)]
    baseline, plain, protected = map(statistics.median, zip(*rounds, strict=True))
    met = [
        report(
            "simulator image, 1 GiB plain copy, speed against dd",
            baseline / plain,
            0.2,
            at_most=False,
            detail=f"{plain:.2f} s and {baseline:.2f} s",
        ),
        report(
            "replacing 64b PI, speed against the plain copy",
            plain / protected,
            0.5,
            at_most=False,
            detail=f"{protected:.2f} s",
        ),
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
