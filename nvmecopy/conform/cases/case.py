"""One entry of the catalogue."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from nvmecopy.conform import probe_builders, rules
from nvmecopy.conform.harness import Harness
from nvmecopy.conform.probe import Expect, Probe, Skip, Verdict
from nvmecopy.conform.scratch import Area, TestSetup
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, WIDE_FORMATS

COPIES = Expect(rules.DATA)


class Case(NamedTuple):
    """A named trial, and what is expected of it."""

    name: str  # family/rule/where: the first two parts are the same on every device
    about: str
    trial: Probe | Callable[[Harness], Verdict] | Skip
    expect: Expect = COPIES
    wording: str = ""  # of what is expected, where that is not a status
    advice: bool = False  # the rule is a "should" or unclear, and `expect` does not tell
    format: int | None = None  # of the Copy, where `trial` is not the probe itself

    @property
    def expected(self) -> str:
        return self.wording or str(self.expect)

    @property
    def proposal(self) -> str:
        """OCP, or the first proposal that has both the rule and the Copy's descriptor format."""
        source = self.expect.rule.source
        format = self.trial.format if isinstance(self.trial, Probe) else self.format
        if source == rules.OCP:
            return source
        if format in CROSS_FORMATS:
            return rules.CROSS_NAMESPACE
        if format in WIDE_FORMATS and source == rules.SIMPLE_COPY:
            return rules.ENHANCED_PI
        return source

    @property
    def level(self) -> str:
        return "should" if self.advice or self.expect.tolerated else "shall"


Cases = Iterator[Case]


def refused(status: int, rule: rules.Rule, *, faulty: int | None = None) -> Expect:
    return Expect(rule, (status,), faulty=() if faulty is None else (faulty,))


def place(area: Area, format: int) -> str:
    return f"ns{area.nsid}/{format:X}h"


def between(source: Area, destination: Area) -> str:
    return f"ns{source.nsid}-to-ns{destination.nsid}"


def targets(setup: TestSetup, *, zoned: bool = True) -> list[tuple[Area, int]]:
    """Return each area with each descriptor format that suits it. Zoned areas come last."""
    areas = sorted(setup.areas.values(), key=lambda area: area.zoned)
    return [
        (area, each)
        for area in areas
        if zoned or not area.zoned
        for each in probe_builders.formats_for(setup, area)
    ]


def first_targets(setup: TestSetup, *, zoned: bool = True) -> list[tuple[Area, int]]:
    """Return one area for each descriptor format."""
    firsts = {format: area for area, format in reversed(targets(setup, zoned=zoned))}
    return [(firsts[format], format) for format in sorted(firsts)]
