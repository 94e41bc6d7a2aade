"""Reading and writing blocks as every command does: with the checks, atomicity and faults."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate

from nvmecopy.protocol.copy_rules import overlaps, write_violations
from nvmecopy.protocol.features import DULBE
from nvmecopy.protocol.identify.controller import Oncs
from nvmecopy.protocol.identify.facts import Atomicity, Namespace
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks
from nvmecopy.protocol.protection.pi import Expectation, mismatches
from nvmecopy.protocol.status import Code
from nvmecopy.sim.commands.context import CommandContext
from nvmecopy.sim.faults.lies import Lie
from nvmecopy.sim.faults.triggers import armed
from nvmecopy.sim.refusal import Refusal, enforce
from nvmecopy.sim.state.namespace import AllocatedNamespace
from nvmecopy.sim.state.zones import ZoneTable
from nvmecopy.sim.storage.media import (
    ROW_BYTES,
    UNCORRECTABLE,
    StoredExtent,
    contents,
    flip,
    join,
    runs,
)


def read(
    context: CommandContext, namespace: Namespace, slba: int, count: int, expect: Expectation
) -> Blocks:
    """Return these blocks, once their PI has been checked. The caller has checked the bounds."""
    return join(read_pieces(context, namespace, slba, count, expect))


def read_pieces(
    context: CommandContext, namespace: Namespace, slba: int, count: int, expect: Expectation
) -> list[Blocks]:
    """Read blocks as `read` does, but leave large runs apart: joining them costs a copy."""
    shared = context.shared
    nsid = namespace.nsid
    zone = namespace.zone_size
    context.check_reservation(nsid, write=False)
    if zone and not namespace.reads_across_zones and slba % zone + count > zone:
        raise Refusal(Code.ZONE_BOUNDARY, lba=slba, nsid=nsid)
    parts = []
    for start, length, extent in runs(shared.media.extents(namespace, slba, count), slba, count):
        if extent is None:
            if shared.get(f"features/{nsid}", {}).get("error_recovery", 0) & DULBE:
                raise Refusal(Code.UNWRITTEN_BLOCK, lba=start, nsid=nsid)
        elif extent.kind >= UNCORRECTABLE:
            if Lie.HIDDEN_PI in shared.settings.lies:  # the host cannot be told of a PI error
                raise Refusal(Code.INTERNAL_ERROR, lba=start, nsid=nsid)
            marked = extent.kind == UNCORRECTABLE
            raise Refusal(Code.UNRECOVERED_READ, lba=start, nsid=nsid, marked=marked)
        parts.append(contents(namespace, length, extent))
    format = namespace.format
    if len(parts) > 1 and count * format.data_size < len(parts) * ROW_BYTES // 4:
        parts = [join(parts)]
    if format.pi_type:
        for offset, blocks in located(format, parts):
            tags = format.advance_tags(expect.tags, offset)
            check_pi(namespace, slba + offset, blocks, expect._replace(tags=tags))
    return parts


def located(
    format: BlockFormat, pieces: Sequence[Blocks], start: int = 0
) -> Iterator[tuple[int, Blocks]]:
    """Yield each piece with the number of its first block."""
    for blocks in pieces:
        yield start, blocks
        start += len(blocks.data) // format.data_size


def check_pi(namespace: Namespace, slba: int, blocks: Blocks, expect: Expectation) -> None:
    """Refuse the command at the first block whose PI is not as expected."""
    if namespace.format.pi_type:
        for mismatch in mismatches(namespace.format, blocks, expect):
            raise Refusal(mismatch.status, lba=slba + mismatch.block, nsid=namespace.nsid)


def check_writable(context: CommandContext, ns: AllocatedNamespace, slba: int, count: int) -> None:
    """Refuse a write that a reservation, the bounds or any write protection forbids."""
    context.check_reservation(ns.nsid, write=True)
    enforce(write_violations(ns.facts, slba, count))
    for start, length in ns.read_only:
        if overlaps(start, length, slba, count):
            raise Refusal(Code.READ_ONLY_RANGE, lba=max(start, slba))


class Writer:
    """The write of one command, which arrives in parts: one, or one for each source range.

    Blocks reach the media only up to a point where the write may tear. So whenever the command
    stops, by an error or by a power loss, it has kept the promises of atomicity. Offsets count
    blocks from the start of the write.
    """

    def __init__(
        self,
        context: CommandContext,
        ns: AllocatedNamespace,
        slba: int,
        parts: Sequence[int],
        *,
        fua: bool = False,
    ) -> None:
        context.fua = fua
        self._context = context
        self._namespace = ns.facts
        self._slba = slba
        self._ends = list(accumulate(parts))
        self._total = self._ends[-1]
        self._waiting: list[Blocks] = []
        self._received = 0
        self.written = 0  # without a gap
        check_writable(context, ns, slba, self._total)
        self._zones = None
        if self._namespace.zone_size:
            self._zones = ZoneTable(context.shared, ns)
            self._zones.check_write(slba, self._total)
        self._limit = self._total  # where a power loss cuts the write short
        for fault in context.faults:
            if fault.kind == "power-loss":
                self._limit = min(self._limit, fault.block)

    @cached_property
    def _atomicity(self) -> Atomicity:
        shared = self._context.shared
        if Lie.IGNORES_ATOMICITY in shared.settings.lies:
            return Atomicity(baseline=1, unit=1)
        return Atomicity.of(shared.controller, self._namespace.identify)

    @property
    def parts_written(self) -> int:
        return sum(end <= self.written for end in self._ends)

    def add(self, blocks: Blocks) -> None:
        """Take the next part, or a piece of it, and store what atomicity allows."""
        format = self._namespace.format
        self._waiting.append(blocks)
        self._received += len(blocks.data) // format.data_size
        ready = self._tear_point(min(self._received, self._limit)) - self.written
        if not ready:
            return
        blocks = join(self._waiting)
        self._waiting = []
        if self.written + ready < self._received:
            self._waiting = [blocks.cut(format, ready, self._received - self.written - ready)]
            blocks = blocks.cut(format, 0, ready)
        self._store(self.written, ready, blocks)
        self.written += ready

    def add_after_gap(self, offset: int, pieces: Sequence[Blocks]) -> None:
        """Store a part that overtakes an earlier one, if zones and atomicity allow that."""
        blocks = join(pieces)
        end = offset + len(blocks.data) // self._namespace.format.data_size
        whole = self._tear_point(offset) == offset and self._tear_point(end) == end
        if whole and not self._zones and end <= self._limit:
            self._store(offset, end - offset, blocks)

    def fill(self, extent: StoredExtent | None) -> None:
        """Do the whole write as one extent, or with None as deallocated blocks."""
        count = self._tear_point(self._limit)
        if not count:
            return
        media = self._context.shared.media
        namespace = self._namespace
        slba = self._slba
        self._prepare(slba, count)
        if extent is None:
            media.erase(namespace, slba, count)
        else:
            media.place(namespace, extent.clip(namespace.format, slba, slba + count))
            self._context.shared.counted["media_bytes_written"] += (
                count * namespace.format.data_size
            )

    def _store(self, offset: int, count: int, blocks: Blocks) -> None:
        size = self._namespace.format.data_size
        for fault in self._context.faults:
            block = min(fault.block, self._total - 1) - offset
            if fault.kind == "corrupt" and 0 <= block < count:
                blocks = blocks._replace(data=flip(blocks.data, block, size, fault.bit))
        self._prepare(self._slba + offset, count)
        self._context.shared.media.write(self._namespace, self._slba + offset, blocks)
        self._context.shared.counted["media_bytes_written"] += count * size

    def _prepare(self, slba: int, count: int) -> None:
        context = self._context
        shared = self._context.shared
        # What a write replaces is remembered only while a fault is waiting to take the cache.
        at_risk = any(fault.lose_cache for fault in (*context.faults, *armed(shared)))
        lies = shared.settings.lies
        if not (
            at_risk and shared.controller.vwc & 1 and context.feature("volatile_write_cache", 1)
        ):
            shared.flush_cache()
        elif context.fua:
            shared.flush_blocks(self._namespace, slba, count)
        else:
            shared.cache(self._namespace, slba, count)
            if Lie.IGNORES_ATOMICITY in lies:  # the first block leaves the cache before the others
                shared.flush_blocks(self._namespace, slba, 1)
        if Lie.RARE_STALE_SOURCE in lies or Lie.RARE_TORN_WRITE in lies:
            shared.note_overwrite(self._namespace, slba, count)
        if self._zones:
            self._zones.advance(slba, count)

    def _tear_point(self, offset: int) -> int:
        """Return the last point up to `offset` where the write may stop (TP4130a, 3.2.2.STBD2)."""
        start = 0
        end = self._total
        if offset >= end:
            return end
        controller = self._context.shared.controller
        slba = self._slba
        if not controller.oncs & Oncs.NVMCSA:  # each range is a write of its own
            start = max([0, *(at for at in self._ends if at <= offset)])
            end = min(at for at in self._ends if at > offset)
        return self._atomicity.tear_point(slba + start, slba + end, slba + offset) - slba
