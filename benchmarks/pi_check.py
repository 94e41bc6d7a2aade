"""`pi check` on 4 KiB blocks, beside a bare loop over the same CRC library. Whole processes.

Run from the repository's root:  python -m benchmarks.pi_check [ROUNDS]
"""

import importlib.util
import os
import subprocess
import sys
import tempfile

from benchmarks.measure import interleaved, report

TARGET = 0.7
MIB = {"anycrc": 2048, "crcmod": 256}  # about a second of work for each

BARE = """
import sys
from nvmecopy.protocol.protection import guard
function = getattr(guard, sys.argv[1] + "_function")(int(sys.argv[2]))
with open(sys.argv[3], "rb") as file:
    while chunk := memoryview(file.read(1 << 20)):
        for at in range(0, len(chunk), 4096):
            function(chunk[at : at + 4096])
"""
OURS = """
import sys
if sys.argv.pop(1) == "crcmod":
    sys.modules["anycrc"] = None
from nvmecopy.cli.main import main
main()
"""


def measure(library, folder, rounds):
    data, metadata = (os.path.join(folder, name) for name in ("data", "metadata"))
    with open(data, "wb") as file:
        for _ in range(MIB[library]):
            file.write(os.urandom(1 << 20))
    for guard in ("16", "32", "64"):
        ours = [sys.executable, "-c", OURS, library, "pi"]
        flags = [data, "-M", metadata, "-b", "4096", "--guard", guard, "--sts", "16", "-s", "0"]
        subprocess.run([*ours, "generate", *flags, "--force"], check=True, capture_output=True)
        commands = [[*ours, "check", *flags], [sys.executable, "-c", BARE, library, guard, data]]
        check, bare = interleaved(commands, rounds)
        yield report(
            f"pi check, {guard}b guard, {library}, speed over a bare loop's",
            bare.seconds / check.seconds,
            TARGET,
            at_most=False,
            detail=f"{MIB[library] / check.seconds:.0f} MiB/s in {check.megabytes:.0f} MB",
        )


def main(rounds=3):
    with tempfile.TemporaryDirectory() as folder:
        libraries = filter(importlib.util.find_spec, MIB)
        results = [met for name in libraries for met in measure(name, folder, int(rounds))]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
