"""Blocks in and out of the guest with nvme-cli alone, as the outside check on nvmecopy."""

import random
import struct
from typing import NamedTuple

# NSID: data and metadata bytes, for the default namespaces of guest.py.
SIZES = {1: (512, 0), 2: (512, 0), 3: (512, 8), 4: (4096, 16), 5: (4096, 16)}
SIZES |= {6: (4096, 0), 7: (4096, 0)}


class Block(NamedTuple):
    data: bytes
    guard: int | None = None
    app_tag: int | None = None
    ref_tag: int | None = None


def seed(guest, nsid, slba, count, *, ref_tag=None, app_tag=0):
    """Write random blocks, with PI of the controller's making, and return them."""
    size, metadata_size = SIZES[nsid]
    guest.put("in", random.Random(f"{nsid} {slba}").randbytes(size * count))
    tags = f"-p 8 -r {slba if ref_tag is None else ref_tag} -a {app_tag}" if metadata_size else ""
    guest.ok(f"nvme write /run/ns{nsid} -s {slba} -c {count - 1} -z {size * count} {tags} -d in")
    return fetch(guest, nsid, slba, count, ref_tag=ref_tag)


def fetch(guest, nsid, slba, count, *, ref_tag=None):
    """Read blocks, with the controller checking every guard and reference tag."""
    size, metadata_size = SIZES[nsid]
    line = f"nvme read /run/ns{nsid} -s {slba} -c {count - 1} -z {size * count} -d out"
    if metadata_size:
        line += f" -y {metadata_size * count} -M pi -p 5 -r {slba if ref_tag is None else ref_tag}"
    raw = guest.ok(f"rm -f out; : >pi; {line} >&2; cat out pi").raw
    data = [raw[at : at + size] for at in range(0, size * count, size)]
    if not metadata_size:
        return [Block(block) for block in data]
    tuples = struct.iter_unpack(">HH4s" if metadata_size == 8 else ">QH6s", raw[size * count :])
    return [
        Block(block, guard, app_tag, int.from_bytes(ref))
        for block, (guard, app_tag, ref) in zip(data, tuples, strict=True)
    ]


def renumbered(blocks, first, **changes):
    return [block._replace(ref_tag=first + n, **changes) for n, block in enumerate(blocks)]


def payload(blocks):
    return [block.data for block in blocks]
