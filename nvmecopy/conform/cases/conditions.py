"""Copies under a state that is brought about for one command.

The states are LBAFEE off, write protection, an unreadable source, and reservations. All but the
first need --disruptive.
"""

from __future__ import annotations

from functools import partial

from nvmecopy.conform import patterns, rules
from nvmecopy.conform.cases.case import Case, Cases, between, first_targets, place, refused, targets
from nvmecopy.conform.cases.cross_namespace import area_pairs
from nvmecopy.conform.harness import Harness
from nvmecopy.conform.oracle import matching
from nvmecopy.conform.probe import (
    Change,
    Condition,
    Expect,
    Probe,
    ReproLine,
    Skip,
    Verdict,
    passthru_line,
)
from nvmecopy.conform.probe_builders import probe, source_range
from nvmecopy.conform.scratch import Area, TestSetup
from nvmecopy.conform.scratch_io import block_command
from nvmecopy.protocol.commands import reservations as wire
from nvmecopy.protocol.commands.admin import Feature, SetFeatures
from nvmecopy.protocol.commands.copy import CROSS_FORMATS
from nvmecopy.protocol.commands.io import Read, Write, WriteUncorrectable
from nvmecopy.protocol.entries import Command
from nvmecopy.protocol.identify.controller import ELBAS, Oncs
from nvmecopy.protocol.protection.block_format import Blocks, interleave
from nvmecopy.protocol.status import Code
from nvmecopy.transport.base import Request

_KEY = int.from_bytes(b"nvmecopy")
_SHORT_LIST = 16  # the LBA formats that a host can use without LBAFEE


def _change(command: Command, data: bytes = b"", *, other_host: bool = False) -> Change:
    return Change(Request(bytes(command), command.ADMIN, data), other_host)


def _spare_write(area: Area) -> Request:
    """Return a Write that gives the area's spare block the content that it should have."""
    lba = area.slba + patterns.SPARE
    block = patterns.block(area, lba)
    if area.format.extended:
        block = Blocks(interleave(area.format, block))
    write = block_command(area, Write, range(lba, lba + 1))
    return Request(bytes(write), data=block.data, metadata=block.metadata)


def lbafee(setup: TestSetup) -> Cases:
    if not setup.controller.ctratt & ELBAS:
        return
    users = {
        nsid
        for nsid, namespace in setup.namespaces.items()
        if namespace.format.needs_lbafee or namespace.identify.format_index >= _SHORT_LIST
    }
    expect = refused(Code.INVALID_NAMESPACE, rules.LBAFEE)
    for area, format in targets(setup):
        if not area.format.needs_lbafee:
            continue
        case = Case(
            f"lbafee/off/{place(area, format)}",
            "A Copy in an extended format, with LBAFEE off.",
            partial(_without_lbafee, probe(area, format, source_range(area, 1)), expect),
            expect,
            format=format,
        )
        if others := (users | setup.undescribed.keys()) - setup.areas.keys():
            reason = f"It would stop I/O to namespace {min(others)}, so that needs a scratch area."
            case = case._replace(trial=Skip(reason))
        yield case


def _without_lbafee(made: Probe, expect: Expect, harness: Harness) -> Verdict:
    found = harness.features.found_behavior
    cdfe = found.cdfe | (1 << made.format if made.format in CROSS_FORMATS else 0)
    command = SetFeatures(fid=Feature.HOST_BEHAVIOR_SUPPORT)
    condition = Condition(
        "the clearing of LBAFEE",
        enter=(_change(command, bytes(found.replace(cdfe=cdfe, lbafee=0))),),
        leave=_change(command, bytes(found.replace(cdfe=cdfe))),
        leave_by_hand=ReproLine("host-behavior", (f"--lbafee={found.lbafee}",)),
    )
    return harness.examine(made._replace(cdfe=cdfe, condition=condition), expect)


def _sides(setup: TestSetup) -> list[tuple[str, str, Area, Probe]]:
    """Return destinations, and sources in another namespace: side, place, area and probe."""
    sides = []
    for area, format in first_targets(setup, zoned=False):
        made = probe(area, format, source_range(area, 1))
        sides.append(("destination", place(area, format), area, made))
    for other, area, format in area_pairs(setup):
        zoned = area.zoned or other.zoned
        if other is not area and not zoned and matching(other.format, area.format):
            made = probe(area, format, source_range(other, 1))
            return [*sides, ("source", between(other, area), other, made)]
    return sides


def write_protection(setup: TestSetup) -> Cases:
    if not setup.controller.nwpc & 1:
        return
    for side, where, area, made in _sides(setup):
        command = SetFeatures(fid=Feature.NAMESPACE_WRITE_PROTECTION, nsid=area.nsid)
        condition = Condition(
            f"the write protection of namespace {area.nsid}",
            enter=(_change(command.replace(cdw11=1)),),
            leave=_change(command),
            leave_by_hand=passthru_line(command),
            control=(_spare_write(area), Code.WRITE_PROTECTED),
        )
        yield Case(
            f"protect/{side}/{where}",
            f"The {side} is write protected.",
            made._replace(condition=condition),
            Expect(rules.PROTECTED, (Code.SUCCESS if side == "source" else Code.WRITE_PROTECTED,)),
        )


def unreadable(setup: TestSetup) -> Cases:
    if not setup.controller.oncs & Oncs.WRITE_UNCORRECTABLE:
        return
    for area, format in first_targets(setup, zoned=False):
        lba = area.slba + patterns.SPARE
        where = place(area, format)
        flags = (f"--namespace-id={area.nsid}", f"--start-block={lba}", "--count=1")
        rewrite = ReproLine("write", (*flags, "--data=/dev/zero"))
        write = _spare_write(area)
        read = Request(
            bytes(block_command(area, Read, range(lba, lba + 1))),
            read_length=len(write.data),
            read_metadata_length=len(write.metadata),
        )
        condition = Condition(
            f"the uncorrectable LBA {lba} of namespace {area.nsid}",
            enter=(_change(WriteUncorrectable(nsid=area.nsid, slba=lba)),),
            leave=Change(write),
            leave_by_hand=rewrite,
            control=(read, Code.UNRECOVERED_READ),
        )
        for index in (0, 1):
            ranges = (source_range(area, 1), source_range(area, patterns.SPARE))[1 - index :]
            expect = refused(Code.UNRECOVERED_READ, rules.UNREADABLE, faulty=index)
            yield Case(
                f"unreadable/source/{where}/range{index}",
                f"Range {index} is a block that Write Uncorrectable has marked.",
                probe(area, format, *ranges, condition=condition),
                expect._replace(exact_dword0=True),
            )


def reservations(setup: TestSetup) -> Cases:
    if not setup.controller.oncs & Oncs.RESERVATIONS:
        return
    for side, where, area, made in _sides(setup):
        kinds = [kind for kind in wire.TYPE_NAMES if area.namespace.identify.rescap >> kind & 1]
        for kind in kinds if setup.other_host else ():
            # Every type keeps a stranger from writing. The even ones keep it from reading too.
            allowed = side == "source" and kind % 2
            status = Code.SUCCESS if allowed else Code.RESERVATION_CONFLICT
            about = f"Another host has reserved the {side} ({wire.TYPE_NAMES[kind]})."
            yield _reserved(f"{side}/{where}/type{kind}", about, area, made, kind, status)
        if kinds and side == "destination":
            kind = kinds[-1]
            about = f"This host holds a reservation ({wire.TYPE_NAMES[kind]})."
            yield _reserved(f"holder/{where}", about, area, made, kind, None)


def _reserved(
    name: str, about: str, area: Area, made: Probe, kind: int, status: int | None
) -> Case:
    """Return a case under this host's reservation, or with `status` under another host's."""
    other = status is not None
    register = wire.ReservationRegister(nsid=area.nsid)
    key = bytes(wire.ReservationKeys(crkey=_KEY))
    acquire = wire.ReservationAcquire(nsid=area.nsid, rtype=kind)
    unregister = register.replace(rrega=wire.UNREGISTER)
    condition = Condition(
        f"the reservation of namespace {area.nsid}",
        enter=(
            _change(register, bytes(wire.ReservationKeys(other=_KEY)), other_host=other),
            _change(acquire, key, other_host=other),
        ),
        # The only registrant takes the reservation with it.
        leave=_change(unregister, key, other_host=other),
        leave_by_hand=passthru_line(unregister, stdin=key)._replace(other_host=other),
        control=(_spare_write(area), Code.RESERVATION_CONFLICT) if other else None,
    )
    expect = Expect(rules.RESERVED, (status or Code.SUCCESS,))
    trial = partial(_if_unregistered, area.nsid, made._replace(condition=condition), expect)
    return Case(f"reservation/{name}", about, trial, expect, format=made.format)


def _if_unregistered(nsid: int, made: Probe, expect: Expect, harness: Harness) -> Verdict:
    """Try the probe only in a namespace where no host is registered, so that none is disturbed."""
    size = wire.ReservationStatus.SIZE
    report = wire.ReservationReport(nsid=nsid, numd=size // 4 - 1, eds=True)
    response = harness.device.send(report, read=size)
    if response.status.code == Code.HOST_ID_INCONSISTENT:  # its host identifiers have 64 bits
        response = harness.device.send(report.replace(eds=False), read=size)
    if not response.status.ok:
        raise Skip(f"It needs Reservation Report, which gives {response.status}.")
    if wire.ReservationStatus.decode(response.data[:size]).regctl:
        raise Skip(f"It needs namespace {nsid} to have no registered host.")
    return harness.examine(made, expect)
