"""`sim serve` beside a target that stores nothing: one-range Copies of 4 KiB, at depth 32.

Usage: python -m benchmarks.sim_serve [FOLDER]
The Copies are scattered. Each target has a process of its own, on loopback.
"""

import statistics
import sys
import tempfile
from pathlib import Path

from benchmarks.bare_host import BareHost
from benchmarks.measure import report
from benchmarks.null_target import BLOCK, BLOCKS, null_target
from nvmecopy.sim.subsystem import create_image, load_profile
from tests.transport.helpers import serving_apart

COMMANDS = 20_000
DEPTH = 32
STRIDE = 7919  # blocks between one Copy and the next
ROUNDS = 5
TARGETS = {"in memory": 0.08, "on an image": 0.05}


def rate(url):
    with BareHost(url) as host:
        return COMMANDS / host.copy(COMMANDS, DEPTH, stride=STRIDE)


def main():
    with tempfile.TemporaryDirectory(dir=sys.argv[1] if len(sys.argv) > 1 else None) as folder:
        profile = Path(folder, "drive.yaml")
        image = Path(folder, "drive.img")
        profile.write_text(f"namespaces: [{{size: {BLOCKS}, block: {BLOCK}, pattern: {COMMANDS}}}]")
        create_image(str(image), load_profile(str(profile)))
        with (
            null_target() as null,
            serving_apart(f"sim:{profile}") as memory,
            serving_apart(f"sim:{image}") as disk,
        ):
            urls = null, memory.first_line, disk.first_line
            rounds = [[rate(url) for url in urls] for _ in range(ROUNDS)]
    baseline, *rates = map(statistics.median, zip(*rounds, strict=True))
    met = [
        report(
            f"sim serve {place}, Copies at depth {DEPTH}, against a target that stores nothing",
            served / baseline,
            target,
            at_most=False,
            detail=f"{served:.0f} and {baseline:.0f} commands/s",
        )
        for (place, target), served in zip(TARGETS.items(), rates, strict=True)
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
