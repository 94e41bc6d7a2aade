"""Decoding 100 MB of NVMe/TCP against `tshark -r` listing it: python -m tests.benchmarks.decode

Three workloads, because the cost is by the command for us and by the packet for tshark.
"""

import random
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from nvmecopy.spec.copy import Copy, SourceRange
from nvmecopy.spec.io import Read, Write
from nvmecopy.spec.pdu import LAST_PDU
from tests.benchmarks.measure import NVMECOPY, interleaved, report
from tests.capture.wire import Conversation, pcap

SIZE = 100_000_000
FILE_HEADER = 24
DEPTH = 16
# The bytes in each Read and Write, the digests, and how many of every 16 commands are Copy.
WORKLOADS = {
    "64 KiB transfers with digests": (65536, 3, 1),
    "4 KiB transfers": (4096, 0, 1),
    "512-byte transfers, a quarter Copy": (512, 0, 4),
}


def send_batch(talk, chance, data, copies):
    blocks = len(data) // 512
    for cid in range(DEPTH):
        lba = chance.randrange(1 << 20)
        if cid < copies:
            ranges = b"".join(bytes(SourceRange(slba=lba + 16 * n, nlb=7)) for n in range(4))
            talk.command(bytes(Copy(nsid=1, sdlba=1 << 21, nr=3)), cid, ranges)
        elif cid % 2:
            talk.command(bytes(Write(nsid=1, slba=lba, nlb=blocks - 1)), cid, data)
        else:
            talk.command(bytes(Read(nsid=1, slba=lba, nlb=blocks - 1)), cid, length=len(data))
    for cid in range(DEPTH):
        if cid >= copies and not cid % 2:
            talk.target(talk.pdus.c2h_data(cid, 0, data, LAST_PDU))
        talk.complete(cid)


def write_capture(path, size, digests, copies):
    """Returns the number of commands."""
    chance, talk, commands = random.Random(0), Conversation(digests=digests).open(), 1
    data = chance.randbytes(size)
    with open(path, "wb") as file:
        file.write(pcap([]))
        while file.tell() < SIZE:
            send_batch(talk, chance, data, copies)
            file.write(pcap(talk.packets)[FILE_HEADER:])
            talk.packets.clear()
            commands += DEPTH
    return commands


def main(rounds=3):
    if not shutil.which("tshark"):
        sys.exit("This benchmark needs tshark.")
    met = []
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "capture.pcap"))
        for name, workload in WORKLOADS.items():
            commands = write_capture(path, *workload)
            decode = [*NVMECOPY, "decode", path]
            totals = subprocess.run(decode, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
            if not totals.stderr.startswith(b"%d records: 0 failed, 0 with" % commands):
                sys.exit(f"Expected {commands} sound records: {totals.stderr.decode()}")
            ours, theirs = interleaved([decode, ["tshark", "-n", "-r", path]], rounds)
            detail = f"{commands} commands, {ours.seconds:.1f} s against {theirs.seconds:.1f} s"
            ratio = ours.seconds / theirs.seconds
            met.append(report(f"{name}, time against tshark", ratio, 1, detail=detail))
            detail = f"tshark takes {theirs.megabytes:.0f}"
            met.append(report(f"{name}, MB of memory", ours.megabytes, 150, detail=detail))
    return not all(met)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
