"""The lies that only load reveals. Each spoils one block of an occasional Copy that has succeeded.

They go by a count of the Copies that the process has carried out, so a short job meets none.
"""

from __future__ import annotations

from collections.abc import Sequence

from nvmecopy.protocol.commands.copy import Copy, SourceRange, source_nsid
from nvmecopy.protocol.identify.facts import Atomicity, Namespace
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.sim.faults.lies import Lie
from nvmecopy.sim.state.shared import SharedState
from nvmecopy.sim.storage.media import UNCORRECTABLE, StoredExtent, contents

_EVERY = 500  # Copies, after which a lie takes its next chance


def spoil_now_and_then(shared: SharedState, copy: Copy, ranges: Sequence[SourceRange]) -> None:
    for lie, strike in _STRIKES.items():
        if lie in shared.settings.lies:
            shared.copies_since[lie] += 1
            if shared.copies_since[lie] >= _EVERY and strike(shared, copy, ranges):
                shared.copies_since[lie] = 0


def _wrong_block(shared: SharedState, copy: Copy, ranges: Sequence[SourceRange]) -> bool:
    """Give a block in the middle the data of the one before it."""
    namespace = shared.active[copy.nsid].facts
    total = sum(source.count for source in ranges)
    if total < 3:
        return False
    middle = copy.sdlba + total // 2
    _put_data(shared, namespace, middle, _now(shared, namespace, middle - 1).data)
    return True


def _stale_source(shared: SharedState, copy: Copy, ranges: Sequence[SourceRange]) -> bool:
    """Copy the first block as it was before a recent write."""
    source = shared.active[source_nsid(copy, ranges[0])].facts
    old = _before(shared, source, ranges[0].slba)
    if old:
        _put_data(shared, shared.active[copy.nsid].facts, copy.sdlba, old.data)
    return bool(old)


def _stray_write(shared: SharedState, copy: Copy, ranges: Sequence[SourceRange]) -> bool:
    """Write the last block once more, after the destination."""
    namespace = shared.active[copy.nsid].facts
    end = copy.sdlba + sum(source.count for source in ranges)
    if namespace.zone_size or end >= namespace.size:
        return False
    shared.media.write(namespace, end, _now(shared, namespace, end - 1))
    return True


def _torn_write(shared: SharedState, copy: Copy, ranges: Sequence[SourceRange]) -> bool:
    """Leave the second half of an atomic unit as it was: of the whole Copy, or of one block."""
    namespace = shared.active[copy.nsid].facts
    total = sum(source.count for source in ranges)
    atomic = Atomicity.of(shared.controller, namespace.identify).covers(copy.sdlba, total)
    count = total if atomic else 1
    size = namespace.format.data_size
    for index in range(count // 2, count):
        lba = copy.sdlba + index
        if old := _before(shared, namespace, lba):
            new = max(count * size // 2 - index * size, 0)  # bytes of this block
            data = _now(shared, namespace, lba).data[:new] + old.data[new:]
            _put_data(shared, namespace, lba, data)
    return True


_STRIKES = {
    Lie.RARE_WRONG_BLOCK: _wrong_block,
    Lie.RARE_STALE_SOURCE: _stale_source,
    Lie.RARE_STRAY_WRITE: _stray_write,
    Lie.RARE_TORN_WRITE: _torn_write,
}


def _now(shared: SharedState, namespace: Namespace, lba: int) -> Blocks:
    return _block(namespace, shared.media.extents(namespace, lba, 1), lba)


def _before(shared: SharedState, namespace: Namespace, lba: int) -> Blocks | None:
    """Return what a block held before its last write, if that was a recent one."""
    for old in reversed(shared.overwritten):
        if old.namespace.nsid == namespace.nsid and old.slba <= lba < old.slba + old.length:
            return _block(namespace, old.extents, lba)
    return None


def _block(namespace: Namespace, extents: Sequence[StoredExtent], lba: int) -> Blocks:
    holder = next((each for each in extents if each.slba <= lba < each.end), None)
    if holder is None or holder.kind >= UNCORRECTABLE:
        return contents(namespace, 1, None)
    return contents(namespace, 1, holder.clip(namespace.format, lba, lba + 1))


def _put_data(shared: SharedState, namespace: Namespace, lba: int, data: bytes) -> None:
    shared.media.write(namespace, lba, _now(shared, namespace, lba)._replace(data=data))
