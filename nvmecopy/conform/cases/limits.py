"""The limits, the ends of a namespace, bad NSIDs, and the descriptor formats."""

from __future__ import annotations

from itertools import permutations

from nvmecopy.conform import patterns, probe_builders, rules
from nvmecopy.conform.cases.case import Case, Cases, between, first_targets, place, refused, targets
from nvmecopy.conform.harness import LARGEST_THROWAWAY
from nvmecopy.conform.oracle import matching, with_other_readings
from nvmecopy.conform.patterns import DESTINATION, MARGIN
from nvmecopy.conform.probe import Expect, Probe, ProbeRange, Skip
from nvmecopy.conform.probe_builders import fit, probe, source_range
from nvmecopy.conform.scratch import LOW_LBAS, SMALLEST, SOUND, Area, TestSetup
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, FORMATS, MAX_RANGES, WIDE_FORMATS
from nvmecopy.protocol.commands.io import MAX_BLOCKS
from nvmecopy.protocol.entries import ALL_NAMESPACES
from nvmecopy.protocol.status import Code

_FITS = Expect(rules.LIMITS)
_TOO_BIG = refused(Code.SIZE_LIMIT_EXCEEDED, rules.LIMITS)
_OUT_OF_RANGE = refused(Code.LBA_OUT_OF_RANGE, rules.BOUNDS)
_ANY_STATUS = range(1 << 11)  # SCT and SC
_STAGGER = 8  # sources start up to this many blocks apart, so that they can be told from each other


def limits(setup: TestSetup) -> Cases:
    for area, format in targets(setup):
        yield from _limits(area, format)
    yield from _whose_mssrl(setup)


def _limits(area: Area, format: int) -> Cases:
    where = place(area, format)
    identify = area.namespace.identify
    mssrl = identify.mssrl
    mcl = identify.mcl
    max_ranges = identify.msrc + 1
    if not mssrl or not mcl:
        yield Case(f"limit/zero/{where}", "Any limit.", Skip("MSSRL or MCL is 0."))
        return

    def case(rule: str, about: str, lengths: list[int], *, legal: bool = False) -> Case:
        made = _long(area, area, format, lengths)
        if legal:
            return Case(f"limit/{rule}/{where}", about, made, _FITS)
        expect = _TOO_BIG
        if max(lengths) == mssrl + 1 and sum(lengths) <= mcl:
            expect = expect._replace(unclear={Code.SUCCESS: rules.RAW_NLB})
        if area.zoned and sum(lengths) > area.zone_capacity:
            expect = expect._replace(inconclusive=(Code.ZONE_BOUNDARY,))
        return Case(f"limit/{rule}/{where}", about, _economical(made), expect)

    # One block more than MSSRL can be read as legal, so two more are tried where NLB can say that.
    past = min(mssrl + 2, MAX_BLOCKS)
    for rule, length in (("at", mssrl), ("one-past", mssrl + 1), ("past", past)):
        if rule != "one-past" or length < past:
            about = f"One range of {length} blocks, where MSSRL is {mssrl} and MCL is {mcl}."
            yield case(f"{rule}-mssrl", about, [length], legal=rule == "at")
    if max_ranges > 1:
        about = f"Range 1 has {past} blocks, where MSSRL is {mssrl}."
        yield case("past-mssrl-later", about, [1, past])
    for edge, over, expect in (("at", 0, _FITS), ("past", 1, _TOO_BIG)):
        total = mcl + over
        ranges = max_ranges + over
        about = f"{total} blocks in all, where MCL is {mcl}."
        if total <= mssrl * max_ranges:
            yield case(f"{edge}-mcl", about, _lengths(total, mssrl), legal=not over)
        else:
            reason = Skip("MSRC and MSSRL keep every command within MCL.")
            yield Case(f"limit/{edge}-mcl/{where}", about, reason, expect)

        trial: Probe | Skip = Skip(f"NR cannot count more than {MAX_RANGES} ranges.")
        if ranges <= MAX_RANGES:
            trial = probe(area, format, *(source_range(area, n * 7 % SOUND) for n in range(ranges)))
        about = f"{ranges} ranges of one block, where MSRC allows {max_ranges}."
        yield Case(f"limit/{edge}-msrc/{where}", about, trial, expect)


def largest(area: Area, format: int) -> Probe | None:
    """Return about the largest legal Copy that the area has room for, or None if a limit is 0."""
    identify = area.namespace.identify
    # The area also holds one range's sources, and the write guard wants a margin for each range.
    room = (area.blocks - DESTINATION - _STAGGER) // 3 - MARGIN
    memory = LARGEST_THROWAWAY // area.format.data_size
    total = min(identify.mcl, identify.mssrl * (identify.msrc + 1), room, memory)
    if total < 1:
        return None
    return _long(area, area, format, _lengths(total, identify.mssrl))


def _lengths(total: int, mssrl: int) -> list[int]:
    """Return the lengths of the fewest ranges that hold `total` blocks."""
    return [min(mssrl, total - done) for done in range(0, total, mssrl)]


def _whose_mssrl(setup: TestSetup) -> Cases:
    """Yield a range that passes only its source's MSSRL, and one for its destination's."""
    found: dict[str, Case] = {}
    for source, area in permutations(setup.areas.values(), 2):
        format = probe_builders.cross_format(setup, source, area)
        theirs = source.namespace.identify
        own = area.namespace.identify
        length = min(theirs.mssrl, own.mssrl) + 1
        if not (format and matching(source.format, area.format)) or theirs.mssrl == own.mssrl:
            continue
        if not 1 < length <= min(theirs.mcl, own.mcl):
            continue
        if own.mssrl < length:
            side = "destination"
            expect = _TOO_BIG._replace(unclear={Code.SUCCESS: rules.WHOSE_MSSRL})
        else:
            side = "source"
            expect = _FITS._replace(unclear={Code.SIZE_LIMIT_EXCEEDED: rules.WHOSE_MSSRL})
        name = f"limit/{side}-mssrl/{between(source, area)}"
        about = f"One range of {length} blocks, which passes only the {side}'s MSSRL."
        found.setdefault(side, Case(name, about, _long(source, area, format, [length]), expect))
    yield from found.values()


def _long(source: Area, area: Area, format: int, lengths: list[int]) -> Probe:
    """Return a probe with ranges of these lengths, and the destination behind them all."""
    start = 0 if source.zoned else DESTINATION
    ranges = [
        source_range(source, start + n % _STAGGER, length) for n, length in enumerate(lengths)
    ]
    if area.zoned:
        return probe(area, format, *ranges)
    sdlba = area.slba + DESTINATION + _STAGGER + max(lengths) + MARGIN
    return probe(area, format, *ranges, sdlba=sdlba)


def _economical(made: Probe) -> Probe:
    """Return a probe that is to be refused in a form that needs less room and memory, if it must.

    Then only its destination is scratch. Its sources are other blocks of the namespace, and are
    only read.
    """
    area = made.area
    longest = max(entry.blocks for entry in made.ranges)
    reach = made.total + len(made.ranges) + MARGIN
    small = made.total * area.format.data_size <= LARGEST_THROWAWAY
    if area.zoned:
        roomy = made.total + _STAGGER <= area.zone_capacity
        if (small and roomy) or longest + _STAGGER > area.namespace.zone_size:
            return made  # a longer source would run into the destination's zone
        return made._replace(status_only=True, dulbe=False)
    if small and area.holds(made.sdlba, reach):
        return made
    sdlba = patterns.destination(area)
    for slba in (sdlba + reach, area.slba - longest):
        if 0 <= slba <= area.namespace.size - longest:
            ranges = tuple(entry._replace(slba=slba) for entry in made.ranges)
            return made._replace(sdlba=sdlba, ranges=ranges, status_only=True, dulbe=False)
    return made


def destination_nsids(setup: TestSetup) -> Cases:
    """Yield the NSIDs that Linux never forwards. Each Copy is of one block onto itself."""
    if not setup.any_nsid:
        return
    nn = setup.controller.nn
    invalid = refused(Code.INVALID_NAMESPACE, rules.NSID)
    inactive = refused(Code.INVALID_FIELD, rules.NSID)
    values = (
        ("zero", "0", 0, invalid),
        ("broadcast", "FFFFFFFFh", ALL_NAMESPACES, inactive._replace(tolerated=_ANY_STATUS)),
        ("above-nn", "above NN", nn + 1 if nn < ALL_NAMESPACES - 1 else None, invalid),
        ("inactive", "inactive", setup.inactive_nsid, inactive),
    )
    plain = [each for each in first_targets(setup) if each[1] not in CROSS_FORMATS]
    for area, format in plain[:1]:
        made = probe(area, format, ProbeRange(area.nsid, patterns.destination(area), 1))
        for name, words, nsid, expect in values:
            if nsid is not None:
                yield Case(
                    f"dnsid/{name}/{format}h",
                    f"The command's NSID is {words}.",
                    made._replace(bad_nsid=nsid, status_only=True),
                    expect._replace(inconclusive=(Code.OVERLAPPING_RANGE,)),
                )


def bounds(setup: TestSetup) -> Cases:
    for area, format in targets(setup):
        where = place(area, format)
        size = area.namespace.size
        sources = [
            ("source-at-end", "The source starts just past the last block.", size, 1),
            ("source-across-end", "The source starts at the last block, and goes on.", size - 1, 2),
            ("source-wraps", "The source's last LBA overflows 64 bits.", (1 << 64) - 1, 2),
            ("source-high", "Only the upper half of SLBA is out of range.", _aliased(area, 1), 1),
        ]
        # A range that passes the end also leaves its zone.
        expect = _OUT_OF_RANGE._replace(inconclusive=(Code.ZONE_BOUNDARY,) if area.zoned else ())
        for name, about, slba, blocks in sources:
            made = probe(area, format, ProbeRange(area.nsid, slba, blocks), dulbe=False)
            yield Case(f"bounds/{name}/{where}", about, made, expect)
        about = "The second descriptor is out of range, if it is looked for in the right place."
        made = probe_builders.stride_probe(area, format)
        yield Case(f"bounds/second-source/{where}", about, made, _OUT_OF_RANGE)
        if format == probe_builders.formats_for(setup, area)[0] and not area.zoned:
            yield from _destination_bounds(setup, area, format)


def _destination_bounds(setup: TestSetup, area: Area, format: int) -> Cases:
    where = place(area, format)
    size = area.namespace.size
    made = probe(area, format, source_range(area, 1, 2))
    short = fit(setup, made)
    about = "The destination's second block is past the end."
    made = made._replace(sdlba=size - 1)
    yield Case(f"bounds/destination-across-end/{where}", about, made, _OUT_OF_RANGE)
    about = "Only the upper half of SDLBA is wrong."
    made = short._replace(sdlba=_aliased(area))
    yield Case(f"bounds/destination-high/{where}", about, made, _OUT_OF_RANGE)
    if area.end == size:
        made = fit(setup, probe(area, format, ProbeRange(area.nsid, size - 2, 2)))
        yield Case(f"bounds/last-source/{where}", "The source ends with the namespace.", made)
        about = "The destination ends with the namespace."
        made = short._replace(sdlba=size - short.total)
        yield Case(f"bounds/last-destination/{where}", about, made)
    high = LOW_LBAS + area.slba
    about = "Both sides need more than 32 bits."
    if area.holds(high, SMALLEST):
        made = probe(area, format, ProbeRange(area.nsid, high + 1, 2), sdlba=high + DESTINATION)
        yield Case(f"bounds/above-32-bits/{where}", about, fit(setup, made))


def _aliased(area: Area, offset: int = DESTINATION) -> int:
    """Return an LBA past the end whose lower half is that of a scratch block."""
    size = area.namespace.size
    return (size + -size % LOW_LBAS + area.slba + offset) % (1 << 64)


def formats(setup: TestSetup) -> Cases:
    ocfs = setup.controller.ocfs
    for area in setup.areas.values():
        guard = f"the {area.format.guard}b guard" if area.format.pi_type else "no PI"
        # Not 4h: later specifications give it a meaning.
        for format in (*FORMATS, 0x5, 0xF):
            about = f"Format {format:X}h in a namespace with {guard}"
            made = fit(setup, probe(area, format, source_range(area, 2, 2)))
            if not ocfs >> format & 1:
                name = "unsupported"
                expect = refused(Code.INVALID_FIELD, rules.FORMAT)
                about += "; the controller does not advertise it"
            elif format not in FORMATS:
                continue
            elif not area.format.pi_type:
                name = "no-pi"
                expect = Expect(rules.DATA)
            elif area.format.wide == (format in WIDE_FORMATS):
                name = "fits-guard"
                expect = Expect(rules.DATA)
            else:
                name = "wrong-guard"
                expect = refused(Code.INVALID_NAMESPACE, rules.GUARD_FORMAT)
            unclear = name != "unsupported" and with_other_readings(setup, made, expect).unclear
            name = f"format/{name}/{place(area, format)}"
            yield Case(name, f"{about}.", made, expect, advice=bool(unclear))
