"""The engine over NVMe/TCP, against bare Python loops, on a target that stores nothing.

Run from the repository's root: python -m benchmarks.engine
Our time is that of the whole command in this process, from its arguments to its report: connecting
and planning count, and starting Python does not.
"""

import contextlib
import io
import os
import statistics
import sys
import time

from benchmarks.bare_host import BareHost
from benchmarks.measure import report
from benchmarks.null_target import BLOCK, TRANSFER, null_target
from nvmecopy.cli.main import run

COPIES = 20_000
TRANSFERS = 4096  # 512 MiB
PER_TRANSFER = TRANSFER // BLOCK
SDLBA = 1 << 20
DEPTH = 4  # for the large transfers
ROUNDS = 15


def ours(line):
    output = io.TextIOWrapper(io.BytesIO())
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
        started = time.perf_counter()
        code = run(line.split())
        seconds = time.perf_counter() - started
    if code:
        output.seek(0)
        sys.exit(f"{line} failed: {output.read()}")
    return seconds


def compare(work, target, line, bare, amount, unit):
    """Report our speed as a share of the bare loop's."""
    rounds = [(ours(line), bare()) for _ in range(ROUNDS)]
    rates = [amount / statistics.median(seconds) for seconds in zip(*rounds, strict=True)]
    detail = f"{rates[0]:,.0f} against {rates[1]:,.0f} {unit}"
    return report(work, rates[0] / rates[1], target, at_most=False, detail=detail)


def main():
    blocks = TRANSFERS * PER_TRANSFER
    mebibytes = TRANSFERS * TRANSFER >> 20
    with null_target() as url, BareHost(url) as bare, open(os.devnull, "wb") as nowhere:
        copy = f"copy {url} --yes -d {SDLBA} --range"
        met = [
            compare(
                f"One-range Copies at depth {depth} / bare loop",
                target,
                f"{copy} 0+{COPIES} --queue-depth {depth}",
                lambda depth=depth: bare.copy(COPIES, depth),
                COPIES,
                "commands/s",
            )
            for depth, target in ((32, 0.35), (1, 0.7))
        ]
        transfers = {
            "Host path": (f"{copy} 0+{blocks} --via host", {"sdlba": SDLBA}),
            "read": (f"read {url} --count {blocks} -d {os.devnull}", {"sink": nowhere.write}),
        }
        met += [
            compare(
                f"{work}, 128 KiB transfers / bare loop",
                0.6,
                line,
                lambda more=more: bare.read(TRANSFERS, DEPTH, PER_TRANSFER, TRANSFER, **more),
                mebibytes,
                "MiB/s",
            )
            for work, (line, more) in transfers.items()
        ]
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
