"""The script of a probe: what the harness does and the evaluator checks, as lines for bash."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from nvmecopy.conform import patterns, rules
from nvmecopy.conform.evaluator import copied_metadata
from nvmecopy.conform.probe import BashScript, Change, Condition, Expect, Probe, Verdict
from nvmecopy.conform.scratch import Area, TestSetup
from nvmecopy.conform.scratch_io import ScratchIo
from nvmecopy.conform.scripts.builder import ScriptBuilder, block, choice, status_words, unchanged
from nvmecopy.protocol.commands.admin import Feature, SetFeatures
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, FORMATS, TagOrder
from nvmecopy.protocol.commands.io import DatasetManagement, DatasetRange
from nvmecopy.protocol.commands.zones import (
    Zone,
    ZoneAction,
    ZoneManagementReceive,
    ZoneManagementSend,
    ZoneReportHeader,
    ZoneState,
)
from nvmecopy.protocol.entries import ALL_NAMESPACES, Sqe
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.protocol.identify.facts import Atomicity
from nvmecopy.protocol.identify.namespace import DULBE_SUPPORTED
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.protection import pi
from nvmecopy.protocol.protection.block_format import BlockFormat, Blocks
from nvmecopy.protocol.status import Code
from nvmecopy.transport.base import Request

# A script sends a command for each block that it writes or reads. So of a longer Copy it looks at
# this many blocks, the last one, and the one that was seen to be wrong.
_FIRST_BLOCKS = 16


class _Move(NamedTuple):
    """One block of a Copy, whose source is a scratch block."""

    range: int
    source: Area
    source_lba: int
    lba: int

    @property
    def origin(self) -> str:
        """The source's data, as `content` in helpers.sh names it."""
        return f"{self.source.nsid}:{self.source_lba}"


class ProbeScript(ScriptBuilder):
    """A script around one probe. It starts with the steps that set the scene."""

    def __init__(
        self,
        setup: TestSetup,
        scratch: Mapping[int, ScratchIo],
        probe: Probe,
        cdfe: int | None,
        wrong_block: tuple[int, int] | None = None,
    ) -> None:
        super().__init__(setup)
        self._scratch = scratch
        self._probe = probe
        self._area = probe.area
        self._destination = range(probe.sdlba, probe.sdlba + probe.total)
        self._wrong_block = wrong_block
        self._moves: list[_Move] = []
        self._sourceless: list[int] = []  # blocks of the destination that no copy may change
        if not probe.status_only:
            self._choose_blocks()
        self._holes = self._deallocated_sources()
        self._require_a_like_drive()
        self._fill_blocks()
        self._set_features(cdfe)

    def finish(self) -> BashScript:
        if self._probe.bad_nsid is not None:
            return BashScript(
                obstacle="Linux passes on no I/O command whose NSID is not its node's."
            )
        if any(len(set(content.data)) > 1 for content in self._holes.values()):
            return BashScript(obstacle="The drive's deallocated blocks have no content that lasts.")
        return super().finish()

    # Which blocks the script looks at.

    def _choose_blocks(self) -> None:
        for index, (entry, first) in enumerate(self._probe.placed()):
            source = self.setup.areas.get(entry.nsid)
            namespace = self.setup.namespaces.get(entry.nsid)
            for offset in range(entry.blocks):
                lba = first + offset
                source_lba = entry.slba + offset
                if not self._is_sampled(lba, source):
                    continue
                if source and source.slba <= source_lba < source.source_end:
                    self._moves.append(_Move(index, source, source_lba, lba))
                elif namespace is None or source_lba >= namespace.size:
                    self._sourceless.append(lba)

    def _is_sampled(self, lba: int, source: Area | None) -> bool:
        if lba in self._destination[:_FIRST_BLOCKS] or self._wrong_block == (self._area.nsid, lba):
            return True
        # A zone's last source block could be written only after all those before it.
        return lba == self._destination[-1] and not (source and source.zoned)

    def _deallocated_sources(self) -> dict[str, Blocks]:
        """Return what each deallocated source read as in the run, by its `origin`."""
        if self._probe.dulbe is None:
            return {}
        return {
            move.origin: self._scratch[move.source.nsid].block(move.source_lba)
            for move in self._moves
            if not move.source.zoned and move.source_lba in patterns.hole(move.source)
        }

    def _bystanders(self) -> list[tuple[Area, int]]:
        """Return blocks that must not change: sources, neighbours, and any that was seen to."""
        places = [(m.source, m.source_lba) for m in self._moves if m.origin not in self._holes]
        if not self._area.zoned:  # there the write pointer shows a write that goes too far
            places.append((self._area, self._destination.start - 1))
            places.append((self._area, self._destination.stop))
        if self._wrong_block:
            nsid, lba = self._wrong_block
            places.append((self.setup.areas[nsid], lba))
        kept = {}
        for area, lba in places:
            target = area.nsid == self._area.nsid and lba in self._destination
            if area.slba <= lba < area.source_end and not target:
                kept[area.nsid, lba] = (area, lba)
        return [kept[key] for key in sorted(kept)]

    # Setting the scene.

    def _require_a_like_drive(self) -> None:
        """Give up on a drive whose Identify data calls for another answer to the same command."""
        probe = self._probe
        self.use(self._area)
        for move in self._moves:
            self.use(move.source)
        if probe.format in FORMATS:
            supported = self.setup.controller.ocfs >> probe.format & 1
            self.read_field("ocfs")
            verb = "lacks" if supported else "advertises"
            otherwise = f"this drive {verb} descriptor format {probe.format}h"
            self.require(f"(ocfs >> {probe.format} & 1) == {supported}", otherwise)
        self._require_like_limits()
        self._require_like_ends()

    def _require_like_limits(self) -> None:
        probe = self._probe
        limits = self._area.namespace.identify
        wanted = {
            "msrc": len(probe.ranges) - 1,
            "mssrl": max(entry.blocks for entry in probe.ranges),
            "mcl": probe.total,
        }
        if not self.setup.controller.copy_formats:
            return
        conditions = []
        for name, value in wanted.items():
            self.read_field(name, self._area.nsid)
            limit = getattr(limits, name)
            conditions.append(f"{name} >= {value}" if limit >= value else f"{name} <= {limit}")
        self.require(" && ".join(conditions), "this drive has other limits for Copy")

    def _require_like_ends(self) -> None:
        """Where the probe reaches a namespace's end or names no namespace, require the same."""
        ends = {self._area.nsid: self._destination.stop}
        for entry in self._probe.ranges:
            ends[entry.nsid] = max(ends.get(entry.nsid, 0), entry.slba + entry.blocks)
        for nsid, end in ends.items():
            namespace = self.setup.namespaces.get(nsid)
            if namespace and namespace.has_blocks and end >= namespace.size:
                self.read_field("nsze", nsid)
                self.require(f"nsze == {namespace.size}", f"namespace {nsid} has another size")
            elif nsid not in (0, ALL_NAMESPACES, *self.setup.active):
                self.read_field("nn")
                self.require(f"nn == {self.setup.controller.nn}", "this drive has another NN")
                if nsid <= self.setup.controller.nn:
                    self.read_field("nsze", nsid)
                    self.require("nsze == 0", f"namespace {nsid} is active on this drive")

    def _fill_blocks(self) -> None:
        area = self._area
        wanted: dict[int, set[int]] = {area.nsid: set()}
        for other, lba in self._bystanders():
            wanted.setdefault(other.nsid, set()).add(lba)
        for move in self._moves:
            wanted.setdefault(move.source.nsid, set()).add(move.source_lba)
        # A source's twin in another namespace shows if the controller reads from the wrong one.
        for nsid, lbas in wanted.items():
            other = self.setup.areas[nsid]
            if not other.zoned:
                lbas.update(m.source_lba for m in self._moves if other.holds(m.source_lba))
        if not area.zoned:
            targets = [*(move.lba for move in self._moves), *self._sourceless]
            wanted[area.nsid].update(filter(area.holds, targets))
        self.explain("Give each block a content that names it. The digits are its metadata.")
        for nsid, lbas in sorted(wanted.items()):
            if self.setup.areas[nsid].zoned:
                self._fill_zones(self.setup.areas[nsid], max(lbas, default=0) + 1)
            else:
                self.fill(self.setup.areas[nsid], sorted(lbas))
        if self._holes:
            self._deallocate()

    def _fill_zones(self, area: Area, end: int) -> None:
        """Empty the area's two zones, and write the first one from its start up to `end`."""
        self.reset_zones(area)
        self.fill(area, range(area.slba, end))
        # A full zone counts against no limit on open or active zones.
        finish = ZoneManagementSend(nsid=area.nsid, slba=area.slba, zsa=ZoneAction.FINISH)
        self.add(f"must {self.command(finish)}  # Finish Zone")

    def _deallocate(self) -> None:
        area = self._area  # the cases take deallocated sources from the destination's namespace
        hole = patterns.hole(area)
        self.explain("Deallocate the sources, and see that they read as they did in the run.")
        self._change_dulbe(area, False)
        self.overwrites(area.nsid, hole.start, len(hole))
        extent = DatasetRange(slba=hole.start, llb=len(hole))
        self.add(f"must {self.command(DatasetManagement(nsid=area.nsid, ad=True), bytes(extent))}")
        for move in self._moves:
            reads_alike = f"has {area.nsid} {move.source_lba} {self._data(move)}"
            self.add(f'{reads_alike} || give_up "a deallocated block holds $seen."')

    def _set_features(self, cdfe: int | None) -> None:
        dulbe = self._probe.dulbe
        if cdfe is None and dulbe is None:
            return
        self.explain("Set the features. They are put back afterwards.")
        if cdfe is not None:
            self.change_behavior("cdfe", cdfe)
        if dulbe is not None:
            self._change_dulbe(self._area, dulbe)

    def _change_dulbe(self, area: Area, on: bool) -> None:
        if area.namespace.identify.nsfeat & DULBE_SUPPORTED:
            self.add(f"change_dulbe {area.nsid} {on:d}")

    def _enter(self, condition: Condition) -> None:
        self.explain(f"Bring about {condition.name}.")
        first = condition.enter[0].request
        setting = SetFeatures.decode(first.sqe)
        if first.admin and setting.fid == Feature.HOST_BEHAVIOR_SUPPORT:
            # The feature's other fields must stay those of the drive that runs the script.
            self.change_behavior("lbafee", HostBehavior.decode(first.data).lbafee)
            return
        for change in condition.enter:
            self.add(f"must {self._change(change)}")
            if change is condition.enter[0] and condition.leave:
                self.add(f"later must {self._change(condition.leave)}")
        if condition.control:
            request, status = condition.control
            self.add(self._change(Change(request)))
            otherwise = 'give_up "a plain Read or Write gets $status under it."'
            self.add(f"[[ $status == {status_words([status])} ]] || {otherwise}")

    def _change(self, change: Change) -> str:
        """Return the line for a change. A Read or Write is always of an area's spare block."""
        request = change.request
        sqe = Sqe.decode(request.sqe)
        area = self.setup.areas[sqe.nsid]
        spare = area.slba + patterns.SPARE
        if not request.admin and sqe.opcode == Io.WRITE:
            return self.write_block(area, spare)
        if not request.admin and sqe.opcode == Io.READ:
            return f"read_block {area.nsid} {spare}"
        if change.other_host:
            self.use_other_host(area)
        return self.request(request, other_host=change.other_host)

    # The Copy, and what must come of it.

    def send(self, order: TagOrder, *flags: str, must_complete: bool = False) -> None:
        """Add the Copy, under the probe's condition if it has one."""
        probe = self._probe
        if probe.condition:
            self._enter(probe.condition)
        room = self._area.namespace.size - probe.sdlba
        if room > 0:
            self.overwrites(self._area.nsid, probe.sdlba, min(probe.total, room))
        copy, descriptors = probe.encode(order)
        self.explain(f"Send the Copy, in format {probe.format:X}h. Each word is a descriptor.")
        request = Request(bytes(copy), data=b"".join(map(bytes, descriptors)))
        line = self.request(request, name="descriptors", unit=descriptors[0].SIZE)
        if must_complete:
            line = f"unanswered=fault {line}"
        self.add(" ".join([line, *flags]))

    def send_and_judge(self, order: TagOrder, expect: Expect, found: Verdict) -> None:
        """Add the Copy and its checks. If `found` broke only a "should", that is a fault too."""
        strict = found.broken == "should"
        allowed = list(expect.statuses)
        if not strict:
            allowed += [*expect.tolerated, *expect.unclear]
        about_dword0 = found.rule == rules.COMPLETION and not strict
        # Only at this verbosity does nvme-cli print Dword 0 of a command that fails.
        self.send(order, *(["-vv"] if about_dword0 else []))
        inconclusive = [Code.INSUFFICIENT_RESOURCES, *expect.inconclusive]
        if self._probe.format in CROSS_FORMATS:
            inconclusive.append(Code.NAMESPACE_NOT_REACHABLE)
        self.add(f"inconclusive {status_words(inconclusive)}")
        self.add(f"expect {status_words(allowed)}")
        if self._probe.condition or self._probe.dulbe:  # either could keep blocks from being read
            self.add("put_back")
        copied = list(self._after_success(strict))
        failed = list(self._after_failure(expect, strict))
        if about_dword0:
            failed = [*self._dword0(expect), *failed]
        if set(allowed) == {Code.SUCCESS}:
            checks = copied
        elif Code.SUCCESS not in allowed:
            checks = failed
        else:
            checks = ["if [[ $status == 000h ]]; then", *_indented(copied)]
            checks += ["else", *_indented(failed), "fi"]
        if checks:
            self.explain("Check the destination. NSID:LBA is the content that was written there.")
            self.add(*checks)
        self.explain("Check that other blocks are as they were.")
        self.add(*(unchanged(area, lba) for area, lba in self._bystanders()))

    def _data(self, move: _Move) -> str:
        """Return a source's data as `content` in helpers.sh names it."""
        if move.origin in self._holes:
            return self._holes[move.origin].data[:1].hex()
        return move.origin

    def _copy_of(self, move: _Move) -> str:
        """Return the data and metadata that a block must have once it is copied."""
        hole = self._holes.get(move.origin)
        source = hole or block(move.source, move.source_lba)
        format = self._area.format
        if move.source.format.data_size != format.data_size:
            return move.origin  # no PI can be worked out, and such a range is refused anyway
        metadata, free = copied_metadata(self._probe, source, move.lba, deallocated=bool(hole))
        return choice(self._data(move), metadata_pattern(format, metadata, free))

    def _after_success(self, strict: bool) -> Iterator[str]:
        probe = self._probe
        area = self._area
        if probe.overlaps and not strict and rules.CROSS_NAMESPACE not in self.setup.proposals:
            return  # the result may be undefined
        for move in self._moves:
            if probe.overlaps:  # the ranges may run in any order
                choices = " ".join(dict.fromkeys(each.origin for each in self._moves))
            else:
                choices = self._copy_of(move)
            yield f"holds {area.nsid} {move.lba} {choices}"
        if area.zoned:
            yield from self._write_pointer()

    def _write_pointer(self) -> Iterator[str]:
        zone = patterns.destination(self._area)
        size = ZoneReportHeader.SIZE + Zone.SIZE
        report = ZoneManagementReceive(nsid=self._area.nsid, slba=zone, numd=size // 4 - 1)
        yield f"must {self.command(report, read=size)}  # Report Zones"
        yield f"number state output {ZoneReportHeader.SIZE + 1} 1"
        yield f"number pointer output {ZoneReportHeader.SIZE + 24} 8"
        follows = f"state >> 4 == {ZoneState.FULL:d} || pointer == {self._destination.stop}"
        yield f'(({follows})) || fault "the write pointer is at LBA $pointer."'

    def _after_failure(self, expect: Expect, strict: bool) -> Iterator[str]:
        probe = self._probe
        area = self._area
        atomicity = Atomicity.of(self.setup.controller, area.namespace.identify)
        atomic = atomicity.covers(probe.sdlba, probe.total)
        old_or_new = (atomic or strict) and not (area.zoned or probe.overlaps)
        for move in self._moves:
            if not area.holds(move.lba):
                continue
            old = f"{area.nsid}:{move.lba}"
            barred = move.range in expect.barred
            if barred and atomic and not area.zoned:
                yield f"holds {area.nsid} {move.lba} {old}"
            elif barred:
                yield f"lacks {area.nsid} {move.lba} {move.origin}"
            elif old_or_new:
                yield f"holds {area.nsid} {move.lba} {old} {self._data(move)}"
        if old_or_new:
            for lba in filter(area.holds, self._sourceless):
                yield f"holds {area.nsid} {lba} {area.nsid}:{lba}"

    def _dword0(self, expect: Expect) -> Iterator[str]:
        """Yield lines that count the ranges which arrived, and compare Dword 0 with that."""
        yield '[[ $dw0 ]] || give_up "this nvme-cli does not print Dword 0 of a failed command."'
        yield "claimed=$dw0"
        yield "arrived=0"
        for index, entry in enumerate(self._probe.ranges):
            moves = [move for move in self._moves if move.range == index]
            if len(moves) < entry.blocks:
                break
            has = [f"has {self._area.nsid} {move.lba} {self._copy_of(move)}" for move in moves]
            yield f"((arrived == {index})) && {' && '.join(has)} && arrived={index + 1}"
        right = "claimed <= arrived"
        if expect.exact_dword0 and expect.faulty:
            # A faulty range can reach the media before its fault is found.
            right += f" && (claimed == arrived || claimed >= {min(expect.faulty)})"
        elif expect.exact_dword0:
            right += f" && (claimed == arrived || arrived == {len(self._probe.ranges)})"
        yield f'(({right})) || fault "Dword 0 is $claimed, and $arrived ranges were copied."'


def metadata_pattern(format: BlockFormat, metadata: bytes, free: str | None) -> str:
    """Return metadata in hexadecimal, with ? for the digits of the PI's field `free`."""
    if not free or not format.pi_type or len(metadata) != format.metadata_size:
        return metadata.hex()
    (fields,) = pi.unpack(format, metadata)
    ones = format.ref_mask if free == "ref_tag" else (1 << format.guard) - 1
    low, high = (pi.pack(format, [fields._replace(**{free: n})], metadata).hex() for n in (0, ones))
    return "".join(one if one == other else "?" for one, other in zip(low, high, strict=True))


def _indented(lines: list[str]) -> list[str]:
    return [f"  {line}" for line in lines or [":"]]
