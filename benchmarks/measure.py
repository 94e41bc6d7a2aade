"""What the benchmarks share: timing a process, and printing a ratio beside its target."""

import os
import statistics
import subprocess
import sys
import time
from typing import NamedTuple

NVMECOPY = [sys.executable, "-m", "nvmecopy"]
# An installed package has its bytecode. Without it, each start would time the compiler.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # peak resident memory


def cost(command):
    started = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    errors = process.stderr.read()
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - started
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{command} failed: {errors.decode()}")
    return Cost(seconds, usage.ru_maxrss / 1000)


def interleaved(commands, rounds):
    """The median cost of each command. Taking turns spreads the machine's moods over them all."""
    costs = zip(*([cost(command) for command in commands] for _ in range(rounds)), strict=True)
    return [Cost(*map(statistics.median, zip(*runs, strict=True))) for runs in costs]


def report(work, figure, target, *, at_most=True, detail=""):
    """Prints one row, and returns whether the target is met."""
    met = figure <= target if at_most else figure >= target
    bound = f"{'at most' if at_most else 'at least'} {target:g}"
    print(f"{work}: {figure:.2f} ({bound}: {'met' if met else 'MISSED'}) {detail}".rstrip())
    return met
