"""Copies within one namespace: the data, overlaps, unwritten blocks, Dword 0 and zones."""

from __future__ import annotations

from nvmecopy.conform import patterns, probe_builders, rules
from nvmecopy.conform.cases.case import Case, Cases, place, refused, targets
from nvmecopy.conform.patterns import DESTINATION, Flaw
from nvmecopy.conform.probe import Expect, Probe, ProbeRange
from nvmecopy.conform.probe_builders import fit, probe, source_range
from nvmecopy.conform.scratch import Area, TestSetup
from nvmecopy.protocol.commands.copy import CROSS_FORMATS
from nvmecopy.protocol.identify.controller import Oncs
from nvmecopy.protocol.identify.facts import Atomicity
from nvmecopy.protocol.identify.namespace import DULBE_SUPPORTED
from nvmecopy.protocol.protection.pi import CHECK_GUARD, PRACT
from nvmecopy.protocol.status import Code

_OLD_UNWRITTEN = 0x187  # TP4130a gave this code to Overlapping I/O Range

# Sources, as offsets in the area and lengths.
_DATA = (
    ("one-block", "One block.", [(1, 1)]),
    ("one-range", "One range of several blocks.", [(3, 3)]),
    ("order", "Ranges in no order of LBA.", [(20, 2), (2, 3), (11, 1)]),
    ("repeated", "The same source twice.", [(5, 2), (5, 2)]),
    ("shared", "Two sources that share blocks.", [(6, 3), (5, 3)]),
    ("from-above", "A source above the destination.", [(DESTINATION + 20, 2)]),
)

_Shapes = tuple[tuple[str, str, list[tuple[int, int]]], ...]


def _overlaps(n: int) -> _Shapes:
    """Return sources as offsets from SDLBA and lengths. `n` is 3 where the limits allow it."""
    m = max(n, 2)
    return (
        ("identical", "The source is the destination.", [(0, n)]),
        ("ends-inside", "The source ends inside the destination.", [(-1, m)]),
        ("starts-inside", "The source starts in the destination and runs past it.", [(1, m)]),
        ("first-block", "The source's last block is the destination's first.", [(1 - m, m)]),
        ("last-block", "The source's first block is the destination's last.", [(m - 1, m)]),
        (
            "inside",
            "Range 1 lies wholly inside the destination.",
            [(-60, n), (n, 1), (-50, min(n, 2))],
        ),
        (
            "written-earlier",
            "Range 1 reads where range 0 is written.",
            [(-60, min(n, 2)), (0, min(n, 2))],
        ),
        ("written-later", "Range 0 reads where range 1 is written.", [(min(n, 2), 1), (-60, n)]),
    )


def _neighbours(n: int) -> _Shapes:
    return (
        ("just-before", "The source ends just before the destination.", [(-n, n)]),
        ("just-after", "The source starts just after the destination.", [(n, n)]),
        ("later-before", "Range 1 ends just before the destination.", [(-60, n), (-1, 1)]),
        ("later-after", "Range 1 starts just after the destination.", [(-60, n), (n + 1, 1)]),
    )


def _ranges(area: Area, sources: list[tuple[int, int]], base: int = 0) -> list[ProbeRange]:
    return [source_range(area, base + offset, blocks) for offset, blocks in sources]


def data(setup: TestSetup) -> Cases:
    for area, format in targets(setup):
        where = place(area, format)
        for name, about, sources in _DATA:
            made = probe(area, format, *_ranges(area, sources))
            several = 2 if name in ("one-range", "shared") else 1
            made = fit(setup, made, ranges=min(len(sources), 2), blocks=several)
            if name != "from-above" or not area.zoned:
                yield Case(f"data/{name}/{where}", about, made)
        one = fit(setup, probe(area, format, source_range(area, 8, 2)))
        yield Case(f"data/fua/{where}", "Force Unit Access.", one._replace(fua=True))
        yield Case(f"data/limited-retry/{where}", "Limited Retry.", one._replace(lr=True))
        if not area.format.pi_type:
            yield from _prinfo_without_pi(setup, one, where)


def _prinfo_without_pi(setup: TestSetup, made: Probe, where: str) -> Cases:
    source = made.ranges[0]._replace(tags=0x0A0B_0C0D, elbat=0x1122, elbatm=0x3344)
    made = made._replace(ranges=(source,), tags=0x0102_0304, lbat=0x5566, lbatm=0xFFFF)
    made = made._replace(prinfor=0xF, prinfow=0x7)
    expect = Expect(rules.NO_PI)
    if rules.CROSS_NAMESPACE not in setup.proposals:
        about = "PRINFO and tags in a namespace without PI, with equal PRACT bits."
        yield Case(f"data/prchk-ignored/{where}", about, made._replace(prinfow=0xF), expect)
        expect = Expect(rules.PRACT, (Code.INVALID_FIELD,), unclear={Code.SUCCESS: rules.OLD_PRACT})
    about = "PRINFO and tags in a namespace without PI, with unequal PRACT bits."
    yield Case(f"data/prinfo-ignored/{where}", about, made, expect)


def overlaps(setup: TestSetup) -> Cases:
    for area, format in targets(setup, zoned=False):
        where = place(area, format)
        limits = area.namespace.identify
        length = max(1, min(3, limits.mssrl, limits.mcl))
        expect = refused(Code.OVERLAPPING_RANGE, rules.OVERLAP)
        wording = ""
        if format not in CROSS_FORMATS:
            refusals = (Code.OVERLAPPING_RANGE, Code.INVALID_FIELD)
            expect = Expect(
                rules.SHARED_BLOCKS, unclear=dict.fromkeys(refusals, rules.REFUSED_OVERLAP)
            )
            wording = "success, with only the sources' blocks in the destination"
        for name, about, sources in _overlaps(length):
            made = probe(area, format, *_ranges(area, sources, DESTINATION))
            yield Case(f"overlap/{name}/{where}", about, made, expect, wording)
        for name, about, sources in _neighbours(length):
            made = probe(area, format, *_ranges(area, sources, DESTINATION))
            rule = rules.OVERLAP if format in CROSS_FORMATS else rules.DATA
            yield Case(f"overlap/{name}/{where}", about, made, Expect(rule))


def unwritten(setup: TestSetup) -> Cases:
    if not setup.controller.oncs & Oncs.DATASET_MANAGEMENT:
        return
    copies = Expect(rules.UNWRITTEN)
    for area, format in targets(setup, zoned=False):
        if format != probe_builders.formats_for(setup, area)[0]:
            continue
        where = place(area, format)
        offset = patterns.hole(area).start - area.slba
        made = fit(setup, probe(area, format, source_range(area, offset, 2), dulbe=False))
        about = "Deallocated blocks, which must arrive as Read returns them."
        yield Case(f"unwritten/content/{where}", about, made, copies)
        if area.format.pi_type:
            hollow = probe_builders.checked(area, offset, made.total)
            checking = made._replace(ranges=(hollow,), prinfor=probe_builders.all_checks(area))
            about = "Deallocated blocks, whose all-ones tags switch the checks off."
            yield Case(f"unwritten/checked/{where}", about, checking, Expect(rules.CHECKS))
        if area.namespace.identify.nsfeat & DULBE_SUPPORTED:
            expect = refused(Code.UNWRITTEN_BLOCK, rules.UNWRITTEN, faulty=0)
            if rules.CROSS_NAMESPACE not in setup.proposals:
                expect = expect._replace(unclear={_OLD_UNWRITTEN: rules.OLD_UNWRITTEN})
            about = "Deallocated blocks under DULBE."
            yield Case(f"unwritten/dulbe/{where}", about, made._replace(dulbe=True), expect)
            written = fit(setup, probe(area, format, source_range(area, 2, 2), dulbe=True))
            about = "Written blocks under DULBE."
            yield Case(f"unwritten/dulbe-written/{where}", about, written, copies)


def dword0(setup: TestSetup) -> Cases:
    for area, format in targets(setup):
        where = place(area, format)
        sound = _ranges(area, [(4, 2), (9, 1), (1, 2)])
        beyond = ProbeRange(area.nsid, area.namespace.size, 1)
        faults = [("out-of-range", "lies past the end", beyond, 0, Code.LBA_OUT_OF_RANGE)]
        if area.format.pi_type:
            bad = source_range(area, Flaw.GUARD)
            faults.append(("guard", "has a wrong guard", bad, CHECK_GUARD, Code.GUARD_CHECK))
        for name, fault, bad, prinfor, status in faults:
            rule = rules.CHECKS if prinfor else rules.BOUNDS
            for index in (0, 1, 3):
                made = probe(area, format, *sound[:index], bad, *sound[index:], prinfor=prinfor)
                made = fit(setup, made, ranges=index + 1)
                yield Case(
                    f"dword0/{name}/{where}/range{index}",
                    f"Range {index} {fault}.",
                    made,
                    refused(status, rule, faulty=index)._replace(exact_dword0=True),
                )
        if _two_blocks_are_atomic(setup, area):
            yield Case(
                f"dword0/atomic/{where}",
                "Range 1 fails, in a Copy that is small enough to be one atomic write.",
                probe(area, format, source_range(area, 4), beyond),
                Expect(rules.ATOMIC, (Code.LBA_OUT_OF_RANGE,), barred=(0,)),
            )


def _two_blocks_are_atomic(setup: TestSetup, area: Area) -> bool:
    atomicity = Atomicity.of(setup.controller, area.namespace.identify)
    single = bool(setup.controller.oncs & Oncs.NVMCSA)
    return single and atomicity.covers(patterns.destination(area), 2)


def zones(setup: TestSetup) -> Cases:
    for area, format in targets(setup):
        if area.zoned:
            made = fit(setup, probe(area, format, *_ranges(area, [(7, 2), (1, 1)])))
            where = place(area, format)
            if area.format.pi_type:
                made = probe_builders.generating(made._replace(prinfor=PRACT))
            about = "A Copy to an empty zone, whose write pointer must follow."
            yield Case(f"zones/append/{where}", about, made, Expect(rules.ZONES))
            yield Case(
                f"zones/write-pointer/{where}",
                "A destination ahead of the write pointer.",
                probe(area, format, source_range(area, 7), sdlba=made.sdlba + 1),
                refused(Code.ZONE_INVALID_WRITE, rules.ZONES),
            )
