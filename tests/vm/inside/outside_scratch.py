"""`fill` writes noise to every namespace. `digest SLBA COUNT` hashes all but those blocks."""

import hashlib
import os
import sys

from nvmecopy.host.blocks import io
from nvmecopy.host.device import Device
from nvmecopy.protocol.commands.io import Write
from nvmecopy.protocol.protection.block_format import Blocks


def fill(device, namespace):
    format, most = namespace.format, io.blocks_per_command(device, namespace)
    for write in io.split(namespace, Write(), namespace.size, most):
        sizes = (format.data_size, format.metadata_size)
        noise = Blocks(*(os.urandom(write.count * size) for size in sizes))
        io.require(device, namespace, write, noise)


def digest(device, namespace, slba, count):
    total = hashlib.sha256()
    for start, end in ((0, slba), (slba + count, namespace.size)):
        for part in io.read_blocks(device, namespace, start, end - start):
            total.update(part)
    print(namespace.nsid, total.hexdigest())


if __name__ == "__main__":
    action = {"fill": fill, "digest": digest}[sys.argv[1]]
    with Device.open("/dev/nvme0") as device:
        for nsid in device.nsids:
            action(device, device.namespace(nsid), *map(int, sys.argv[2:]))
