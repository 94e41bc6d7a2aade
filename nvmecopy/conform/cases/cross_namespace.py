"""Formats 2h and 3h: SNSID, mixed sources, each pair of formats, and Fast Copy Only."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import permutations, product

from nvmecopy.conform import patterns, probe_builders, rules
from nvmecopy.conform.cases.case import Case, Cases, between, first_targets, place, refused
from nvmecopy.conform.oracle import corresponding, matching
from nvmecopy.conform.probe import Expect, Probe, ProbeRange, Skip
from nvmecopy.conform.probe_builders import fit, probe, source_range
from nvmecopy.conform.scratch import Area, TestSetup
from nvmecopy.protocol.commands.copy import CROSS_FORMATS
from nvmecopy.protocol.entries import ALL_NAMESPACES
from nvmecopy.protocol.identify.controller import Oncs
from nvmecopy.protocol.protection.pi import PRACT
from nvmecopy.protocol.status import Code


def _representatives(setup: TestSetup) -> list[Area]:
    """Return up to three areas of each kind, which keeps the matrix small on a large subsystem."""
    seen: Counter[object] = Counter()
    chosen = []
    for area in setup.areas.values():
        seen[area.format, area.zoned] += 1
        if seen[area.format, area.zoned] <= 3:
            chosen.append(area)
    return chosen


def area_pairs(setup: TestSetup) -> Iterator[tuple[Area, Area, int]]:
    """Yield each source and destination that format 2h or 3h suits, with that format."""
    for destination, source in product(_representatives(setup), repeat=2):
        if format := probe_builders.cross_format(setup, source, destination):
            yield source, destination, format


def _incompatible(*barred: int) -> Expect:
    return Expect(rules.PAIRING, (Code.INCOMPATIBLE_NAMESPACE,), barred=barred, faulty=barred)


def snsids(setup: TestSetup) -> Cases:
    nn = setup.controller.nn
    invalid = refused(Code.INVALID_NAMESPACE, rules.SNSID)
    values = [
        ("zero", "SNSID is 0", 0, invalid),
        ("broadcast", "SNSID is FFFFFFFFh", ALL_NAMESPACES, invalid),
    ]
    if nn < ALL_NAMESPACES - 1:
        values.append(("above-nn", "SNSID is above NN", nn + 1, invalid))
    if inactive := setup.inactive_nsid:
        expect = refused(Code.INVALID_FIELD, rules.SNSID)
        values.append(("inactive", "SNSID is inactive", inactive, expect))
    for nsid in [n for n, namespace in setup.namespaces.items() if not namespace.has_blocks][:1]:
        values.append(
            ("no-blocks", "The source's command set has no blocks", nsid, _incompatible())
        )
    for area, format in first_targets(setup):
        if format not in CROSS_FORMATS:
            continue
        for (name, about, nsid, expect), index in product(values, (0, 1)):
            ranges = (source_range(area, 2, 2), ProbeRange(nsid, area.slba + 1, 1))[1 - index :]
            yield Case(
                f"snsid/{name}/{place(area, format)}/range{index}",
                f"{about}, in range {index}.",
                fit(setup, probe(area, format, *ranges), ranges=len(ranges)),
                expect._replace(faulty=(index,)),
            )


def mixed(setup: TestSetup) -> Cases:
    areas = _representatives(setup)
    for area in areas:
        format = probe_builders.cross_format(setup, area, area)
        if format is None:
            continue
        others = [other for other in areas if other is not area]
        alike = [other for other in others if matching(other.format, area.format)][:2]
        for order in _orders(area, alike):
            names = "-".join(f"ns{source.nsid}" for source in order)
            ranges = [source_range(source, 3 + 5 * n, 1 + n % 2) for n, source in enumerate(order)]
            # The next range after a foreign one is where a controller can forget to switch back.
            back = any(order[n] is area is not order[n - 1] for n in range(1, len(order)))
            yield Case(
                f"mixed/{'own-after-other' if back else 'order'}/{names}-to-ns{area.nsid}",
                f"Ranges from namespaces {', '.join(str(each.nsid) for each in order)} in turn.",
                fit(setup, probe(area, format, *ranges), ranges=len(ranges)),
            )
        for other in alike:
            if not area.zoned and not other.zoned:
                yield _same_lbas(setup, area, other, format)
        for other in others:
            yield from _spoilt(setup, area, other, format)


def _orders(own: Area, alike: list[Area]) -> list[tuple[Area, ...]]:
    if not alike:
        return []
    orders = [order for n in (2, 3) for order in product((own, alike[0]), repeat=n)]
    if len(alike) > 1:
        orders += permutations((own, *alike))
    return [order for order in orders if any(source is not own for source in order)]


def _same_lbas(setup: TestSetup, area: Area, other: Area, format: int) -> Case:
    sdlba = patterns.destination(area)
    hole = patterns.hole(other)
    trial: Probe | Skip = fit(setup, probe(area, format, ProbeRange(other.nsid, sdlba, 2)))
    if not other.holds(sdlba, 2) or sdlba in hole or sdlba + 1 in hole:
        trial = Skip("It needs scratch areas that start at the same LBA in both namespaces.")
    about = "The destination's own LBAs, but in another namespace, which is no overlap."
    return Case(f"mixed/same-lbas/{between(other, area)}", about, trial, Expect(rules.OVERLAP))


def _spoilt(setup: TestSetup, area: Area, other: Area, format: int) -> Cases:
    """Yield commands whose range 0 sets the handling, and whose range 1 does not fit it."""
    own = source_range(area, 2, 2)
    foreign = source_range(other, 6)
    where = between(other, area)
    if matching(other.format, area.format):
        return
    made = fit(setup, probe(area, format, own, foreign), ranges=2)
    if not corresponding(other.format, area.format):
        about = "Range 1 comes from a namespace of another format."
        yield Case(f"mixed/incompatible-later/{where}", about, made, _incompatible(1))
        return
    made = made._replace(prinfor=PRACT)
    made = probe_builders.generating(made) if area.format.pi_type else made
    about = "One command has sources with and without PI."
    yield Case(f"mixed/pi-and-none/{where}/own-first", about, made, _incompatible(1))
    turned = made._replace(ranges=made.ranges[::-1])
    yield Case(f"mixed/pi-and-none/{where}/own-last", about, turned, _incompatible(1))


def pairs(setup: TestSetup) -> Cases:
    for source, destination, format in area_pairs(setup):
        for reads, writes in product((0, 1), repeat=2):
            name, expect = _pairing(source, destination, bool(reads), bool(writes))
            ranges = [source_range(source, 9, 2), source_range(source, 1, 2)]
            if expect.statuses != (Code.SUCCESS,):
                ranges = [source_range(source, 9)]  # one block is atomic, so it may not be spoilt
            elif source.format.wide > destination.format.wide:
                del ranges[1]
            made = fit(setup, probe(destination, format, *ranges, prinfor=reads * PRACT))
            if writes:
                made = probe_builders.generating(made)
            yield Case(
                f"pair/{name}/{between(source, destination)}/pract{reads}{writes}",
                f"From ({source.format}) to ({destination.format}), with PRACT {reads} in PRINFOR "
                f"and {writes} in PRINFOW.",
                made,
                expect,
            )


def _pairing(source: Area, destination: Area, reads: bool, writes: bool) -> tuple[str, Expect]:
    """Return the name and the result of a pair, by the paragraphs of TP4130a 3.2.2.STBD4.2."""
    one = source.format
    other = destination.format
    if one.pi_type and other.pi_type and reads != writes:
        also = () if matching(one, other) else (Code.INCOMPATIBLE_NAMESPACE,)
        return "pract-mismatch", Expect(rules.PAIRING, (Code.INVALID_FIELD, *also))
    if matching(one, other):
        handling = "replace" if writes else "pass"
        return handling if one.pi_type else "plain", Expect(rules.PAIRING)
    if not corresponding(one, other):
        return "incompatible", _incompatible(0)
    if not (writes if other.pi_type else reads):
        return "pract-missing", Expect(rules.PAIRING, (Code.INCOMPATIBLE_NAMESPACE,))
    return "insert" if other.pi_type else "strip", Expect(rules.PAIRING)


def fast_copy(setup: TestSetup) -> Cases:
    statuses: tuple[int, ...] = (Code.SUCCESS, Code.FAST_COPY_NOT_POSSIBLE)
    about = "Fast Copy Only."
    if setup.controller.oncs & Oncs.NVMAFC:
        statuses = (Code.SUCCESS,)
        about = "Fast Copy Only, where NVMAFC says that all are fast."
    for source, destination, format in area_pairs(setup):
        if not matching(source.format, destination.format):
            continue
        fast = source_range(source, 5, 2, fco=True)
        where = between(source, destination)
        # Any part of the range may have been copied before the controller gives up.
        for name, ranges in (
            ("only-range", [fast]),
            ("later-range", [source_range(source, 1), fast]),
        ):
            made = fit(setup, probe(destination, format, *ranges), ranges=len(ranges))
            yield Case(f"fco/{name}/{where}", about, made, Expect(rules.FAST_COPY, statuses))
