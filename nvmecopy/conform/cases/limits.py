"""The limits, the ends of a namespace, and the descriptor formats."""

from __future__ import annotations

from nvmecopy.conform import probe_builders
from nvmecopy.conform.cases.case import COPIES, Case, Cases, place, plain_areas, refused, targets
from nvmecopy.conform.patterns import DESTINATION, MARGIN, SOUND
from nvmecopy.conform.probe import Probe, ProbeRange, Skip
from nvmecopy.conform.probe_builders import probe, source_range
from nvmecopy.conform.scratch import LOW_LBAS, SMALLEST, Area, TestSetup
from nvmecopy.protocol.commands.copy import FORMATS, MAX_RANGES, WIDE_FORMATS
from nvmecopy.protocol.status import Code

_TOO_BIG = refused(Code.SIZE_LIMIT_EXCEEDED)
_OUT_OF_RANGE = refused(Code.LBA_OUT_OF_RANGE, "NVMe Base, LBA Out of Range")


def limits(setup: TestSetup) -> Cases:
    for area, format in targets(setup):
        where, identify = place(area, format), area.namespace.identify
        mssrl, mcl, max_ranges = identify.mssrl, identify.mcl, identify.msrc + 1
        if not mssrl or not mcl:
            yield Case(f"limit/zero/{where}", "Any limit.", Skip("MSSRL or MCL is 0."))
            continue
        for edge, over, expect in (("at", 0, COPIES), ("past", 1, _TOO_BIG)):
            length, total, ranges = mssrl + over, mcl + over, max_ranges + over
            about = f"One range of {length} blocks, where MSSRL is {mssrl}."
            yield Case(f"limit/{edge}-mssrl/{where}", about, _long(area, format, [length]), expect)

            trial: Probe | Skip = Skip("MSRC and MSSRL keep every command within MCL.")
            if total <= mssrl * max_ranges:
                whole, rest = divmod(total, mssrl)
                trial = _long(area, format, [mssrl] * whole + [rest] * bool(rest))
            about = f"{total} blocks in all, where MCL is {mcl}."
            yield Case(f"limit/{edge}-mcl/{where}", about, trial, expect)

            trial = Skip(f"NR cannot count more than {MAX_RANGES} ranges.")
            if ranges <= MAX_RANGES:
                trial = probe(
                    area, format, *(source_range(area, n * 7 % SOUND) for n in range(ranges))
                )
            about = f"{ranges} ranges of one block, where MSRC allows {max_ranges}."
            yield Case(f"limit/{edge}-msrc/{where}", about, trial, expect)
        if max_ranges > 1:
            yield Case(
                f"limit/past-mssrl-later/{where}",
                f"Range 1 has {mssrl + 1} blocks, where MSSRL is {mssrl}.",
                _long(area, format, [1, mssrl + 1]),
                _TOO_BIG,
            )


def _long(area: Area, format: int, lengths: list[int]) -> Probe:
    """Sources that each start a little further on, and the destination behind them all."""
    ranges = [source_range(area, DESTINATION + n % 8, length) for n, length in enumerate(lengths)]
    return probe(area, format, *ranges, sdlba=area.slba + DESTINATION + 8 + max(lengths) + MARGIN)


def bounds(setup: TestSetup) -> Cases:
    for area, format in targets(setup):
        where, size = place(area, format), area.namespace.size
        sources = [
            ("source-at-end", "The source starts just past the last block.", size, 1),
            ("source-across-end", "The source starts at the last block, and goes on.", size - 1, 2),
            ("source-wraps", "The source's last LBA overflows 64 bits.", (1 << 64) - 1, 2),
            ("source-high", "Only the upper half of SLBA is out of range.", _aliased(area, 1), 1),
        ]
        for name, about, slba, blocks in sources:
            made = probe(area, format, ProbeRange(area.nsid, slba, blocks), dulbe=False)
            yield Case(f"bounds/{name}/{where}", about, made, _OUT_OF_RANGE)
        about = "The second descriptor is out of range, if it is looked for in the right place."
        made = probe_builders.stride_probe(area, format)
        yield Case(f"bounds/second-source/{where}", about, made, _OUT_OF_RANGE)
        if format == probe_builders.formats_for(setup, area)[0]:
            yield from _destination_bounds(area, format)


def _destination_bounds(area: Area, format: int) -> Cases:
    where, size = place(area, format), area.namespace.size
    made = probe(area, format, source_range(area, 1, 2))
    for name, about, sdlba in (
        ("destination-across-end", "The destination's second block is past the end.", size - 1),
        ("destination-high", "Only the upper half of SDLBA is out of range.", _aliased(area)),
    ):
        yield Case(f"bounds/{name}/{where}", about, made._replace(sdlba=sdlba), _OUT_OF_RANGE)
    if area.end == size:
        last = probe(area, format, ProbeRange(area.nsid, size - 2, 2))
        yield Case(f"bounds/last-source/{where}", "The source is the last two blocks.", last)
        about = "The destination is the last two blocks."
        yield Case(f"bounds/last-destination/{where}", about, made._replace(sdlba=size - 2))
    high = LOW_LBAS + area.slba
    if area.holds(high, SMALLEST):
        made = probe(area, format, ProbeRange(area.nsid, high + 1, 2), sdlba=high + DESTINATION)
        yield Case(f"bounds/above-32-bits/{where}", "Both sides need more than 32 bits.", made)


def _aliased(area: Area, offset: int = DESTINATION) -> int:
    """An LBA past the end whose lower half is that of a scratch block."""
    size = area.namespace.size
    return (size + -size % LOW_LBAS + area.slba + offset) % (1 << 64)


def formats(setup: TestSetup) -> Cases:
    ocfs = setup.controller.ocfs
    for area in plain_areas(setup):
        guard = f"the {area.format.guard}b guard" if area.format.pi_type else "no PI"
        # Not 4h: later specifications give it a meaning.
        for format in (*FORMATS, 0x5, 0xF):
            about = f"Format {format:X}h in a namespace with {guard}"
            made = probe(area, format, source_range(area, 2, 2))
            if not ocfs >> format & 1:
                name, expect = "unsupported", refused(Code.INVALID_FIELD)
                about += "; the controller does not advertise it"
            elif format not in FORMATS:
                continue
            elif not area.format.pi_type:
                name, expect = "no-pi", COPIES
            elif area.format.wide == (format in WIDE_FORMATS):
                name, expect = "fits-guard", COPIES
            else:
                name, expect = "wrong-guard", refused(Code.INVALID_NAMESPACE)
            yield Case(f"format/{name}/{place(area, format)}", f"{about}.", made, expect)
