"""`soak` beside the host path, and its memory and journal as the area and the time grow.

Run from the repository's root: python -m benchmarks.soak
The target is `sim serve`, in a process of its own, because a soak needs one that keeps its data.
"""

import json
import statistics
import subprocess
import sys
import tempfile
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

from benchmarks.measure import NVMECOPY, cost, report
from tests.transport.helpers import serving_apart

ROUNDS = 3
AREA = 256 << 20  # bytes, for the speed
SECONDS = 4
SMALL, LARGE = 1 << 17, 1 << 21  # blocks of 512 bytes, for the memory
COMMANDS = 20_000  # enough for several checkpoints
DEPTH = "--queue-depth 16"


@contextmanager
def target(folder, block, blocks):
    profile = Path(folder, "drive.yaml")
    profile.write_text(f"namespaces: [{{size: {blocks}, block: {block}, pattern: 0}}]\n")
    with serving_apart(f"sim:{profile}") as server:
        yield server.first_line


def result(line):
    run = subprocess.run([*NVMECOPY, *line.split(), "--yes", "-o", "json"], capture_output=True)
    if run.returncode:
        sys.exit(f"{line} failed: {run.stderr.decode()}{run.stdout.decode()}")
    return json.loads(run.stdout)


def speed(folder, block):
    blocks = AREA // block
    half = blocks // 2
    moved, changed, host = [], [], []
    with target(folder, block, blocks) as url:
        for seed in range(ROUNDS):
            soak = result(f"soak {url} --scratch 1:0+all --seconds {SECONDS} --seed {seed} {DEPTH}")
            moved.append(soak["bytes_per_second"])
            written = sum(soak["by_command"][kind]["bytes"] for kind in ("copy", "write"))
            changed.append(written / soak["seconds"])
            copy = result(f"copy {url} -n 1 --range 0+{half} -d {half} --via host {DEPTH}")
            host.append(half * block / copy["seconds"])
    moved, changed, host = map(statistics.median, (moved, changed, host))
    detail = (
        f"{moved / 1e6:.0f} against {host / 1e6:.0f} MB/s; "
        f"{changed / host:.2f} in bytes copied and written alone"
    )
    work = f"Bytes a second in blocks of {block}, soak / host path"
    return report(work, moved / host, 0.3, at_most=False, detail=detail)


def peaks(url, folder, blocks, commands):
    """Returns the most memory and the largest journal of one run, in bytes."""
    journal = Path(folder, "journal")
    sizes = [0]
    ended = threading.Event()

    def watch():
        while not ended.wait(0.01):
            with suppress(FileNotFoundError):
                sizes[0] = max(sizes[0], journal.stat().st_size)

    journal.unlink(missing_ok=True)
    threading.Thread(target=watch, daemon=True).start()
    line = f"soak {url} --scratch 1:0+{blocks} --commands {commands} --seed 1 --yes {DEPTH}"
    megabytes = cost([*NVMECOPY, *line.split(), "--journal", str(journal)]).megabytes
    ended.set()
    return megabytes * 1e6, sizes[0]


def growth(folder):
    with target(folder, 512, LARGE) as url:
        memory, journal = peaks(url, folder, SMALL, COMMANDS)
        larger, _ = peaks(url, folder, LARGE, COMMANDS)
        later_memory, later_journal = peaks(url, folder, SMALL, 10 * COMMANDS)
    # Peaks vary by a few percent, and the longer run has ten times as many chances of a high one.
    return [
        report("Bytes of memory for each block", (larger - memory) / (LARGE - SMALL), 16),
        report(
            "Memory, ten times as long / as short",
            later_memory / memory,
            1.1,
            detail=f"{memory / 1e6:.0f} MB",
        ),
        report(
            "Journal, ten times as long / as short",
            later_journal / journal,
            1.1,
            detail=f"{journal / 1e6:.1f} MB",
        ),
    ]


def main():
    with tempfile.TemporaryDirectory() as folder:
        return all([speed(folder, 4096), speed(folder, 512), *growth(folder)])


if __name__ == "__main__":
    sys.exit(not main())
