"""Start-up time, and the time and memory of planning big jobs.

Run: python -m benchmarks.planning
"""

import sys
import tempfile
from pathlib import Path

from benchmarks.measure import NVMECOPY, cost, interleaved, report

EXAMPLE = Path(__file__).parents[1] / "examples" / "ranges.yaml"
LOAD = "import sys, yaml; yaml.load(open(sys.argv[1]), yaml.CSafeLoader)"


def write_ranges(path, number):
    with path.open("w") as file:
        file.write(f"destination: {{nsid: 1, slba: {1 << 40}}}\nranges:\n")
        file.writelines(
            f"  - {{slba: {n * 7919 % (1 << 32)}, count: {1 + n % 64}}}\n" for n in range(number)
        )
    return str(path)


def main(folder):
    profile = folder / "large.yaml"
    profile.write_text(f"namespaces:\n  - {{nsid: 1, size: {1 << 48}}}\n")
    plan = [*NVMECOPY, "copy", f"sim:{profile}", "--dry-run"]
    small, large = (write_ranges(folder / f"{n}.yaml", n) for n in (100_000, 1_000_000))
    imports = [sys.executable, "-c", "import click, yaml, rich.console, rich.table"]

    ours, base = interleaved([[*NVMECOPY, "copy", "--ranges", EXAMPLE], imports], 21)
    detail = f"{ours.seconds:.3f} s and {base.seconds:.3f} s"
    met = [report("README copy / imports", ours.seconds / base.seconds, 1.6, detail=detail)]

    load = [sys.executable, "-c", LOAD, small]
    ours, base = interleaved([[*plan, "--ranges", small], load], 3)
    big = cost([*plan, "--ranges", large])
    detail = f"{ours.seconds:.2f} s and {base.seconds:.2f} s"
    met.append(
        report("100,000 ranges / yaml.load", ours.seconds / base.seconds, 0.4, detail=detail)
    )
    detail = f"{big.seconds:.1f} s"
    met.append(report("1,000,000 / 100,000 ranges", big.seconds / ours.seconds, 12, detail=detail))
    met.append(report("1,000,000 ranges, MB", big.megabytes, 300))

    one = [[*plan, "--sdlba", str(1 << 40), "--range", f"0+{count}"] for count in (1 << 31, 1)]
    ours, base = interleaved(one, 3)
    detail = f"{ours.megabytes:.0f} MB and {base.megabytes:.0f} MB"
    met.append(
        report("memory, 1 TiB / one block", ours.megabytes / base.megabytes, 1.05, detail=detail)
    )
    return all(met)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not main(Path(scratch)))
