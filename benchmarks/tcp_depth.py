"""Queue depth over NVMe/TCP: small Copy commands against `sim serve`, with 2 ms of added delay.

Run from the repository's root: python -m benchmarks.tcp_depth
The target, the delaying proxy and `nvmecopy copy` are three processes on loopback.
"""

import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import NVMECOPY, report
from tests.transport.helpers import serving_apart
from tests.transport.sockets import Proxy

DELAY = 0.002
COMMANDS = 2000
ROUNDS = 5
DEPTHS = (1, 4, 32)


def rate(url, ranges, depth):
    """Commands a second, over the transfer alone."""
    line = ["copy", url, "--ranges", ranges, "--queue-depth", str(depth), "--yes", "-o", "json"]
    run = subprocess.run([*NVMECOPY, *line], capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"copy failed: {run.stderr}{run.stdout}")
    result = json.loads(run.stdout)
    assert result["command_count"] == COMMANDS
    return COMMANDS / result["seconds"]


def main():
    with tempfile.TemporaryDirectory() as folder:
        # With MCL 8, a single range becomes many commands of 4 KiB.
        profile = Path(folder, "small.yaml")
        ranges = Path(folder, "ranges.yaml")
        profile.write_text("namespaces: [{nsid: 1, size: 1048576, mssrl: 8, mcl: 8}]\n")
        ranges.write_text(
            f"destination: {{slba: 500000}}\nranges: [{{slba: 0, count: {COMMANDS * 8}}}]\n"
        )
        with (
            serving_apart(f"sim:{profile}") as server,
            Proxy(server.first_line, delay=DELAY) as proxy,
        ):
            rounds = [[rate(proxy.url, ranges, depth) for depth in DEPTHS] for _ in range(ROUNDS)]
    medians = [statistics.median(column) for column in zip(*rounds, strict=True)]
    for depth, median in zip(DEPTHS, medians, strict=True):
        print(f"depth {depth:2}: {median:6.0f} commands/s, {median / medians[0]:4.1f} x depth 1")
    return report(
        "TCP with 2 ms of delay, depth 32 / depth 1", medians[-1] / medians[0], 8, at_most=False
    )


if __name__ == "__main__":
    sys.exit(not main())
