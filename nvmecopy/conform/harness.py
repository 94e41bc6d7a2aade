"""Trying one probe: set the scene, send it, look at the blocks, and put them back."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

from nvmecopy.conform import oracle, patterns, probe_builders, qemu
from nvmecopy.conform.evaluator import Evaluator, Observation
from nvmecopy.conform.features import Features
from nvmecopy.conform.probe import Expect, Probe, ReproLine, Skip, Verdict, passthru_line
from nvmecopy.conform.scratch import LOW_LBAS, SOUND, Area, TestSetup
from nvmecopy.conform.scratch_io import ScratchIo
from nvmecopy.conform.scripts.checks import send_and_judge
from nvmecopy.conform.scripts.probe_script import ProbeScript
from nvmecopy.conform.write_guard import Unsafe, WriteGuard
from nvmecopy.errors import NvmeCopyError
from nvmecopy.host.device import Device
from nvmecopy.plan.formats.nvme_cli import command_flags
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, WIDE_FORMATS, TagOrder, WideSourceRange
from nvmecopy.protocol.protection.block_format import Blocks
from nvmecopy.protocol.status import Code
from nvmecopy.text.wording import describe_bytes
from nvmecopy.transport.base import Request, Response

LARGEST = 256 << 20  # bytes in one Copy; what it wrote is held in memory
LARGEST_THROWAWAY = 32 << 20  # there the source and the destination are in memory as well
ORDERS: tuple[TagOrder, ...] = ("big", "little")


class Harness:
    """Sends probes and judges them. Its `device` is behind the write guard."""

    def __init__(self, device: Device, setup: TestSetup) -> None:
        self._write_guard = WriteGuard(device, setup)
        self.device = Device(self._write_guard)
        self.setup = setup
        self.features = Features(self.device, self._guarded_other_host)
        self.scratch = {nsid: ScratchIo(self.device, area) for nsid, area in setup.areas.items()}
        self._in_flight: tuple[Probe, TagOrder] | None = None
        self._tried: set[tuple[int, int]] = set()
        self._other_host: Device | None = None

    def close(self) -> None:
        if self._other_host:
            self._other_host.close()

    def examine(
        self, probe: Probe, expect: Expect, around: AbstractContextManager[object] | None = None
    ) -> Verdict:
        """Try a probe, and return the verdict. `around` surrounds the Copy and nothing else."""
        probe = probe_builders.with_type1_tags(self.setup, probe)
        expect = oracle.with_other_readings(self.setup, probe, expect)
        if Code.SIZE_LIMIT_EXCEEDED not in (*expect.statuses, *expect.unclear):
            self._check_limits(probe)
        self._check_room(probe, expect)
        order = self._order_for(probe)
        seen = self._observe(probe, order, around)
        found = Evaluator(self.setup, probe, seen, self.scratch).verdict(expect)
        if not found.broken:
            return found
        script = self.script(probe, found.wrong_block)
        send_and_judge(script, order, expect, found)
        return found._replace(sent=self.line(probe, order), script=script.finish())

    def _observe(
        self, probe: Probe, order: TagOrder, around: AbstractContextManager[object] | None = None
    ) -> Observation:
        """Fill the blocks around a probe, send it, see what changed, and put that back."""
        probe = probe_builders.with_type1_tags(self.setup, probe)
        self._clear(probe, order)
        watched = self._watched(probe)
        self._stage(probe, watched)
        with around or nullcontext(), self.features.holding(probe.condition):
            self._in_flight = probe, order
            response = self._send(probe, order)
            self._in_flight = None
        nsid = probe.area.nsid
        end = probe.sdlba + probe.total
        changed = {each: self.scratch[each].changes(lbas) for each, lbas in watched.items()}
        if probe.area.zoned and not probe.status_only:
            changed[nsid] |= self.scratch[nsid].appended()
        for each, blocks in changed.items():
            astray = any(each != nsid or not probe.sdlba <= lba < end for lba in blocks)
            if astray or (probe.status_only and (response.status.ok or blocks)):
                self.scratch[each].sweep()
            elif each == nsid:
                self.scratch[each].undo(blocks)
        if response.status.ok and _stopped_in_time(probe, changed[nsid]):
            self._write_guard.obeys_nr = True
        places = {(each, lba): now for each in changed for lba, now in changed[each].items()}
        return Observation(response.status, response.dw0, places)

    @cached_property
    def tag_orders(self) -> tuple[Probe, dict[TagOrder, Observation]] | Skip:
        """Send one command with checked 80-bit tags in each byte order, and observe both."""
        reason = Skip("It needs a 32b or 64b guard with a tag to check.")
        for probe in probe_builders.tag_order_probes(self.setup):
            try:
                self._check_limits(probe)
                return probe, {order: self._observe(probe, order) for order in ORDERS}
            except Skip as skip:
                reason = skip
        return reason

    def line(self, probe: Probe, order: TagOrder) -> ReproLine:
        """Return the nvmecopy command that sends a probe's Copy and nothing else."""
        copy, descriptors = probe_builders.with_type1_tags(self.setup, probe).encode(order)
        if probe.reserved_bits:
            return passthru_line(copy, stdin=b"".join(map(bytes, descriptors)))
        flags = ["--raw", *command_flags(copy, descriptors)]
        if order != "big":
            flags.append(f"--tag-order={order}")
        return ReproLine("copy", tuple(flags))

    def script(self, probe: Probe, wrong_block: tuple[int, int] | None = None) -> ProbeScript:
        """Begin a script that sets the scene for a probe as `examine` does."""
        probe = probe_builders.with_type1_tags(self.setup, probe)
        return ProbeScript(self.setup, self.scratch, probe, self._cdfe(probe), wrong_block)

    def unanswered(self, cause: str) -> Verdict | None:
        """Return the verdict on a probe that is still in flight, if there is one."""
        if self._in_flight is None:
            return None
        probe, order = self._in_flight
        script = self.script(probe)
        script.send(order, must_complete=True)
        observed = f"no completion: {cause}"
        return Verdict(observed, "shall", sent=self.line(probe, order), script=script.finish())

    def _guarded_other_host(self) -> Device:
        if self.setup.other_host is None:
            raise Skip("Only NVMe/TCP can connect as a second host.")
        try:
            self._other_host = self._other_host or self.setup.other_host()
        except NvmeCopyError as error:
            raise Skip(f"A second host cannot connect. {error}") from None
        return Device(WriteGuard(self._other_host, self.setup))

    def _check_limits(self, probe: Probe) -> None:
        max_ranges, mssrl, mcl = probe_builders.limits_for(self.setup, probe)
        if len(probe.ranges) > max_ranges:
            raise Skip(f"It needs {len(probe.ranges)} ranges, and MSRC allows {max_ranges}.")
        if (longest := max(entry.blocks for entry in probe.ranges)) > mssrl:
            raise Skip(f"It needs a range of {longest} blocks, and MSSRL allows {mssrl}.")
        if probe.total > mcl:
            raise Skip(f"It needs {probe.total} blocks in all, and MCL allows {mcl}.")

    def _check_room(self, probe: Probe, expect: Expect) -> None:
        """Skip a probe that would pass the end of a namespace, area or zone without meaning to."""
        area = probe.area
        end = probe.sdlba + probe.total
        means_to = Code.LBA_OUT_OF_RANGE in expect.statuses
        # Within the namespace, the write guard names the destination's need, with its margins.
        if end > area.namespace.size and not means_to:
            raise _no_room(area, end)
        crosses = area.zoned and probe.total > area.zone_capacity
        if crosses and Code.ZONE_BOUNDARY not in expect.inconclusive:
            raise Skip(f"It needs zones that hold {probe.total} blocks.")
        if probe.status_only:
            return  # its sources need not be scratch
        for entry in probe.ranges:
            source = self.setup.areas.get(entry.nsid)
            end = entry.slba + entry.blocks
            if source is None or (means_to and end > source.namespace.size):
                continue
            if source.zoned and end > source.source_end:
                raise Skip(f"It needs zones that hold {end - source.slba} blocks.")
            if end > source.end and source is not area:  # else the destination needs more still
                raise _no_room(source, end)

    def _order_for(self, probe: Probe) -> TagOrder:
        """Return the byte order in which the controller takes the probe's 80-bit tags."""
        if probe.format not in WIDE_FORMATS or not any(entry.tags for entry in probe.ranges):
            return "big"
        if isinstance(self.tag_orders, Skip):
            return "big"
        _, seen = self.tag_orders
        return next((order for order in seen if seen[order].status.ok), "big")

    def _cdfe(self, probe: Probe) -> int | None:
        """Return the CDFE that the probe is sent under, or None if any will do."""
        own = 1 << probe.format & self.setup.controller.ocfs
        if probe.cdfe is not None or probe.format not in CROSS_FORMATS or not own:
            return probe.cdfe
        return self.features.found_cdfe | own

    def _clear(self, probe: Probe, order: TagOrder) -> None:
        """Raise Skip unless the probe can be sent."""
        request = self._request(probe, order)
        max_transfer = self.device.max_transfer
        largest = LARGEST if self.setup.named else LARGEST_THROWAWAY
        if probe.total * probe.area.format.data_size > largest and not probe.status_only:
            too_large = f"It would copy more than {describe_bytes(largest)}."
            if self.setup.named:
                raise Skip(f"{too_large} No case copies more.")
            raise Skip(f"{too_large} --scratch raises that.")
        if max_transfer and len(request.data) > max_transfer:
            raise Skip("Its descriptors do not fit in one transfer.")
        qemu.check(self.setup, probe, order)
        try:
            self._write_guard.check(request)
        except Unsafe:
            if not self._earn_trust(probe, order):
                raise
            self._write_guard.check(self._request(probe, order))
        self.features.need_cdfe(self._cdfe(probe))

    def _earn_trust(self, probe: Probe, order: TagOrder) -> bool:
        """Let the controller show, with harmless commands, that it reads descriptors properly."""
        area = probe.area
        key = (probe.area.nsid, probe.format)
        if key in self._tried:
            return False
        self.features.need_cdfe(self._cdfe(probe))
        self._tried.add(key)
        if not self._write_guard.obeys_nr:
            first = probe_builders.source_range(area, 0)
            self._observe(probe_builders.probe(area, probe.format, first), order)
        canary = probe_builders.stride_probe(area, probe.format)
        if self._observe(canary, order).status.code == Code.LBA_OUT_OF_RANGE:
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
        """Return the sources, the destination with its neighbours, and their twins elsewhere."""
        start = probe.sdlba
        end = probe.sdlba + probe.total
        margin = patterns.MARGIN
        target = range(start - margin, end + margin)
        sources = [range(entry.slba, entry.slba + entry.blocks) for entry in probe.ranges]
        nsids = {probe.area.nsid, *(entry.nsid for entry in probe.ranges)}
        watched: dict[int, set[int]] = {}
        for nsid in nsids & self.scratch.keys():
            area = self.scratch[nsid].area
            watched[nsid] = set()
            runs = [target, *sources]
            if probe.status_only:
                runs = [range(edge - margin, edge + margin) for edge in (start, end)]
            elif nsid == probe.area.nsid:
                runs += _aliases(target, area.namespace.size)
            elif probe.total > SOUND:
                runs = sources
            for run in runs:
                watched[nsid].update(
                    range(max(run.start, area.slba), min(run.stop, area.source_end))
                )
            if not area.zoned:
                watched[nsid].difference_update(patterns.hole(area))
        return watched

    def _stage(self, probe: Probe, watched: dict[int, set[int]]) -> None:
        """Fill the watched blocks, deallocate sources in the hole, and set DULBE."""
        for nsid, lbas in watched.items():
            self.scratch[nsid].fill(lbas)
        for entry in probe.ranges:
            area_io = self.scratch.get(entry.nsid)
            if area_io is None:
                continue
            in_hole = not area_io.area.zoned and entry.slba in patterns.hole(area_io.area)
            hollow = in_hole and probe.dulbe is not None
            if hollow:
                self.features.need_dulbe(area_io.area.namespace, False)
                area_io.make_hole()
            self.features.need_dulbe(area_io.area.namespace, probe.dulbe)
            if hollow and probe.dulbe and not area_io.hole_is_unreadable():
                raise Skip("A Read of the deallocated blocks does not fail under DULBE either.")


def _no_room(area: Area, end: int) -> Skip:
    return Skip(
        f"It needs {end - area.slba} scratch blocks in namespace {area.nsid}, which has "
        f"{area.blocks}."
    )


def _stopped_in_time(probe: Probe, changed: Mapping[int, Blocks]) -> bool:
    """Return whether the last block written is the last one of the last range."""
    end = probe.sdlba + probe.total
    entry = probe.ranges[-1]
    if end - 1 not in changed:
        return False
    last_source = (probe.area.nsid, entry.slba + entry.blocks - 1)
    own = patterns.origin(changed[end - 1].data) == last_source
    return own and probe.area.holds(end) and end not in changed


def _aliases(run: range, size: int) -> Iterator[range]:
    """Yield where blocks would land if their LBAs wrapped around."""
    for modulus in (size, LOW_LBAS):
        if run.stop > modulus:
            stop = run.stop % modulus
            yield range(stop - len(run), stop)
