"""Decoding 100 MB of NVMe/TCP against `tshark -r` listing it: python -m benchmarks.decode

Our cost is by the command and tshark's by the packet, so there are several workloads.
"""

import random
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.measure import NVMECOPY, interleaved, report
from nvmecopy.capture.reader import decode
from nvmecopy.protocol.commands.copy import Copy, SourceRange
from nvmecopy.protocol.commands.io import Read, Write
from nvmecopy.protocol.fabrics.pdu import LAST_PDU
from tests.capture.wire import Conversation, pcap
from tests.helpers import capture

SIZE = 100_000_000
FILE_HEADER = 24
DEPTH = 16
RECORDED_PORTS = (36450, 36460)
TARGET = (4420).to_bytes(2)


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


def write_load(path, size, digests, copies):
    """Reads and writes of `size` bytes, with `copies` Copy commands in every 16."""
    chance = random.Random(0)
    talk = Conversation(digests=digests).open()
    commands = 1
    data = chance.randbytes(size)
    with open(path, "wb") as file:
        file.write(pcap([]))
        while file.tell() < SIZE:
            send_batch(talk, chance, data, copies)
            file.write(pcap(talk.packets)[FILE_HEADER:])
            talk.packets.clear()
            commands += DEPTH
    return commands


def write_sessions(path):
    """A real Linux host connecting, identifying, copying and leaving, again and again."""
    recorded = capture("nvme-tcp.pcap")
    times = SIZE // len(recorded) + 1
    with open(path, "wb") as file:
        file.write(recorded[:FILE_HEADER])
        for turn in range(times):
            # New ports, or tshark would take it all for retransmissions and dissect nothing.
            session = recorded[FILE_HEADER:]
            for index, port in enumerate(RECORDED_PORTS):
                old = port.to_bytes(2)
                new = (10_000 + 2 * turn + index).to_bytes(2)
                session = session.replace(old + TARGET, new + TARGET)
                session = session.replace(TARGET + old, TARGET + new)
            file.write(session)
    return times * sum(1 for _ in decode(recorded))


# Each writes its capture and returns the number of commands in it.
WORKLOADS = {
    "64 KiB transfers with digests": partial(write_load, size=65536, digests=3, copies=1),
    "4 KiB transfers": partial(write_load, size=4096, digests=0, copies=1),
    "recorded Linux sessions, nearly all admin commands": write_sessions,
    "512-byte transfers, a quarter Copy": partial(write_load, size=512, digests=0, copies=4),
}


def main(rounds=7):
    if not shutil.which("tshark"):
        sys.exit("This benchmark needs tshark.")
    met = []
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "capture.pcap"))
        for name, write in WORKLOADS.items():
            commands = write(path)
            command = [*NVMECOPY, "decode", path]
            totals = subprocess.run(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
            if not totals.stderr.splitlines()[-1].startswith(b"%d records" % commands):
                sys.exit(f"Expected {commands} records: {totals.stderr.decode()}")
            lines = [command, [*command, "--opcode", "copy"], ["tshark", "-n", "-r", path]]
            ours, copies, theirs = interleaved(lines, rounds)
            detail = f"{commands} commands, {ours.seconds:.1f} s against {theirs.seconds:.1f} s"
            work = f"{name}, time against tshark"
            ratio = ours.seconds / theirs.seconds
            met.append(report(work, ratio, 1, detail=detail))
            met.append(report("  with --opcode copy", copies.seconds / theirs.seconds, 1))
            detail = f"tshark takes {theirs.megabytes:.0f}"
            met.append(report(f"{name}, MB of memory", ours.megabytes, 150, detail=detail))
    return not all(met)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
