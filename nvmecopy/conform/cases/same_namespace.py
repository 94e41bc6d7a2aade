"""Copies within one namespace: the data, overlaps, unwritten blocks, Dword 0 and zones."""

from __future__ import annotations

from nvmecopy.conform import patterns, probe_builders
from nvmecopy.conform.cases.case import Case, Cases, place, plain_areas, refused, targets
from nvmecopy.conform.evaluator import COMPLETION, COPY
from nvmecopy.conform.patterns import DESTINATION, Flaw
from nvmecopy.conform.probe import Expect, ProbeRange
from nvmecopy.conform.probe_builders import probe, source_range
from nvmecopy.conform.scratch import Area, TestSetup
from nvmecopy.protocol.commands.copy import CROSS_FORMATS
from nvmecopy.protocol.identify.controller import Oncs
from nvmecopy.protocol.identify.facts import Atomicity
from nvmecopy.protocol.identify.namespace import DULBE_SUPPORTED
from nvmecopy.protocol.protection.pi import CHECK_GUARD, PRACT
from nvmecopy.protocol.status import Code

_UNWRITTEN = "TP4065a 6.7.1.1"
_ZONES = "Zoned Namespace Command Set"

# Sources, as offsets in the area and lengths.
_DATA = (
    ("one-block", "One block.", [(1, 1)]),
    ("one-range", "One range of several blocks.", [(3, 3)]),
    ("order", "Ranges in no order of LBA.", [(20, 2), (2, 3), (11, 1)]),
    ("repeated", "The same source twice.", [(5, 2), (5, 2)]),
    ("shared", "Two sources that share blocks.", [(6, 3), (5, 3)]),
    ("from-above", "A source above the destination.", [(DESTINATION + 20, 2)]),
)

# Sources, as offsets from SDLBA and lengths.
_OVERLAPS = (
    ("identical", "The source is the destination.", [(0, 3)]),
    ("ends-inside", "The source ends inside the destination.", [(-1, 3)]),
    ("starts-inside", "The source starts in the destination and runs past it.", [(1, 3)]),
    ("first-block", "The source's last block is the destination's first.", [(-2, 3)]),
    ("last-block", "The source's first block is the destination's last.", [(2, 3)]),
    ("inside", "Range 1 lies wholly inside the destination.", [(-60, 3), (3, 1), (-50, 2)]),
    ("written-earlier", "Range 1 reads where range 0 is written.", [(-60, 2), (0, 2)]),
    ("written-later", "Range 0 reads where range 1 is written.", [(2, 1), (-60, 3)]),
)
_NEIGHBOURS = (
    ("just-before", "The source ends just before the destination.", [(-3, 3)]),
    ("just-after", "The source starts just after the destination.", [(3, 3)]),
    ("later-before", "Range 1 ends just before the destination.", [(-60, 3), (-1, 1)]),
    ("later-after", "Range 1 starts just after the destination.", [(-60, 3), (4, 1)]),
)


def _ranges(area: Area, sources: list[tuple[int, int]], base: int = 0) -> list[ProbeRange]:
    return [source_range(area, base + offset, blocks) for offset, blocks in sources]


def data(setup: TestSetup) -> Cases:
    for area, format in targets(setup):
        where = place(area, format)
        for name, about, sources in _DATA:
            yield Case(f"data/{name}/{where}", about, probe(area, format, *_ranges(area, sources)))
        one = probe(area, format, source_range(area, 8, 2))
        yield Case(f"data/fua/{where}", "Force Unit Access.", one._replace(fua=True))
        yield Case(f"data/limited-retry/{where}", "Limited Retry.", one._replace(lr=True))
        if not area.format.pi_type:
            junk = {"tags": 0x0A0B_0C0D, "elbat": 0x1122, "elbatm": 0x3344}
            noisy = probe(area, format, source_range(area, 8, 2, **junk), prinfor=0xF, prinfow=0x7)
            yield Case(
                f"data/prinfo-ignored/{where}",
                "PRINFO and tags in a namespace without PI.",
                noisy._replace(tags=0x0102_0304, lbat=0x5566, lbatm=0xFFFF),
                Expect(f"TP4130a 3.2.2.{'STBD4.2' if format in CROSS_FORMATS else 'STBD3'}"),
            )


def overlaps(setup: TestSetup) -> Cases:
    for area, format in targets(setup):
        where = place(area, format)
        for name, about, sources in _OVERLAPS:
            made = probe(area, format, *_ranges(area, sources, DESTINATION))
            if format in CROSS_FORMATS:
                expect = refused(Code.OVERLAPPING_RANGE)
                yield Case(f"overlap/{name}/{where}", about, made, expect)
            else:
                # The host should not do this. The proposal describes the outcome, not a refusal.
                expect = Expect(COPY, tolerated=(Code.OVERLAPPING_RANGE, Code.INVALID_FIELD))
                wording = "success, with only the sources' blocks in the destination"
                yield Case(f"overlap/{name}/{where}", about, made, expect, wording)
        for name, about, sources in _NEIGHBOURS:
            made = probe(area, format, *_ranges(area, sources, DESTINATION))
            yield Case(f"overlap/{name}/{where}", about, made)


def unwritten(setup: TestSetup) -> Cases:
    for area in plain_areas(setup) if setup.controller.oncs & Oncs.DATASET_MANAGEMENT else ():
        for format in probe_builders.formats_for(setup, area)[:1]:
            where, hollow = place(area, format), ProbeRange(area.nsid, patterns.hole(area).start, 2)
            made = probe(area, format, hollow, dulbe=False)
            about = "Deallocated blocks, which must arrive as Read returns them."
            yield Case(f"unwritten/content/{where}", about, made, Expect(_UNWRITTEN))
            if area.format.pi_type:
                checking = made._replace(
                    ranges=(probe_builders.checked(area, hollow.slba - area.slba, 2),),
                    prinfor=probe_builders.all_checks(area),
                )
                about = "Deallocated blocks, whose all-ones tags switch the checks off."
                yield Case(f"unwritten/checked/{where}", about, checking, Expect("TP4068c 6.7.1.1"))
            if area.namespace.identify.nsfeat & DULBE_SUPPORTED:
                expect = refused(Code.UNWRITTEN_BLOCK, _UNWRITTEN, faulty=0)
                about = "Deallocated blocks under DULBE."
                yield Case(f"unwritten/dulbe/{where}", about, made._replace(dulbe=True), expect)
                written = probe(area, format, source_range(area, 2, 2), dulbe=True)
                about = "Written blocks under DULBE."
                yield Case(f"unwritten/dulbe-written/{where}", about, written, Expect(_UNWRITTEN))


def dword0(setup: TestSetup) -> Cases:
    for area, format in targets(setup):
        where, sound = (
            place(area, format),
            [source_range(area, 4, 2), source_range(area, 9), source_range(area, 1, 2)],
        )
        beyond = ProbeRange(area.nsid, area.namespace.size, 1)
        faults = [("out-of-range", "lies past the end", beyond, 0, Code.LBA_OUT_OF_RANGE)]
        if area.format.pi_type:
            bad = source_range(area, Flaw.GUARD)
            faults.append(("guard", "has a wrong guard", bad, CHECK_GUARD, Code.GUARD_CHECK))
        for name, fault, bad, prinfor, status in faults:
            for index in (0, 1, 3):
                yield Case(
                    f"dword0/{name}/{where}/range{index}",
                    f"Range {index} of four {fault}.",
                    probe(area, format, *sound[:index], bad, *sound[index:], prinfor=prinfor),
                    refused(status, COMPLETION, faulty=index)._replace(exact_dword0=True),
                )
        if _two_blocks_are_atomic(setup, area):
            yield Case(
                f"dword0/atomic/{where}",
                "Range 1 fails, in a Copy that is small enough to be one atomic write.",
                probe(area, format, source_range(area, 4), beyond),
                Expect("TP4130a 3.2.2.STBD2", (Code.LBA_OUT_OF_RANGE,), barred=(0,)),
            )


def _two_blocks_are_atomic(setup: TestSetup, area: Area) -> bool:
    atomicity = Atomicity.of(setup.controller, area.namespace.identify)
    single = bool(setup.controller.oncs & Oncs.NVMCSA)
    return single and atomicity.covers(patterns.destination(area), 2)


def zones(setup: TestSetup) -> Cases:
    for area in setup.areas.values():
        for format in probe_builders.formats_for(setup, area) if area.zoned else ():
            where, made = (
                place(area, format),
                probe(area, format, source_range(area, 7, 2), source_range(area, 1)),
            )
            if area.format.pi_type:
                made = probe_builders.generating(made._replace(prinfor=PRACT))
            about = "Two ranges to an empty zone, whose write pointer must follow."
            yield Case(f"zones/append/{where}", about, made, Expect(_ZONES))
            yield Case(
                f"zones/write-pointer/{where}",
                "A destination ahead of the write pointer.",
                probe(area, format, source_range(area, 7), sdlba=made.sdlba + 1),
                refused(Code.ZONE_INVALID_WRITE, _ZONES),
            )
