"""A short cut for a batch of small Copies that each go on where the one before ended.

That is how a host splits a long range. Once the first has succeeded, those after it differ only in
their LBAs, so they are read and written as one run. Where anything else could matter, they are left
to the handler in copy.py.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable

from nvmecopy.protocol.commands.copy import Copy, SourceRange, source_nsid
from nvmecopy.protocol.copy_rules import overlaps
from nvmecopy.protocol.protection.pi import Expectation
from nvmecopy.sim.commands import block_access
from nvmecopy.sim.commands.context import CommandContext
from nvmecopy.sim.refusal import Refusal

_SQE = struct.Struct("<2s2x36sQ16s")  # SDLBA, and all around it but the command identifier
_RANGE = struct.Struct("<8sQ16s")  # SLBA, and all around it


def copy_continuations(
    done: CommandContext, following: Iterable[tuple[bytes, bytes, bytes]], max_bytes: int
) -> int:
    """Carry out the commands that continue a Copy which has just succeeded, and say how many."""
    shared = done.shared
    command = Copy.from_bits(done.sqe)
    if len(done.data) != _RANGE.size or shared.settings.lies:
        return 0
    first = SourceRange.decode(done.data)
    source = shared.active[source_nsid(command, first)].facts
    ns = shared.active[command.nsid]
    if source.format.pi_type or ns.facts.format.pi_type:
        return 0
    copies = _count(command, first, following, max_bytes // source.format.data_size)
    slba = first.slba + first.count
    sdlba = command.sdlba + first.count
    blocks = copies * first.count
    if not copies or slba + blocks > source.size or overlaps(slba, blocks, sdlba, blocks):
        return 0
    try:  # neither changes anything
        data = block_access.read(done, source, slba, blocks, Expectation())
        writer = block_access.Writer(done, ns, sdlba, [blocks])
    except Refusal:
        return 0
    writer.add(data)
    shared.counted.update(read_commands=copies, write_commands=copies)
    return copies


def _count(
    command: Copy, first: SourceRange, following: Iterable[tuple[bytes, bytes, bytes]], limit: int
) -> int:
    """Return how many commands in a row continue this one, within `limit` blocks."""
    opcode, pointers, sdlba, options = _SQE.unpack(bytes(command))
    snsid, slba, rest = _RANGE.unpack(bytes(first))
    step = first.count
    offset = 0
    for sqe, data, _ in following:
        if (
            offset + step > limit
            or len(sqe) != _SQE.size
            or len(data) != _RANGE.size
            or _SQE.unpack(sqe) != (opcode, pointers, sdlba + offset + step, options)
            or _RANGE.unpack(data) != (snsid, slba + offset + step, rest)
        ):
            break
        offset += step
    return offset // step
