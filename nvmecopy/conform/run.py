"""Choosing cases, and running them."""

from __future__ import annotations

import fnmatch
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from nvmecopy.conform import rules
from nvmecopy.conform.cases import catalogue, missing_rules, rule_of
from nvmecopy.conform.cases.case import Case
from nvmecopy.conform.fuzz import random_cases
from nvmecopy.conform.harness import Harness
from nvmecopy.conform.probe import Expect, Probe, ReproLine, Skip, Verdict
from nvmecopy.conform.scratch import TestSetup
from nvmecopy.errors import DeviceError, InputError, NvmeCopyError, TransportError
from nvmecopy.host.ana import require_access
from nvmecopy.host.device import Device
from nvmecopy.host.sharing.reservations import check_reservations
from nvmecopy.host.sharing.watch import NamespaceWatch
from nvmecopy.host.signals import on_stop_signals
from nvmecopy.text.wording import quote


@dataclass(frozen=True, kw_only=True)
class CaseResult:
    """What came of one case."""

    name: str
    result: str  # "pass", "fail" or "skip"
    about: str
    expected: str
    observed: str  # of a skip, the reason
    section: str
    requirement: str  # what that section asks for
    level: str  # "shall" or "should"
    warning: bool = False  # it passes, though it breaks a "should" or one of two readings
    readings: str | None = None
    status: int | None = None
    steps: Sequence[ReproLine] = ()
    seconds: float = 0.0


@dataclass(kw_only=True)
class Report:
    """What came of a run."""

    proposals: Sequence[str]  # those that the controller claims, and was judged by
    results: list[CaseResult] = field(default_factory=list)
    left: int = 0  # cases that were not reached
    interrupted: bool = False
    error: NvmeCopyError | None = None  # what ended the run early
    troubles: list[str] = field(default_factory=list)  # features that are not as they were found
    undo: Sequence[ReproLine] = ()  # what puts back a condition that the run could not
    missing: dict[str, str] = field(default_factory=dict)  # what rules with no case here need
    hollow: bool = False  # no case ran, or in the whole catalogue no plain Copy did
    seconds: float = 0.0

    @property
    def whole(self) -> bool:
        """Whether it reached its end, and left the device as it should."""
        return not (self.interrupted or self.error or self.troubles)

    @property
    def ok(self) -> bool:
        return self.whole and all(result.result != "fail" for result in self.results)

    @property
    def untested(self) -> dict[str, str]:
        """The rules of which no case ran, each with what would let it run."""
        ran = {rule_of(result.name) for result in self.results if result.result != "skip"}
        reasons: dict[str, str] = {}
        for result in self.results:
            if rule_of(result.name) not in ran:
                reasons.setdefault(rule_of(result.name), result.observed)
        return reasons | self.missing


def matches(name: str, pattern: str) -> bool:
    """Return whether a pattern of -k chooses this name."""
    return fnmatch.fnmatchcase(name.lower(), f"*{pattern.lower()}*")


def choose(
    setup: TestSetup, patterns: Sequence[str] = (), count: int = 0, seed: int = 0
) -> list[Case]:
    """Return the cases that a pattern matches, or all. Generated ones stay unless some match."""
    generated = list(random_cases(setup, count, seed))
    cases = [*catalogue(setup), *generated]
    chosen: set[str] = set()
    for pattern in patterns:
        matched = [case.name for case in cases if matches(case.name, pattern)]
        if not matched:
            families = ", ".join(dict.fromkeys(case.name.partition("/")[0] for case in cases))
            raise InputError(
                f"-k {quote(pattern)} matches no case. --list names them; here they start with "
                f"{families}."
            )
        chosen.update(matched)
    if chosen.isdisjoint(case.name for case in generated):
        chosen.update(case.name for case in generated)
    return [case for case in cases if not patterns or case.name in chosen]


def run(
    device: Device,
    setup: TestSetup,
    cases: Sequence[Case],
    *,
    force: bool = False,
    strict: bool = False,
    all_cases: bool = False,
    before_writing: Callable[[], None] = lambda: None,
    progress: Callable[[Case], None] = lambda _: None,
) -> Report:
    """Run the cases. However it ends, features are put back.

    `strict` makes warnings failures. With `all_cases`, the report names the rules that have none.
    """
    report = Report(proposals=setup.proposals)
    harness = Harness(device, setup)
    report.missing = missing_rules(cases) if all_cases else {}
    restoring = False

    def on_signal(*_: object) -> None:
        """The first signal lets the case end, and the next cuts it short. None stops restoring."""
        if report.interrupted and not restoring:
            raise KeyboardInterrupt
        report.interrupted = True

    require_access(device, list(setup.areas))
    with device.transport.claim(writes=list(setup.areas), force=force):
        watch = _watch(device, setup)
        before_writing()
        started = time.monotonic()
        with on_stop_signals(on_signal):
            try:
                for case in cases:
                    if watch.due and not report.error:
                        report.error = _objection(watch)
                    if report.interrupted or report.error:
                        break
                    progress(case)
                    report.results.append(_run_case(harness, case, report, strict))
            except KeyboardInterrupt:
                report.interrupted = True
            finally:
                restoring = True
                report.troubles = harness.features.restore()
                harness.close()
    if held := harness.features.held:
        report.undo = [held.leave.line]
    report.left = len(cases) - len(report.results)
    report.seconds = time.monotonic() - started
    ran = [result.name for result in report.results if result.result != "skip"]
    if all_cases:
        report.hollow = not any(name.startswith("data/") for name in ran)
    else:
        report.hollow = not ran
    # An area that the user named and that cannot be used must not look like a clean run.
    for nsid, area_io in harness.scratch.items():
        if area_io.trouble and setup.named:
            report.results.append(_run_case(harness, _unusable(nsid, area_io.trouble), report))
    return report


def _watch(device: Device, setup: TestSetup) -> NamespaceWatch:
    """Watch the scratch areas' namespaces.

    One that another host has reserved already is left out. The Writes that prepare its area fail,
    so it gets no Copy, and the other areas can still be tested.
    """
    writable = []
    for nsid in setup.areas:
        with suppress(DeviceError):
            check_reservations(device, writes=[nsid])
            writable.append(nsid)
    return NamespaceWatch(device, writes=writable)


def _objection(watch: NamespaceWatch) -> DeviceError | TransportError | None:
    """Return why no further case may write, if a namespace has been replaced or reserved."""
    try:
        watch.check()
    except (DeviceError, TransportError) as error:
        return error
    return None


def _unusable(nsid: int, trouble: str) -> Case:
    about = "Write and Read in the scratch area."
    wording = "blocks that keep their data"
    found = Verdict(trouble, "shall")
    return Case(f"scratch/ns{nsid}", about, lambda _: found, Expect(rules.SCRATCH), wording)


def _run_case(harness: Harness, case: Case, report: Report, strict: bool = False) -> CaseResult:
    started = time.monotonic()
    skipped = False
    try:
        if isinstance(case.trial, Skip):
            found = Verdict(str(case.trial))
            skipped = True
        elif isinstance(case.trial, Probe):
            found = harness.examine(case.trial, case.expect)
        else:
            found = case.trial(harness)
    except Skip as reason:
        found = Verdict(str(reason))
        skipped = True
    except DeviceError as error:
        # Under a condition that could not be undone, later cases would fail through no fault.
        if harness.features.held:
            report.error = error
            found = Verdict(str(error), status=error.status.code)
            skipped = True
        else:
            found = Verdict(str(error), "shall", error.status.code)
    except TransportError as error:
        report.error = error
        if error.sent and harness.in_flight:
            found = Verdict(
                f"no completion: {error}", "shall", steps=harness.steps(*harness.in_flight)
            )
        else:
            found = Verdict(str(error))
            skipped = True
    failed = found.broken == "shall" or (strict and found.broken == "should")
    if skipped:
        result = "skip"
    elif failed:
        result = "fail"
    else:
        result = "pass"
    rule = found.rule or case.expect.rule
    return CaseResult(
        name=case.name,
        result=result,
        about=found.about or case.about,
        expected=found.expected or case.expected,
        observed=found.observed,
        section=rule.cite(harness.setup.proposals),
        requirement=rule.statement,
        level=found.broken or case.level,
        warning=found.broken == "should" and not failed,
        readings=found.readings,
        status=found.status,
        steps=found.steps,
        seconds=time.monotonic() - started,
    )
