"""One entry of the catalogue."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from nvmecopy.conform import probe_builders
from nvmecopy.conform.evaluator import COPY
from nvmecopy.conform.harness import Harness
from nvmecopy.conform.probe import Expect, Probe, Skip, Verdict
from nvmecopy.conform.scratch import Area, TestSetup

COPIES = Expect(COPY)


class Case(NamedTuple):
    name: str  # family/rule/where: the first two parts are the same on every device
    about: str
    trial: Probe | Callable[[Harness], Verdict] | Skip
    expect: Expect = COPIES
    wording: str = ""  # of what is expected, where that is not a status
    advice: bool = False  # the rule is a "should", and no status tells

    @property
    def expected(self) -> str:
        return self.wording or str(self.expect)

    @property
    def level(self) -> str:
        return "should" if self.advice or self.expect.tolerated else "shall"


Cases = Iterator[Case]


def refused(status: int, section: str = COPY, *, faulty: int | None = None) -> Expect:
    return Expect(section, (status,), faulty=() if faulty is None else (faulty,))


def place(area: Area, format: int) -> str:
    return f"ns{area.nsid}/{format:X}h"


def plain_areas(setup: TestSetup) -> list[Area]:
    """Those that can be written in any order."""
    return [area for area in setup.areas.values() if not area.zoned]


def targets(setup: TestSetup) -> list[tuple[Area, int]]:
    """Each such area, with each descriptor format that suits it."""
    return [
        (area, each)
        for area in plain_areas(setup)
        for each in probe_builders.formats_for(setup, area)
    ]
