"""Serves the host's requests inside the guest: one line of JSON in, one out."""

import json
import os
import signal
import subprocess
import time
from base64 import b64decode, b64encode
from pathlib import Path


def run(script, stdin, timeout):
    # Files rather than pipes, so that a server left in the background does not hold up the reply.
    streams = [open(os.memfd_create("stream"), "w+b") for _ in range(3)]  # noqa: SIM115
    streams[0].write(b64decode(stdin))
    streams[0].seek(0)
    process = subprocess.Popen(
        ["bash", "-eo", "pipefail", "-c", script],
        stdin=streams[0],
        stdout=streams[1],
        stderr=streams[2],
        start_new_session=True,
    )
    signal.signal(signal.SIGALRM, lambda *_: os.killpg(process.pid, signal.SIGKILL))
    signal.setitimer(signal.ITIMER_REAL, timeout)
    code = process.wait()
    timed_out = signal.setitimer(signal.ITIMER_REAL, 0)[0] == 0
    reply = {"code": code, "timed_out": timed_out}
    for name, stream in zip(("stdin", "stdout", "stderr"), streams, strict=True):
        with stream:
            if name != "stdin":
                stream.seek(0)
                reply[name] = b64encode(stream.read()).decode()
    return reply


def link_namespaces(count):
    """The number in a node's name is not its NSID, so give each a name that is."""
    while len(list(Path("/dev").glob("ng0n*"))) < count:
        time.sleep(0.05)
    for generic in Path("/dev").glob("ng0n*"):
        block = generic.name.replace("ng", "nvme")
        nsid = int(Path(f"/sys/block/{block}/nsid").read_text())
        Path(f"/run/ns{nsid}").symlink_to(generic)
        Path(f"/run/blk{nsid}").symlink_to(f"/dev/{block}")


def main():
    link_namespaces(int(os.environ["namespaces"]))  # noqa: SIM112 (from the kernel's command line)
    port = os.open(next(Path("/dev").glob("vport*p1")), os.O_RDWR)
    with open(port, "rb") as requests, open(port, "wb", closefd=False) as replies:
        replies.write(b"{}\n")
        replies.flush()
        for line in requests:
            replies.write(json.dumps(run(**json.loads(line))).encode() + b"\n")
            replies.flush()


if __name__ == "__main__":
    main()
