"""Random commands, and making one that fails as small as it can be."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from functools import partial
from random import Random

from nvmecopy.conform import patterns, probe_builders
from nvmecopy.conform.cases.case import Case, Cases
from nvmecopy.conform.harness import Harness
from nvmecopy.conform.oracle import corresponding, matching, predict
from nvmecopy.conform.probe import Probe, ProbeRange, Skip, Verdict
from nvmecopy.conform.scratch import SOUND, Area, TestSetup
from nvmecopy.protocol.commands.copy import CROSS_FORMATS
from nvmecopy.protocol.entries import ALL_NAMESPACES
from nvmecopy.protocol.protection.pi import CHECK_APP, CHECK_GUARD, CHECK_REF, PRACT
from nvmecopy.text.wording import plural

_MAX_SIZE = 4  # ranges, and blocks in each: any command then fits in 256 scratch blocks
_SHRINKING_STEPS = 100


def random_cases(setup: TestSetup, count: int, seed: int) -> Cases:
    """Yield generated cases. Each has a generator of its own, so that -k can run one alone."""
    if count and not _usable_areas(setup):
        yield Case("random", "Generated commands.", Skip("No descriptor format suits an area."))
        return
    for index in range(count):
        yield _random_case(setup, seed, index)


def named_random_case(setup: TestSetup, name: str) -> Case | None:
    """Return the generated case that has this name, if it is the name of one."""
    match = re.fullmatch(r"random/([0-9]{1,20})/([0-9]{1,5})", name)
    if not match or not _usable_areas(setup):
        return None
    return _random_case(setup, int(match[1]), int(match[2]))


def _usable_areas(setup: TestSetup) -> list[Area]:
    return [area for area in setup.areas.values() if probe_builders.formats_for(setup, area)]


def _random_case(setup: TestSetup, seed: int, index: int) -> Case:
    probe = _Generator(setup, _usable_areas(setup), Random(f"{seed}/{index}")).probe()
    about = f"A generated command of {plural(len(probe.ranges), 'range')}."
    expect = predict(setup, probe)
    return Case(f"random/{seed}/{index}", about, partial(_try, probe), expect, format=probe.format)


def _try(probe: Probe, harness: Harness) -> Verdict:
    """Try a probe. If it fails, return the verdict on the smallest probe that fails alike."""
    found = _examine(harness, probe)
    if found.broken != "shall":
        return found
    # Each step starts again from the simplest change, as earlier ones may now work.
    candidates = _simpler(probe)
    original = probe
    for _ in range(_SHRINKING_STEPS):
        candidate = next(candidates, None)
        if candidate is None:
            break
        try:
            again = _examine(harness, candidate)
        except Skip:
            continue
        if (again.broken, again.status) == (found.broken, found.status):
            probe = candidate
            found = again
            candidates = _simpler(candidate)
    return found._replace(
        about=f"A generated command of {_size(original)}, shrunk to {_size(probe)}."
    )


def _size(probe: Probe) -> str:
    return f"{plural(probe.total, 'block')} in {plural(len(probe.ranges), 'range')}"


def _examine(harness: Harness, probe: Probe) -> Verdict:
    expect = predict(harness.setup, probe)
    found = harness.examine(probe, expect)
    return found._replace(expected=found.expected or str(expect), rule=found.rule or expect.rule)


def _simpler(probe: Probe) -> Iterator[Probe]:
    """Return the probes that are one step simpler than this one, the smallest first."""
    ranges = probe.ranges
    changes: list[Probe] = []
    for index, entry in enumerate(ranges):
        rest = ranges[:index] + ranges[index + 1 :]
        if rest:
            changes.append(probe._replace(ranges=rest))
        for simple in (
            entry._replace(blocks=1),
            entry._replace(blocks=max(1, entry.blocks - 1)),
            entry._replace(slba=entry.slba + (entry.blocks > 1), blocks=max(1, entry.blocks - 1)),
            entry._replace(fco=False),
            entry._replace(tags=0, elbat=0, elbatm=0),
        ):
            changes.append(probe._replace(ranges=(*ranges[:index], simple, *ranges[index + 1 :])))
    for bit in (CHECK_REF, CHECK_APP, CHECK_GUARD):
        changes.append(probe._replace(prinfor=probe.prinfor & ~bit))
        changes.append(probe._replace(prinfow=probe.prinfow & ~bit))
    changes += [
        probe._replace(prinfor=probe.prinfor & ~PRACT, prinfow=probe.prinfow & ~PRACT),
        probe._replace(stcr=False),
        probe._replace(stcw=False),
        probe._replace(fua=False, lr=False),
        probe._replace(tags=0, lbat=0, lbatm=0),
    ]
    unique = [change for at, change in enumerate(changes) if change not in (probe, *changes[:at])]
    return iter(sorted(unique, key=lambda change: (len(change.ranges), change.total)))


def _sound_range(area: Area, offset: int, blocks: int) -> ProbeRange:
    if area.format.pi_type:
        return probe_builders.checked(area, offset, blocks)
    return probe_builders.source_range(area, offset, blocks)


class _Generator:
    """Makes a legal command, and two times in five then gives it one fault."""

    def __init__(self, setup: TestSetup, areas: list[Area], random: Random) -> None:
        self._setup = setup
        self._random = random
        self._area = random.choice(areas)

    def probe(self) -> Probe:
        probe = self._legal()
        random = self._random
        if random.random() < 0.6:
            return probe
        faults: list[Callable[[Probe], Probe]] = [self._out_of_range, self._wrong_format]
        if probe.format in CROSS_FORMATS:
            faults += [self._bad_snsid, self._any_source, self._near_destination]
        if self._area.format.pi_type or self._setup.areas[probe.ranges[0].nsid].format.pi_type:
            faults += [self._flawed, self._flawed, self._wrong_tag, self._wrong_prinfo]
        return random.choice(faults)(probe)

    def _legal(self) -> Probe:
        setup = self._setup
        area = self._area
        random = self._random
        format = random.choice(probe_builders.formats_for(setup, area))
        sources = [area]
        if format in CROSS_FORMATS:
            everyone = list(setup.areas.values())
            sources = [other for other in everyone if matching(other.format, area.format)]
            unlike = [
                other
                for other in everyone
                if corresponding(other.format, area.format)
                and probe_builders.cross_format(setup, other, area) == format
            ]
            sources = unlike if unlike and random.random() < 0.4 else sources
        limits = area.namespace.identify
        max_ranges = min(_MAX_SIZE, limits.msrc + 1, limits.mcl)
        count = random.randint(1, max(1, max_ranges))
        ranges = tuple(
            self._source_range(random.choice(sources), format, count) for _ in range(count)
        )
        sdlba = patterns.destination(area) + (0 if area.zoned else random.randrange(8))
        flags = {"fua": random.random() < 0.1, "lr": random.random() < 0.1}
        return self._protected(
            probe_builders.probe(area, format, *ranges, sdlba=sdlba, **flags), sources
        )

    def _source_range(self, source: Area, format: int, count: int) -> ProbeRange:
        random = self._random
        limits = self._area.namespace.identify
        max_blocks = min(
            _MAX_SIZE, limits.mssrl, source.namespace.identify.mssrl, limits.mcl // count
        )
        blocks = random.randint(1, max(1, max_blocks))
        offset = random.randrange(SOUND - blocks + 1)
        made = _sound_range(source, offset, blocks)
        return made._replace(fco=format in CROSS_FORMATS and random.random() < 0.1)

    def _protected(self, probe: Probe, sources: list[Area]) -> Probe:
        """Give the probe a legal handling of PI, and any of the checks that sound blocks pass."""
        random = self._random
        area = self._area
        prinfor = random.randrange(8)
        stcr = random.random() < 0.5
        for source in sources:
            prinfor &= probe_builders.all_checks(source)
            stcr &= probe_builders.checks_storage_on_read(source)
        prinfow = random.randrange(8) & probe_builders.all_checks(area)
        probe = probe._replace(prinfor=prinfor, stcr=stcr)
        if sources[0].format.pi_type and area.format.pi_type and random.random() < 0.5:
            return probe._replace(
                prinfow=prinfow & ~CHECK_REF,  # tags that pass through are the old place's
                stcw=bool(area.format.sts) and random.random() < 0.5,
                tags=probe.ranges[0].tags,
                lbat=patterns.APP_TAG,
                lbatm=random.randrange(1 << 16),
            )
        if sources[0].format.pi_type:
            probe = probe._replace(prinfor=prinfor | PRACT)
        if area.format.pi_type:
            probe = probe_builders.generating(probe._replace(prinfow=prinfow))
        return probe

    def _change_one_range(self, probe: Probe, change: Callable[[ProbeRange], ProbeRange]) -> Probe:
        ranges = list(probe.ranges)
        index = self._random.randrange(len(probe.ranges))
        ranges[index] = change(ranges[index])
        return probe._replace(ranges=tuple(ranges))

    def _out_of_range(self, probe: Probe) -> Probe:
        namespaces = self._setup.namespaces
        return self._change_one_range(
            probe, lambda entry: entry._replace(slba=namespaces[entry.nsid].size)
        )

    def _wrong_format(self, probe: Probe) -> Probe:
        """Change the descriptors' width. One range is left, so that their size cannot matter."""
        entry = probe.ranges[0]
        first = ProbeRange(entry.nsid, entry.slba, entry.blocks)
        return probe._replace(
            format=probe.format ^ 1, ranges=(first,), prinfor=probe.prinfor & PRACT, stcr=False
        )

    def _bad_snsid(self, probe: Probe) -> Probe:
        setup = self._setup
        unused = {0, ALL_NAMESPACES, max(setup.active) + 1} - set(setup.active)
        return self._change_one_range(
            probe, lambda entry: entry._replace(nsid=self._random.choice(sorted(unused)))
        )

    def _any_source(self, probe: Probe) -> Probe:
        other = self._random.choice(list(self._setup.areas.values()))
        probe = probe._replace(prinfor=probe.prinfor & PRACT, stcr=False)
        return self._change_one_range(
            probe, lambda entry: probe_builders.source_range(other, 1, entry.blocks)
        )

    def _near_destination(self, probe: Probe) -> Probe:
        if self._area.zoned:
            return probe
        offset = probe.sdlba - self._area.slba + self._random.randint(-_MAX_SIZE, probe.total + 1)
        return self._change_one_range(
            probe, lambda entry: _sound_range(self._area, offset, entry.blocks)
        )

    def _flawed(self, probe: Probe) -> Probe:
        def change(entry: ProbeRange) -> ProbeRange:
            source = self._setup.areas[entry.nsid]
            if source.zoned or not source.format.pi_type:
                return entry
            offset = self._random.choice(list(patterns.Flaw)) - self._random.randrange(entry.blocks)
            return probe_builders.checked(source, offset, entry.blocks)

        return self._change_one_range(probe, change)

    def _wrong_tag(self, probe: Probe) -> Probe:
        random = self._random
        tags, app_tag = random.choice(
            [(1 << random.randrange(32), 0), (0, 1 << random.randrange(16))]
        )
        if random.random() < 0.5:
            return probe._replace(tags=probe.tags ^ tags, lbat=probe.lbat ^ app_tag)
        return self._change_one_range(
            probe, lambda entry: entry._replace(tags=entry.tags ^ tags, elbat=entry.elbat ^ app_tag)
        )

    def _wrong_prinfo(self, probe: Probe) -> Probe:
        bit = self._random.choice([PRACT, CHECK_REF])
        if self._random.random() < 0.5:
            return probe._replace(prinfor=probe.prinfor ^ bit)
        return probe._replace(prinfow=probe.prinfow ^ bit)
