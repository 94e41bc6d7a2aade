"""Whether a completion and the blocks left behind are what the proposals allow."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from nvmecopy.conform import patterns, rules
from nvmecopy.conform.probe import Expect, Probe, ProbeRange, Skip, Verdict
from nvmecopy.conform.scratch import TestSetup
from nvmecopy.conform.scratch_io import UNREADABLE, ScratchIo
from nvmecopy.protocol.commands.copy import CROSS_FORMATS
from nvmecopy.protocol.identify.facts import Atomicity
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.protocol.status import Code, Status

_PI_NAMES = {
    "guard": "guard",
    "app_tag": "application tag",
    "storage_tag": "storage tag",
    "ref_tag": "reference tag",
}


class Observation(NamedTuple):
    """A completion, and the watched blocks that changed."""

    status: Status
    dw0: int
    changed: Mapping[tuple[int, int], Blocks]  # by NSID and LBA


class _Discrepancy(NamedTuple):
    """A block that is not as it should be, and what is wrong with it."""

    lba: int
    text: str
    rule: rules.Rule | None = None  # None is the case's own


class Evaluator:
    """Compares what one probe did with what was expected of it."""

    def __init__(
        self, setup: TestSetup, probe: Probe, seen: Observation, scratch: Mapping[int, ScratchIo]
    ) -> None:
        self._setup = setup
        self._probe = probe
        self._seen = seen
        self._scratch = scratch
        self._nsid = probe.area.nsid
        self._format = probe.area.format
        self._overlaps = probe.overlaps

    def verdict(self, expect: Expect) -> Verdict:
        """Return the worst thing that was seen. Raises Skip if the status shows nothing."""
        status = self._seen.status
        told = str(status._replace(dnr=False)) if status.code else "success"
        base = Verdict(told, status=status.code, dnr=status.dnr)
        if stray := self._stray(base):
            return stray
        if status.code in inconclusive_statuses(self._probe, expect):
            raise Skip(f"The controller answered {told}, as it may.")
        if status.code not in (*expect.statuses, *expect.tolerated, *expect.unclear):
            return base._replace(broken="shall")
        judge_blocks = self._success if status.ok else self._failure
        if not self._probe.status_only and (wrong := judge_blocks(base, expect)):
            return wrong
        if status.code in expect.statuses:
            return base._replace(observed="a correct copy") if status.ok else base
        return base._replace(broken="should", readings=expect.unclear.get(status.code))

    def _stray(self, base: Verdict) -> Verdict | None:
        """Return the verdict on a change outside the destination, which no status excuses."""
        inside = range(self._probe.sdlba, self._probe.sdlba + self._probe.total)
        for (nsid, lba), block in sorted(self._seen.changed.items()):
            if nsid != self._nsid or lba not in inside:
                return base._replace(
                    observed=f"{base.observed}, and LBA {lba} of namespace {nsid} now holds "
                    f"{_describe(block)}",
                    broken="shall",
                    expected="no change outside the destination",
                    rule=rules.DATA,
                    wrong_block=(nsid, lba),
                )
        return None

    def _success(self, base: Verdict, expect: Expect) -> Verdict | None:
        """Judge a Copy that reported success by the first block that is not its source's."""
        wanted = str(expect)
        if Code.SUCCESS not in expect.statuses:
            wanted += ", or failing that a correct copy"
        for entry, lba in self._probe.placed():
            for fault in self._faults(entry, lba):
                found = self._blame(base, fault, wanted)
                if self._overlaps and rules.CROSS_NAMESPACE not in self._setup.proposals:
                    return found._replace(broken="should", readings=rules.OLD_OVERLAP)
                return found
        return None

    def _failure(self, base: Verdict, expect: Expect) -> Verdict | None:
        """Judge a failed Copy. Some of its data may have been copied, and Dword 0 says how much."""
        probe = self._probe
        placed = list(self._probe.placed())
        atomicity = Atomicity.of(self._setup.controller, probe.area.namespace.identify)
        atomic = atomicity.covers(probe.sdlba, probe.total)
        spoilt = None
        for index, (entry, first) in enumerate(placed):
            for offset, lba in enumerate(range(first, first + entry.blocks)):
                now = self._seen.changed.get((self._nsid, lba))
                source = self._source(entry, offset)
                if now is None:
                    continue
                fault = _Discrepancy(lba, f"LBA {lba} holds {_describe(now)}")
                copied = patterns.origin(now.data) == (entry.nsid, entry.slba + offset)
                if index in expect.barred and (copied or atomic):
                    wanted = f"{base.observed}, with nothing of range {index} copied"
                    return self._blame(base, fault, wanted)
                # An overlap may move any source here, and a source outside scratch is not known.
                if self._overlaps or (copied and not source):
                    continue
                if self._is_old_or_new(source, now, lba):
                    continue
                spoilt = spoilt or fault._replace(rule=rules.ATOMIC)
        if spoilt is None:
            return self._dword0(base, expect, placed)
        wanted = f"{base.observed}, with each block either copied or left alone"
        found = self._blame(base, spoilt, wanted)
        if atomic:
            return found
        # Spoilt blocks do not show how far the Copy got, so Dword 0 cannot be judged.
        return found._replace(broken="should", rule=rules.COMPLETION, readings=rules.AFTER_FAILURE)

    def _is_old_or_new(self, source: Blocks | None, now: Blocks, lba: int) -> bool:
        old = self._scratch[self._nsid].block(lba)
        return now.data in (old.data, (source or old).data)

    def _dword0(
        self, base: Verdict, expect: Expect, placed: list[tuple[ProbeRange, int]]
    ) -> Verdict | None:
        """Judge Dword 0 of a failed Copy, which must not claim a range that did not arrive."""
        dw0 = self._seen.dw0
        written = bool(self._seen.changed)
        if written and self._overlaps:
            return None
        missed = 0  # the first range that is not on the media
        while written and missed < len(placed) and not any(self._faults(*placed[missed])):
            missed += 1
        # A faulty range can reach the media before its fault is found.
        lowest = 0
        if missed < len(placed) or expect.faulty:
            lowest = min([missed, *expect.faulty])
        if dw0 <= missed and (dw0 >= lowest or not expect.exact_dword0):
            return None
        reason = "nothing was written"
        if written:
            reason = f"range {lowest} is the first that was not copied"
        return base._replace(
            observed=f"{base.observed} with Dword 0 = {dw0}",
            broken="shall",
            expected=f"Dword 0 = {lowest}, since {reason}",
            rule=rules.COMPLETION,
        )

    def _blame(self, base: Verdict, fault: _Discrepancy, wanted: str) -> Verdict:
        return base._replace(
            observed=f"{base.observed}, but {fault.text}",
            broken="shall",
            expected=wanted,
            rule=fault.rule,
            wrong_block=(self._nsid, fault.lba),
        )

    def _source(self, entry: ProbeRange, offset: int) -> Blocks | None:
        """Return a source block, unless it is not ours or cannot be one of the destination."""
        area_io = self._scratch.get(entry.nsid)
        if area_io is None or not area_io.area.holds(entry.slba + offset):
            return None
        if area_io.area.format.data_size != self._format.data_size:
            return None
        return area_io.block(entry.slba + offset)

    def _faults(self, entry: ProbeRange, first: int) -> Iterator[_Discrepancy]:
        """Yield the places where the destination of one range is not a copy of it."""
        for offset in range(entry.blocks):
            lba = first + offset
            source = self._source(entry, offset)
            now = self._seen.changed.get((self._nsid, lba))
            if self._overlaps and now and not self._from_any_source(now):
                yield _Discrepancy(lba, f"LBA {lba} holds {_describe(now)}, which is no source's")
            elif self._overlaps and (now or self._is_source(lba)):
                continue
            elif now is None:
                yield _Discrepancy(lba, f"LBA {lba} was not written", rules.DATA)
            elif source is None or now.data != source.data:
                wanted = f"LBA {entry.slba + offset} of namespace {entry.nsid}"
                held = f"{_describe(now)}, not {wanted}"
                if source and _resembles(now.data, source.data):
                    held = f"a damaged copy of {wanted}"
                yield _Discrepancy(lba, f"LBA {lba} holds {held}", rules.DATA)
            elif text := self._metadata_fault(entry, source, now, lba):
                rule = rules.HANDLING if self._format.pi_type else rules.DATA
                yield _Discrepancy(lba, text, rule)

    def _is_source(self, lba: int) -> bool:
        return any(0 <= lba - entry.slba < entry.blocks for entry in self._probe.ranges)

    def _from_any_source(self, now: Blocks) -> bool:
        """Return whether any source has this data. Ranges that overlap may run in any order."""
        ranges = self._probe.ranges
        sources = (self._source(entry, at) for entry in ranges for at in range(entry.blocks))
        return any(source and source.data == now.data for source in sources)

    def _metadata_fault(
        self, entry: ProbeRange, source: Blocks, now: Blocks, lba: int
    ) -> str | None:
        """Return what is wrong with the metadata of a block whose data was copied, if anything."""
        format = self._format
        if not format.metadata_size:
            return None
        deallocated = not patterns.origin(source.data)
        wanted, free = copied_metadata(self._probe, source, lba, deallocated=deallocated)
        if now.metadata == wanted:
            return None
        if format.pi_type and len(wanted) == len(now.metadata):
            want = pi.unpack(format, wanted)
            have = pi.unpack(format, now.metadata)
            for field, one, other in zip(pi.Pi._fields, want[0], have[0], strict=True):
                if one != other and field != free:
                    return f"the {_PI_NAMES[field]} of LBA {lba} is {other:#x}, not {one:#x}"
            if pi.pack(format, want, now.metadata) == wanted:
                return None
        return f"the metadata of LBA {lba} is not that of its source in namespace {entry.nsid}"


def inconclusive_statuses(probe: Probe, expect: Expect) -> list[int]:
    """Return the statuses with which this Copy may always end, and then has shown nothing."""
    statuses = [Code.INSUFFICIENT_RESOURCES, *expect.inconclusive]
    if probe.format in CROSS_FORMATS:
        statuses.append(Code.NAMESPACE_NOT_REACHABLE)
    return statuses


def copied_metadata(
    probe: Probe, source: Blocks, lba: int, *, deallocated: bool
) -> tuple[bytes, str | None]:
    """Return the metadata that a Copy must leave at `lba`, and a PI field that may differ."""
    format = probe.area.format
    if not format.metadata_size:
        return b"", None
    if format.pi_type and probe.prinfow & pi.PRACT:
        kept = b""  # the bytes beside the PI, which a source without PI does not have
        if len(source.metadata) == format.metadata_size:
            kept = source.metadata
        tags = format.advance_tags(probe.tags, lba - probe.sdlba)
        generated = pi.generate(format, Blocks(source.data, kept), tags, probe.lbat)
        # On Type 3 the controller may ignore ILBRT (TP4068c, 8.3.1.5).
        return generated, "ref_tag" if format.pi_type == 3 else None
    # The guard of a deallocated block is all ones, or its CRC (TP4068c, 6.7.1.1).
    return source.metadata, "guard" if deallocated else None


def _resembles(one: bytes, other: bytes) -> bool:
    """Return whether they start or end alike, beyond the words that every label has."""
    return one[:64] == other[:64] or one[-16:] == other[-16:]


def _describe(block: Blocks) -> str:
    if block == UNREADABLE:
        return "nothing that can be read"
    origin = patterns.origin(block.data)
    if origin:
        return f"LBA {origin[1]} of namespace {origin[0]}"
    return "other data" if any(block.data) else "zeros"
