"""A process that writes and copies in an image, and prints each step that has completed.

Usage: python -m tests.sim.writer IMAGE NSID FIRST_STEP LAST_STEP [FILE_SIZE_LIMIT]
"""

import os
import sys

from nvmecopy.errors import TransportError
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks
from nvmecopy.sim.subsystem import open_subsystem
from tests.sim.helpers import PRACT, Rig

FORMAT = BlockFormat(4096, 16, pi_type=1, guard=64)
SIZE = 400
LENGTH = 40


def place(step):
    """Even steps write, and odd steps copy what the step before wrote to the other half."""
    return step * 37 % (SIZE // 2 - LENGTH) + step % 2 * SIZE // 2


def content(step):
    return b"".join(b"%7d,%7d;" % (step & ~1, block) * 256 for block in range(LENGTH))


def expected(steps):
    data = bytearray(SIZE * 4096)
    for step in range(steps):
        data[place(step) * 4096 : (place(step) + LENGTH) * 4096] = content(step)
    return bytes(data)


def perform(rig, nsid, step):
    slba = place(step)
    if step % 2 == 0:
        return rig.write(nsid, slba, Blocks(content(step)), prinfo=PRACT, tags=slba)
    ranges = (place(step - 1), 15), (place(step - 1) + 15, LENGTH - 15)
    fields = {"sdlba": slba, "tags": slba, "prinfor": PRACT | 4, "prinfow": PRACT}
    return rig.copy(*ranges, nsid=nsid, format=1, **fields)[0]


def main(image, nsid, first, last, limit=None):
    if limit:
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (int(limit), int(limit)))
    with open_subsystem(image) as subsystem:
        rig = Rig(subsystem)
        for step in range(int(first), int(last)):
            assert perform(rig, int(nsid), step) == 0
            os.write(1, b"%d\n" % step)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except TransportError as error:
        sys.exit(str(error))
