"""The script of a probe: what the harness does to send it, as lines for bash."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from nvmecopy.conform import patterns
from nvmecopy.conform.probe import BashScript, Change, Condition, Probe
from nvmecopy.conform.scratch import Area, TestSetup
from nvmecopy.conform.scratch_io import ScratchIo
from nvmecopy.conform.scripts.builder import ScriptBuilder, status_words
from nvmecopy.protocol.commands.admin import Feature, SetFeatures
from nvmecopy.protocol.commands.copy import FORMATS, TagOrder
from nvmecopy.protocol.commands.io import DatasetManagement, DatasetRange
from nvmecopy.protocol.commands.zones import (
    ZoneAction,
    ZoneManagementSend,
)
from nvmecopy.protocol.entries import ALL_NAMESPACES, Sqe
from nvmecopy.protocol.features import HostBehavior
from nvmecopy.protocol.identify.namespace import DULBE_SUPPORTED
from nvmecopy.protocol.opcodes import Io
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.transport.base import Request

# A script sends a command for each block that it writes or reads. So of a longer Copy it looks at
# this many blocks, the last one, and the one that was seen to be wrong.
_FIRST_BLOCKS = 16


class CopiedBlock(NamedTuple):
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
        self.probe = probe
        self.area = probe.area
        self.destination = range(probe.sdlba, probe.sdlba + probe.total)
        self._wrong_block = wrong_block
        self.moves: list[CopiedBlock] = []
        self.sourceless: list[int] = []  # blocks of the destination that no copy may change
        if not probe.status_only:
            self._choose_blocks()
        self.holes = self._deallocated_sources()
        self._require_a_like_drive()
        self._fill_blocks()
        self._set_features(cdfe)

    def finish(self) -> BashScript:
        if self.probe.bad_nsid is not None:
            return BashScript(
                obstacle="Linux passes on no I/O command whose NSID is not its node's."
            )
        if any(len(set(content.data)) > 1 for content in self.holes.values()):
            return BashScript(obstacle="The drive's deallocated blocks have no content that lasts.")
        return super().finish()

    # Which blocks the script looks at.

    def _choose_blocks(self) -> None:
        for index, (entry, first) in enumerate(self.probe.placed()):
            source = self.setup.areas.get(entry.nsid)
            namespace = self.setup.namespaces.get(entry.nsid)
            for offset in range(entry.blocks):
                lba = first + offset
                source_lba = entry.slba + offset
                if not self._is_sampled(lba, source):
                    continue
                if source and source.slba <= source_lba < source.source_end:
                    self.moves.append(CopiedBlock(index, source, source_lba, lba))
                elif namespace is None or source_lba >= namespace.size:
                    self.sourceless.append(lba)

    def _is_sampled(self, lba: int, source: Area | None) -> bool:
        if lba in self.destination[:_FIRST_BLOCKS] or self._wrong_block == (self.area.nsid, lba):
            return True
        # A zone's last source block could be written only after all those before it.
        return lba == self.destination[-1] and not (source and source.zoned)

    def _deallocated_sources(self) -> dict[str, Blocks]:
        """Return what each deallocated source read as in the run, by its `origin`."""
        if self.probe.dulbe is None:
            return {}
        return {
            move.origin: self._scratch[move.source.nsid].block(move.source_lba)
            for move in self.moves
            if not move.source.zoned and move.source_lba in patterns.hole(move.source)
        }

    def bystanders(self) -> list[tuple[Area, int]]:
        """Return blocks that must not change: sources, neighbours, and any that was seen to."""
        places = [(m.source, m.source_lba) for m in self.moves if m.origin not in self.holes]
        if not self.area.zoned:  # there the write pointer shows a write that goes too far
            places.append((self.area, self.destination.start - 1))
            places.append((self.area, self.destination.stop))
        if self._wrong_block:
            nsid, lba = self._wrong_block
            places.append((self.setup.areas[nsid], lba))
        kept = {}
        for area, lba in places:
            target = area.nsid == self.area.nsid and lba in self.destination
            if area.slba <= lba < area.source_end and not target:
                kept[area.nsid, lba] = (area, lba)
        return [kept[key] for key in sorted(kept)]

    # Setting the scene.

    def _require_a_like_drive(self) -> None:
        """Give up on a drive whose Identify data calls for another answer to the same command."""
        probe = self.probe
        self.use(self.area)
        for move in self.moves:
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
        probe = self.probe
        limits = self.area.namespace.identify
        wanted = {
            "msrc": len(probe.ranges) - 1,
            "mssrl": max(entry.blocks for entry in probe.ranges),
            "mcl": probe.total,
        }
        if not self.setup.controller.copy_formats:
            return
        conditions = []
        for name, value in wanted.items():
            self.read_field(name, self.area.nsid)
            limit = getattr(limits, name)
            conditions.append(f"{name} >= {value}" if limit >= value else f"{name} <= {limit}")
        self.require(" && ".join(conditions), "this drive has other limits for Copy")

    def _require_like_ends(self) -> None:
        """Where the probe reaches a namespace's end or names no namespace, require the same."""
        ends = {self.area.nsid: self.destination.stop}
        for entry in self.probe.ranges:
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
        area = self.area
        wanted: dict[int, set[int]] = {area.nsid: set()}
        for other, lba in self.bystanders():
            wanted.setdefault(other.nsid, set()).add(lba)
        for move in self.moves:
            wanted.setdefault(move.source.nsid, set()).add(move.source_lba)
        # A source's twin in another namespace shows if the controller reads from the wrong one.
        for nsid, lbas in wanted.items():
            other = self.setup.areas[nsid]
            if not other.zoned:
                lbas.update(m.source_lba for m in self.moves if other.holds(m.source_lba))
        if not area.zoned:
            targets = [*(move.lba for move in self.moves), *self.sourceless]
            wanted[area.nsid].update(filter(area.holds, targets))
        self.explain("Give each block a content that names it. The digits are its metadata.")
        for nsid, lbas in sorted(wanted.items()):
            if self.setup.areas[nsid].zoned:
                self._fill_zones(self.setup.areas[nsid], max(lbas, default=0) + 1)
            else:
                self.fill(self.setup.areas[nsid], sorted(lbas))
        if self.holes:
            self._deallocate()

    def _fill_zones(self, area: Area, end: int) -> None:
        """Empty the area's two zones, and write the first one from its start up to `end`."""
        self.reset_zones(area)
        self.fill(area, range(area.slba, end))
        # A full zone counts against no limit on open or active zones.
        finish = ZoneManagementSend(nsid=area.nsid, slba=area.slba, zsa=ZoneAction.FINISH)
        self.add(f"must {self.command(finish)}  # Finish Zone")

    def _deallocate(self) -> None:
        area = self.area  # the cases take deallocated sources from the destination's namespace
        hole = patterns.hole(area)
        self.explain("Deallocate the sources, and see that they read as they did in the run.")
        self._change_dulbe(area, False)
        self.overwrites(area.nsid, hole.start, len(hole))
        extent = DatasetRange(slba=hole.start, llb=len(hole))
        self.add(f"must {self.command(DatasetManagement(nsid=area.nsid, ad=True), bytes(extent))}")
        for move in self.moves:
            reads_alike = f"has {area.nsid} {move.source_lba} {self.data_of(move)}"
            self.add(f'{reads_alike} || give_up "a deallocated block holds $seen."')

    def _set_features(self, cdfe: int | None) -> None:
        dulbe = self.probe.dulbe
        if cdfe is None and dulbe is None:
            return
        self.explain("Set the features. They are put back afterwards.")
        if cdfe is not None:
            self.change_behavior("cdfe", cdfe)
        if dulbe is not None:
            self._change_dulbe(self.area, dulbe)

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

    # The Copy.

    def send(self, order: TagOrder, *flags: str, must_complete: bool = False) -> None:
        """Add the Copy, under the probe's condition if it has one."""
        probe = self.probe
        if probe.condition:
            self._enter(probe.condition)
        room = self.area.namespace.size - probe.sdlba
        if room > 0:
            self.overwrites(self.area.nsid, probe.sdlba, min(probe.total, room))
        copy, descriptors = probe.encode(order)
        self.explain(f"Send the Copy, in format {probe.format:X}h. Each word is a descriptor.")
        request = Request(bytes(copy), data=b"".join(map(bytes, descriptors)))
        line = self.request(request, name="descriptors", unit=descriptors[0].SIZE)
        if must_complete:
            line = f"unanswered=fault {line}"
        self.add(" ".join([line, *flags]))

    def data_of(self, move: CopiedBlock) -> str:
        """Return a source's data as `content` in helpers.sh names it."""
        if move.origin in self.holes:
            return self.holes[move.origin].data[:1].hex()
        return move.origin
