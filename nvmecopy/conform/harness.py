"""Trying one probe: set the scene, send it, look at the blocks, and put them back."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cached_property

from nvmecopy.conform import patterns, probe_builders
from nvmecopy.conform.evaluator import Evaluator, Observation
from nvmecopy.conform.features import Features
from nvmecopy.conform.probe import Expect, Probe, ReproLine, Skip, Verdict, passthru_line
from nvmecopy.conform.scratch import LOW_LBAS, TestSetup
from nvmecopy.conform.scratch_io import ScratchIo
from nvmecopy.conform.write_guard import Unsafe, WriteGuard
from nvmecopy.errors import DeviceError
from nvmecopy.host.device import Device
from nvmecopy.plan.formats.nvme_cli import command_flags
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, WIDE_FORMATS, TagOrder, WideSourceRange
from nvmecopy.protocol.commands.zones import ZoneAction, ZoneManagementSend
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.protocol.status import Code
from nvmecopy.text.wording import describe_bytes, plural
from nvmecopy.transport.base import Request, Response

LARGEST = 256 << 20  # bytes in one Copy; what it wrote is held in memory
LARGEST_THROWAWAY = 32 << 20  # there the source and the destination are in memory as well
ORDERS: tuple[TagOrder, ...] = ("big", "little")


class Harness:
    """`device` is behind the write guard, and nothing here holds the real one."""

    def __init__(self, device: Device, setup: TestSetup) -> None:
        self._write_guard = WriteGuard(device, setup)
        self.device, self.setup = Device(self._write_guard), setup
        self.features = Features(self.device)
        self.scratch = {nsid: ScratchIo(self.device, area) for nsid, area in setup.areas.items()}
        self.in_flight: tuple[Probe, TagOrder] | None = None
        self._tried: set[tuple[int, int]] = set()

    def examine(
        self, probe: Probe, expect: Expect, around: AbstractContextManager[object] | None = None
    ) -> Verdict:
        """`around` surrounds the Copy command and nothing else."""
        if Code.SIZE_LIMIT_EXCEEDED not in expect.statuses:
            self._check_limits(probe)
        order = self._order_for(probe)
        try:
            found = Evaluator(probe, self.observe(probe, order, around), self.scratch).verdict(
                expect
            )
        except DeviceError as error:
            found = Verdict(str(error), "shall", expected="blocks that can be read afterwards")
        if not found.broken:
            return found
        return found._replace(steps=self.steps(probe, order, found.wrong_block))

    def observe(
        self, probe: Probe, order: TagOrder, around: AbstractContextManager[object] | None = None
    ) -> Observation:
        self._clear(probe, order)
        watched = self._watched(probe)
        self._stage(probe, watched)
        self.in_flight = probe, order
        with around or nullcontext():
            response = self._send(probe, order)
        self.in_flight = None
        nsid, changed = probe.area.nsid, {}
        try:
            for each, lbas in watched.items():
                changed[each] = self.scratch[each].changes(lbas)
            if probe.area.zoned:
                changed[nsid] |= self.scratch[nsid].appended()
        except DeviceError:
            for each in watched:
                self.scratch[each].sweep()
            raise
        end = probe.sdlba + probe.total
        for each, blocks in changed.items():
            if any(each != nsid or not probe.sdlba <= lba < end for lba in blocks):
                self.scratch[each].sweep()
            elif each == nsid:
                self.scratch[each].undo(blocks)
        if response.status.ok and _stopped_in_time(probe, changed[nsid]):
            self._write_guard.obeys_nr = True
        places = {(each, lba): now for each in changed for lba, now in changed[each].items()}
        return Observation(response.status, response.dw0, places)

    @cached_property
    def tag_orders(self) -> tuple[Probe, dict[TagOrder, Observation]] | None:
        """One command with checked 80-bit tags, and what came of it in each byte order."""
        for probe in probe_builders.tag_order_probes(self.setup):
            with suppress(Skip, DeviceError):
                self._check_limits(probe)
                return probe, {order: self.observe(probe, order) for order in ORDERS}
        return None

    def steps(
        self, probe: Probe, order: TagOrder, wrong_block: tuple[int, int] | None = None
    ) -> tuple[ReproLine, ...]:
        """The commands that do it again, on the scratch areas as a run leaves them."""
        flags = ["--raw", *command_flags(*probe.encode(order))]
        if order != "big":
            flags.append(f"--tag-order={order}")
        changes = list(self.features.steps(self._cdfe(probe), probe.dulbe, probe.ranges[-1].nsid))
        steps = [change for change, _ in changes]
        if probe.area.zoned:
            zone = patterns.destination(probe.area)
            reset = ZoneManagementSend(nsid=probe.area.nsid, slba=zone, zsa=ZoneAction.RESET)
            steps.append(passthru_line(reset))
        steps.append(ReproLine("copy", tuple(flags)))
        if wrong_block:
            nsid, lba = wrong_block
            steps.append(ReproLine("read", (f"--namespace-id={nsid}", f"--start-block={lba}")))
        return (*steps, *(back for _, back in changes))

    def _check_limits(self, probe: Probe) -> None:
        """The proposals do not say whose MSSRL counts across namespaces, so all must allow it."""
        limits, longest = probe.area.namespace.identify, max(entry.blocks for entry in probe.ranges)
        sources = [self.setup.namespaces.get(entry.nsid) for entry in probe.ranges]
        lengths = [source.identify.mssrl for source in sources if source and source.has_blocks]
        if len(probe.ranges) > limits.msrc + 1:
            raise Skip(f"It needs more than the {plural(limits.msrc + 1, 'range')} of MSRC.")
        if longest > (mssrl := min([limits.mssrl, *lengths])):
            raise Skip(f"It needs a range longer than the {plural(mssrl, 'block')} of MSSRL.")
        if probe.total > limits.mcl:
            raise Skip(f"It needs more than the {plural(limits.mcl, 'block')} of MCL.")

    def _order_for(self, probe: Probe) -> TagOrder:
        if probe.format not in WIDE_FORMATS or not any(entry.tags for entry in probe.ranges):
            return "big"
        seen = self.tag_orders[1] if self.tag_orders else {}
        return next((order for order in seen if seen[order].status.ok), "big")

    def _cdfe(self, probe: Probe) -> int | None:
        if probe.cdfe is not None or probe.format not in CROSS_FORMATS:
            return probe.cdfe
        return self.features.found_cdfe | 1 << probe.format & self.setup.controller.ocfs

    def _clear(self, probe: Probe, order: TagOrder) -> None:
        """Raise Skip unless the probe can be sent."""
        request, max_transfer = self._request(probe, order), self.device.max_transfer
        largest = LARGEST if self.setup.named else LARGEST_THROWAWAY
        if probe.total * probe.area.format.data_size > largest:
            raise Skip(f"It would copy more than {describe_bytes(largest)}.")
        if max_transfer and len(request.data) > max_transfer:
            raise Skip("Its descriptors do not fit in one transfer.")
        try:
            self._write_guard.check(request)
        except Unsafe:
            if not self._earn_trust(probe, order):
                raise
            self._write_guard.check(self._request(probe, order))
        if (cdfe := self._cdfe(probe)) is not None:
            self.features.need_cdfe(cdfe)

    def _earn_trust(self, probe: Probe, order: TagOrder) -> bool:
        """Let the controller show, with harmless commands, that it reads descriptors properly."""
        area, key = probe.area, (probe.area.nsid, probe.format)
        if key in self._tried:
            return False
        if (cdfe := self._cdfe(probe)) is not None:
            self.features.need_cdfe(cdfe)
        self._tried.add(key)
        if not self._write_guard.obeys_nr:
            self.observe(
                probe_builders.probe(area, probe.format, probe_builders.source_range(area, 0)),
                order,
            )
        canary = probe_builders.stride_probe(area, probe.format)
        if self.observe(canary, order).status.code == Code.LBA_OUT_OF_RANGE:
            self._write_guard.strides.add(key)
        return True

    def _request(self, probe: Probe, order: TagOrder) -> Request:
        copy, descriptors = probe.encode(order)
        data = b"".join(map(bytes, descriptors))
        if not self._write_guard.obeys_nr:
            # What a controller finds if it reads too far must be ours, and short.
            data = data.ljust((len(descriptors) + 1) * WideSourceRange.SIZE, b"\0")
        return Request(bytes(copy), data=data)

    def _send(self, probe: Probe, order: TagOrder) -> Response:
        response = self.device.execute(self._request(probe, order))
        if response.status.code == Code.DATA_SGL_LENGTH and not self._write_guard.obeys_nr:
            self._write_guard.obeys_nr = True  # it knows the length, and wants no more than that
            response = self.device.execute(self._request(probe, order))
            self._write_guard.obeys_nr = response.status.code != Code.DATA_SGL_LENGTH
        return response

    def _watched(self, probe: Probe) -> dict[int, set[int]]:
        """The sources, the destination and its neighbours, and their twins in other namespaces."""
        target = range(probe.sdlba - patterns.MARGIN, probe.sdlba + probe.total + patterns.MARGIN)
        sources = [range(entry.slba, entry.slba + entry.blocks) for entry in probe.ranges]
        watched: dict[int, set[int]] = defaultdict(set)
        for nsid in {
            probe.area.nsid,
            *(entry.nsid for entry in probe.ranges),
        } & self.scratch.keys():
            area = self.scratch[nsid].area
            if area.zoned:
                watched[nsid].update(range(area.slba, area.slba + patterns.SOUND))
                continue
            runs = [target, *sources]
            if nsid == probe.area.nsid:
                runs += _aliases(target, area.namespace.size)
            elif probe.total > patterns.SOUND:
                runs = sources
            for run in runs:
                watched[nsid].update(range(max(run.start, area.slba), min(run.stop, area.end)))
            watched[nsid].difference_update(patterns.hole(area))
        return watched

    def _stage(self, probe: Probe, watched: dict[int, set[int]]) -> None:
        for nsid, lbas in watched.items():
            self.scratch[nsid].fill(lbas)
        for entry in probe.ranges:
            area_io = self.scratch.get(entry.nsid)
            if area_io is None:
                continue
            hollow = probe.dulbe is not None and entry.slba in patterns.hole(area_io.area)
            if hollow:
                self.features.need_dulbe(area_io.area.namespace, False)
                area_io.make_hole()
            self.features.need_dulbe(area_io.area.namespace, probe.dulbe)
            if hollow and probe.dulbe and not area_io.hole_is_unreadable():
                raise Skip("A Read of the deallocated blocks does not fail under DULBE either.")


def _stopped_in_time(probe: Probe, changed: Mapping[int, Blocks]) -> bool:
    """Whether the last block that was written is the last one of the last range."""
    end, entry = probe.sdlba + probe.total, probe.ranges[-1]
    last = patterns.origin(changed[end - 1].data) if end - 1 in changed else None
    own = last == (probe.area.nsid, entry.slba + entry.blocks - 1)
    return own and probe.area.holds(end) and end not in changed


def _aliases(run: range, size: int) -> Iterator[range]:
    """Where blocks would land if their LBAs wrapped around."""
    for modulus in (size, LOW_LBAS):
        if run.stop > modulus:
            stop = run.stop % modulus
            yield range(stop - len(run), stop)
