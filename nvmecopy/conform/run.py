"""Choosing cases, and running them."""

from __future__ import annotations

import fnmatch
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from nvmecopy.conform.cases import catalogue
from nvmecopy.conform.cases.case import Case
from nvmecopy.conform.fuzz import random_cases
from nvmecopy.conform.harness import Harness
from nvmecopy.conform.probe import Probe, ReproLine, Skip, Verdict
from nvmecopy.conform.scratch import TestSetup
from nvmecopy.errors import DeviceError, InputError, NvmeCopyError, TransportError
from nvmecopy.host.device import Device
from nvmecopy.host.signals import Stop
from nvmecopy.text.wording import quote


@dataclass(frozen=True)
class CaseResult:
    name: str
    result: str  # "pass", "fail" or "skip"
    about: str
    expected: str
    observed: str  # of a skip, the reason
    section: str
    level: str  # "shall" or "should"
    warning: bool = False  # it passes, though it breaks a "should"
    status: int | None = None
    steps: Sequence[ReproLine] = ()
    seconds: float = 0.0


@dataclass
class Report:
    results: list[CaseResult] = field(default_factory=list)
    left: int = 0  # cases that were not reached
    interrupted: bool = False
    error: NvmeCopyError | None = None  # what ended the run early
    troubles: list[str] = field(default_factory=list)  # features that are not as they were found
    seconds: float = 0.0

    @property
    def ok(self) -> bool:
        failed = any(result.result == "fail" for result in self.results)
        return not (failed or self.interrupted or self.error or self.troubles)


def choose(
    setup: TestSetup, patterns: Sequence[str] = (), count: int = 0, seed: int = 0
) -> list[Case]:
    """The cases that a pattern matches, or all. Generated ones stay unless some are picked."""
    generated = list(random_cases(setup, count, seed))
    cases = [*catalogue(setup), *generated]
    chosen: set[str] = set()
    for pattern in patterns:
        matched = fnmatch.filter([case.name.lower() for case in cases], f"*{pattern.lower()}*")
        if not matched:
            families = ", ".join(dict.fromkeys(case.name.partition("/")[0] for case in cases))
            raise InputError(
                f"-k {quote(pattern)} matches no case. --list names them; here they start with "
                f"{families}."
            )
        chosen.update(matched)
    if chosen.isdisjoint(case.name for case in generated):
        chosen.update(case.name for case in generated)
    return [case for case in cases if not patterns or case.name.lower() in chosen]


def run(
    device: Device,
    setup: TestSetup,
    cases: Sequence[Case],
    *,
    force: bool = False,
    strict: bool = False,
    before_writing: Callable[[], None] = lambda: None,
    progress: Callable[[Case], None] = lambda _: None,
) -> Report:
    """With `strict`, breaking a "should" is a failure. However it ends, features are put back."""
    report, stop, harness = Report(), Stop(), Harness(device, setup)
    with device.transport.claim(writes=list(setup.areas), force=force):
        before_writing()
        started = time.monotonic()
        with stop.on_signals():
            try:
                for case in cases:
                    if stop.wanted or report.error:
                        break
                    progress(case)
                    report.results.append(_run_case(harness, case, report, strict))
            except KeyboardInterrupt:
                stop.wanted = True
            finally:
                report.troubles = harness.features.restore()
    report.left, report.seconds = len(cases) - len(report.results), time.monotonic() - started
    report.interrupted = stop.wanted
    # An area that the user named and that cannot be used must not look like a clean run.
    for nsid, area_io in harness.scratch.items():
        if area_io.trouble and setup.named:
            about, wanted = "Write and Read in the scratch area.", "blocks that keep their data"
            failed = CaseResult(
                f"scratch/ns{nsid}", "fail", about, wanted, area_io.trouble, "NVMe", "shall"
            )
            report.results.append(failed)
    return report


def _run_case(harness: Harness, case: Case, report: Report, strict: bool) -> CaseResult:
    started, skipped = time.monotonic(), False
    try:
        if isinstance(case.trial, Skip):
            found, skipped = Verdict(str(case.trial)), True
        elif isinstance(case.trial, Probe):
            found = harness.examine(case.trial, case.expect)
        else:
            found = case.trial(harness)
    except Skip as reason:
        found, skipped = Verdict(str(reason)), True
    except DeviceError as error:
        found = Verdict(str(error), "shall", error.status.code)
    except TransportError as error:
        report.error = error
        if error.sent and harness.in_flight:
            found = Verdict(
                f"no completion: {error}", "shall", steps=harness.steps(*harness.in_flight)
            )
        else:
            found, skipped = Verdict(str(error)), True
    failed = found.broken == "shall" or (strict and found.broken == "should")
    return CaseResult(
        case.name,
        "skip" if skipped else "fail" if failed else "pass",
        found.about or case.about,
        found.expected or case.expected,
        found.observed,
        found.section or case.expect.section,
        found.broken or case.level,
        found.broken == "should" and not failed,
        found.status,
        found.steps,
        time.monotonic() - started,
    )
