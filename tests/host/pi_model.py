"""A model of blocks with PI, for the tests that compare a device with a plain list."""

import random

import crcmod
from hypothesis import strategies as st

from nvmecopy.host.blocks.io import require
from nvmecopy.protocol.commands.io import Write
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks

# The model packs PI by itself, so that it shares no mistake with the product.
CRC = {
    16: crcmod.mkCrcFun(0x18BB7, 0, False),
    32: crcmod.mkCrcFun(0x11EDC6F41, 0, True, 2**32 - 1),
    64: crcmod.mkCrcFun(0x1AD93D23594C93659, 0, True, 2**64 - 1),
}
SPACE = {16: 32, 32: 80, 64: 48}
SOURCE_BLOCKS = 24


def protect(format, data, extra, app_tag, storage_tag, ref_tag):
    if not format.pi_type:
        return extra
    ref_bits = SPACE[format.guard] - format.sts
    guard = CRC[format.guard](data if format.pi_first else data + extra)
    tags = storage_tag << ref_bits | ref_tag % 2**ref_bits
    pi = guard.to_bytes(format.guard // 8) + app_tag.to_bytes(2)
    pi += tags.to_bytes(SPACE[format.guard] // 8)
    return pi + extra if format.pi_first else extra + pi


@st.composite
def protected_formats(draw):
    guard = draw(st.sampled_from([16, 32, 64]))
    sts = draw(st.sampled_from({16: [0, 8, 28, 32], 32: [16, 64], 64: [0, 18, 45]}[guard]))
    extra = draw(st.sampled_from([0, 0, 8]))
    return BlockFormat(
        512 if guard == 16 else 4096,
        (8 if guard == 16 else 16) + extra,
        draw(st.integers(1, 3)),
        guard,
        sts,
        pi_first=bool(extra) and draw(st.booleans()),
        extended=draw(st.booleans()),
    )


def fill(device, nsid, format):
    """Writes the sources. Each is its data, other metadata and three tags."""
    rng, blocks = random.Random(nsid), []
    for lba in range(SOURCE_BLOCKS):
        tags = rng.randrange(0xFFFF), rng.getrandbits(format.sts), lba + (format.pi_type != 1) * 3
        extra = rng.randbytes(format.metadata_size - format.pi_size)
        blocks.append((rng.randbytes(format.data_size), extra, *tags))
    content = Blocks(b"".join(b[0] for b in blocks), b"".join(protect(format, *b) for b in blocks))
    require(device, device.namespace(nsid), Write(nsid=nsid, nlb=SOURCE_BLOCKS - 1), content)
    return blocks
