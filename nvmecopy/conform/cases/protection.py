"""Protection information: PRACT, each check on each side, and the tags that switch checks off."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from nvmecopy.conform import patterns, probe_builders, rules
from nvmecopy.conform.cases.case import Case, Cases, between, place, refused, targets
from nvmecopy.conform.cases.cross_namespace import area_pairs
from nvmecopy.conform.oracle import corresponding, matching
from nvmecopy.conform.patterns import APP_TAG, ROLLOVER, Flaw
from nvmecopy.conform.probe import Expect, Probe, ProbeRange
from nvmecopy.conform.probe_builders import all_checks, checked, fit, probe
from nvmecopy.conform.scratch import Area, TestSetup
from nvmecopy.protocol.commands.copy import CROSS_FORMATS
from nvmecopy.protocol.protection.pi import CHECK_APP, CHECK_GUARD, CHECK_REF, PRACT
from nvmecopy.protocol.status import Code

_PASSES = Expect(rules.CHECKS)
_STORAGE = 0x10  # stands for STCR or STCW, beside the bits of PRCHK

_FLAWS = (
    ("guard", "guard", Flaw.GUARD, CHECK_GUARD, Code.GUARD_CHECK),
    ("app-tag", "application tag", Flaw.APP_TAG, CHECK_APP, Code.APP_TAG_CHECK),
    ("ref-tag", "reference tag", Flaw.REF_TAG, CHECK_REF, Code.REF_TAG_CHECK),
    ("storage-tag", "storage tag", Flaw.STORAGE_TAG, _STORAGE, Code.STORAGE_TAG_CHECK),
)


class _Side(NamedTuple):
    """One place where blocks of `source` are checked."""

    setup: TestSetup
    name: str  # "read" or "write"
    where: str
    source: Area
    template: Probe

    @property
    def checks(self) -> int:
        """The checks that sound blocks pass here."""
        area = self.source
        if self.name == "read":
            storage = _STORAGE if probe_builders.checks_storage_on_read(area) else 0
            return all_checks(area) | storage
        # Type 1 tags that pass through are those of the old place.
        stale = CHECK_REF if area.format.pi_type == 1 else 0
        return all_checks(area) & ~stale | (_STORAGE if patterns.checked_storage_bit(area) else 0)

    def probe(self, checks: int, *ranges: ProbeRange, blocks: int = 1) -> Probe:
        """Return a probe with these checks. On the write side it takes the first range's tags."""
        whole = self.template._replace(ranges=ranges)
        ranges = fit(self.setup, whole, ranges=len(ranges), blocks=blocks).ranges
        made = self.template
        storage = bool(checks & _STORAGE)
        prchk = checks & ~_STORAGE
        if self.name == "read":
            return made._replace(ranges=ranges, prinfor=made.prinfor | prchk, stcr=storage)
        return made._replace(
            ranges=tuple(ProbeRange(entry.nsid, entry.slba, entry.blocks) for entry in ranges),
            prinfow=prchk,
            stcw=storage,
            tags=ranges[0].tags,
            lbat=ranges[0].elbat,
            lbatm=ranges[0].elbatm,
        )

    def case(self, rule: str, about: str, made: Probe, expect: Expect = _PASSES) -> Case:
        name = f"pi/{self.name}-{rule}/{self.where}"
        return Case(name, f"{self.name.capitalize()} side: {about}", made, expect)


def cases(setup: TestSetup) -> Cases:
    for area, format in targets(setup):
        if area.format.pi_type:
            where = place(area, format)
            bare = probe(area, format)
            yield from _pract(setup, area, format)
            for name in ("read", "write"):
                side = _Side(setup, name, where, area, bare)
                yield from (*_flaws(side), *_values(side), *_escapes(side), *_reference(side))
            replacing = probe_builders.generating(bare._replace(prinfor=PRACT))
            yield from _flaws(
                _Side(setup, "read", f"{where}/replace", area, replacing), spared=False
            )
    for side in _across(setup):
        yield from _flaws(side, spared=False)


def _across(setup: TestSetup) -> Iterator[_Side]:
    """Yield sides between namespaces, where the checks must follow the source's format."""
    for source, destination, format in area_pairs(setup):
        if source is destination or not source.format.pi_type:
            continue
        where = between(source, destination)
        bare = probe(destination, format)
        if corresponding(source.format, destination.format):
            yield _Side(setup, "read", f"{where}/strip", source, bare._replace(prinfor=PRACT))
        elif matching(source.format, destination.format):
            yield from (_Side(setup, name, where, source, bare) for name in ("read", "write"))


def _pract(setup: TestSetup, area: Area, format: int) -> Cases:
    where = place(area, format)
    made = probe(area, format, checked(area, 9, 2), checked(area, 1, 3), prinfor=all_checks(area))
    whole = made._replace(stcr=probe_builders.checks_storage_on_read(area))
    made = fit(setup, whole)
    about = "PI passes through, and each range is checked against its own tags."
    yield Case(f"pi/pass/{where}", about, made, Expect(rules.HANDLING))
    about = "PI is replaced, and the new reference tags run on across the ranges."
    whole = whole._replace(prinfor=whole.prinfor | PRACT, prinfow=all_checks(area), lbatm=0xFFFF)
    whole = probe_builders.generating(whole)
    replace = fit(setup, whole)
    yield Case(f"pi/replace/{where}", about, replace, Expect(rules.HANDLING))
    if format not in CROSS_FORMATS:  # the pairs cover the others
        for reads, writes in ((0, 1), (1, 0)):
            plain = probe(area, format, probe_builders.source_range(area, 9), prinfor=reads * PRACT)
            yield Case(
                f"pi/pract-mismatch/{where}/pract{reads}{writes}",
                f"PRACT is {reads} in PRINFOR and {writes} in PRINFOW.",
                probe_builders.generating(plain) if writes else plain,
                refused(Code.INVALID_FIELD, rules.PRACT),
            )
    if area.format.pi_type == 2 and area.format.ref_bits:
        # It takes two blocks, in one range or in two.
        near_top = replace if replace.total > 1 else fit(setup, whole, blocks=2)
        near_top = near_top._replace(tags=replace.tags | area.format.ref_mask)
        about = "New reference tags roll over to 0, and leave the storage tag alone."
        yield Case(f"pi/replace-rollover/{where}", about, near_top, _PASSES)
    if area.format.pi_type == 1 and area.format.ref_bits:
        yield Case(
            f"pi/wrong-ilbrt/{where}",
            "A checked Type 1 ILBRT that is not the destination's LBA.",
            replace._replace(tags=replace.tags ^ 1),
            Expect(
                rules.INITIAL_TAG, (Code.INVALID_PI,), tolerated=(Code.SUCCESS, Code.REF_TAG_CHECK)
            ),
        )


def _flaws(side: _Side, spared: bool = True) -> Cases:
    """Yield a case for each flaw. It is in a second block, so checking the first is not enough."""
    for rule, field, flaw, check, status in _FLAWS:
        if not side.checks & check:
            continue
        source = checked(side.source, flaw - 1, 2)
        expect = refused(status, rules.CHECKS, faulty=0)
        yield side.case(rule, f"a block has a wrong {field}.", side.probe(check, source), expect)
        if spared:
            about = f"a block has a wrong {field}, and only the other checks are on."
            yield side.case(f"{rule}-off", about, side.probe(side.checks & ~check, source))


def _values(side: _Side) -> Cases:
    area = side.source
    format = area.format
    sound = checked(area, 4, 2)
    yield side.case("sound", "every check on sound blocks.", side.probe(side.checks, sound))
    differing = sound._replace(elbat=APP_TAG ^ 0x0010)
    made = side.probe(CHECK_APP, differing._replace(elbatm=0x0FEF))
    yield side.case("app-masked", "the application tag differs only outside its mask.", made)
    made = side.probe(CHECK_APP, differing._replace(elbatm=0x0010))
    expect = refused(Code.APP_TAG_CHECK, rules.CHECKS, faulty=0)
    yield side.case("app-unmasked", "the application tag differs in its one bit.", made, expect)
    if not side.checks & _STORAGE:
        return
    top = 1 << format.storage_mask.bit_length() - 1 + format.ref_bits
    made = side.probe(_STORAGE, sound._replace(tags=sound.tags ^ top))
    expect = refused(Code.STORAGE_TAG_CHECK, rules.CHECKS, faulty=0)
    yield side.case("storage-top", "the storage tag differs in its highest bit.", made, expect)
    if masked := ~format.storage_mask & (1 << format.sts) - 1:
        made = side.probe(_STORAGE, sound._replace(tags=sound.tags ^ masked << format.ref_bits))
        yield side.case("storage-masked", "the storage tag differs only outside LBSTM.", made)


def _escapes(side: _Side) -> Cases:
    area = side.source
    made = side.probe(side.checks, checked(area, Flaw.ESCAPE - 1, 2))
    yield side.case("escape", "a block is all wrong, and its tags switch checks off.", made)
    if area.format.ref_bits:
        made = side.probe(CHECK_GUARD, checked(area, Flaw.HALF_ESCAPE - 1, 2))
        tag = "application" if area.format.pi_type == 3 else "reference"
        about = f"a wrong guard, and only the {tag} tag is all ones."
        yield side.case("no-escape", about, made, refused(Code.GUARD_CHECK, rules.CHECKS, faulty=0))


def _reference(side: _Side) -> Cases:
    # It is fitted to the limits first, since that would change the tags that the cases choose.
    area = side.source
    size = side.probe(0, checked(side.source, 4, 2)).total
    sound = checked(area, 4, size)
    format = area.format
    mismatch = refused(Code.REF_TAG_CHECK, rules.CHECKS)
    wrong = side.probe(CHECK_REF, sound._replace(tags=sound.tags ^ 1))
    if not format.ref_bits:
        return
    if format.pi_type == 3:
        expect = Expect(
            rules.INITIAL_TAG, (Code.INVALID_PI, Code.INVALID_FIELD), tolerated=(Code.SUCCESS,)
        )
        about = "Type 3 has no reference tag check."
        yield side.case("type3-ref", about, side.probe(CHECK_REF, sound), expect)
    elif format.pi_type == 2:
        yield side.case("other-ref", "the reference tag is not the blocks'.", wrong, mismatch)
        top = 1 << format.ref_bits - 1
        made = side.probe(CHECK_REF, sound._replace(tags=sound.tags ^ top))
        yield side.case("ref-top", "the reference tag differs in its highest bit.", made, mismatch)
        made = side.probe(side.checks, checked(area, ROLLOVER, 3), blocks=2)
        yield side.case("rollover", "reference tags roll over to 0.", made)
        size = side.probe(0, sound, sound).ranges[0].blocks
        made = side.probe(CHECK_REF, checked(area, 4, size), checked(area, 4 + size, size))
        yield side.case("ref-runs-on", "the tags of range 1 follow those of range 0.", made)
    elif side.name == "read":
        expect = Expect(rules.INITIAL_TAG, (Code.INVALID_PI,), tolerated=(Code.REF_TAG_CHECK,))
        yield side.case("wrong-eilbrt", "a Type 1 EILBRT that is not the LBA.", wrong, expect)
    else:
        here = patterns.tags(area, side.template.sdlba)
        # With a reference tag of only a few bits, the old one can happen to be right.
        if (here ^ sound.tags) & format.ref_mask:
            made = side.probe(CHECK_REF, sound._replace(tags=here))
            about = "Type 1 tags pass through to an LBA that they do not name."
            yield side.case("stale-ref", about, made, mismatch)
