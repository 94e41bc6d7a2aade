"""Choosing cases, and running them."""

from __future__ import annotations

import fnmatch
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain

from nvmecopy.conform import rules
from nvmecopy.conform.cases import block_io, catalogue, missing_rules, rule_of
from nvmecopy.conform.cases.case import Case
from nvmecopy.conform.fuzz import named_random_case, random_cases
from nvmecopy.conform.harness import Harness
from nvmecopy.conform.probe import BashScript, Probe, ReproLine, Skip, Verdict
from nvmecopy.conform.scratch import TestSetup
from nvmecopy.errors import DeviceError, InputError, NvmeCopyError, TransportError
from nvmecopy.host.ana import require_access
from nvmecopy.host.device import Device
from nvmecopy.host.paths import as_one_controller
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
    proposal: str  # the one that the case counts towards, or OCP
    level: str  # "shall" or "should"
    # It passes, though it breaks a "should", one of two readings, or a rule of OCP's.
    warning: bool = False
    readings: str | None = None
    status: int | None = None
    sent: ReproLine | None = None  # the command at issue in a failure or a warning
    script: BashScript | None = None
    seconds: float = 0.0

    @property
    def broken(self) -> bool:
        return self.result == "fail" or self.warning


@dataclass(kw_only=True)
class RunResult:
    """What came of a run."""

    proposals: Sequence[str]  # those that the controller claims, and was judged by
    results: list[CaseResult] = field(default_factory=list)
    left: int = 0  # cases that were not reached
    interrupted: bool = False
    error: NvmeCopyError | None = None  # what ended the run early
    troubles: list[str] = field(default_factory=list)  # features that are not as they were found
    undo: ReproLine | None = None  # what puts back a condition that the run could not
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


def named_case(setup: TestSetup, name: str) -> Case:
    """Return the one case that has this whole name, in any letter case."""
    areas = map(block_io.scratch, setup.areas.values())
    for case in chain(areas, catalogue(setup)):
        if case.name.lower() == name.lower():
            return case
    if generated := named_random_case(setup, name.lower()):
        return generated
    raise InputError(
        f"--case {quote(name, 200)}: this device and these scratch areas have no such case. "
        "--list names those that they have."
    )


def run(
    device: Device,
    setup: TestSetup,
    cases: Sequence[Case],
    *,
    force: bool = False,
    strict: bool = False,
    ocp: bool = False,
    all_cases: bool = False,
    before_writing: Callable[[], None] = lambda: None,
    progress: Callable[[Case], None] = lambda _: None,
) -> RunResult:
    """Run the cases. However it ends, features are put back.

    `strict` makes the proposals' warnings failures, and `ocp` does so for OCP's. With `all_cases`,
    the result names the rules that have none.
    """
    outcome = RunResult(proposals=setup.proposals)
    outcome.missing = missing_rules(cases) if all_cases else {}
    restoring = False

    def on_signal(*_: object) -> None:
        """The first signal lets the case end, and the next cuts it short. None stops restoring."""
        if outcome.interrupted and not restoring:
            raise KeyboardInterrupt
        outcome.interrupted = True

    require_access(device, list(setup.areas))
    with (
        device.transport.claim(writes=list(setup.areas), force=force),
        as_one_controller(device) as all_controllers,
    ):
        harness = Harness(all_controllers, setup)
        watch = _watch(device, setup)
        before_writing()
        started = time.monotonic()
        with on_stop_signals(on_signal):
            try:
                for case in cases:
                    if watch.due and not outcome.error:
                        outcome.error = _objection(watch)
                    if outcome.interrupted or outcome.error:
                        break
                    progress(case)
                    outcome.results.append(_run_case(harness, case, outcome, strict, ocp))
            except KeyboardInterrupt:
                outcome.interrupted = True
            finally:
                restoring = True
                outcome.troubles = harness.features.restore()
                harness.close()
    if held := harness.features.held:
        outcome.undo = held.leave_by_hand
    outcome.left = len(cases) - len(outcome.results)
    outcome.seconds = time.monotonic() - started
    ran = [result.name for result in outcome.results if result.result != "skip"]
    if all_cases:
        outcome.hollow = not any(name.startswith("data/") for name in ran)
    else:
        outcome.hollow = not ran
    # An area that the user named and that cannot be used must not look like a clean run.
    for area_io in harness.scratch.values():
        case = block_io.scratch(area_io.area)
        if area_io.trouble and setup.named and case.name not in ran:
            outcome.results.append(_run_case(harness, case, outcome))
    return outcome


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


def _try(harness: Harness, case: Case) -> Verdict:
    if isinstance(case.trial, Skip):
        raise case.trial
    if isinstance(case.trial, Probe):
        return harness.examine(case.trial, case.expect)
    return case.trial(harness)


def _run_case(
    harness: Harness, case: Case, outcome: RunResult, strict: bool = False, ocp: bool = False
) -> CaseResult:
    started = time.monotonic()
    skipped = False
    try:
        found = _try(harness, case)
    except Skip as reason:
        found = Verdict(str(reason))
        skipped = True
    except DeviceError as error:
        # Under a condition that could not be undone, later cases would fail through no fault.
        if harness.features.held:
            outcome.error = error
            found = Verdict(str(error), status=error.status.code)
            skipped = True
        else:
            obstacle = "The command that failed is not one of the case's own."
            found = Verdict(
                str(error), "shall", error.status.code, script=BashScript(obstacle=obstacle)
            )
    except TransportError as error:
        outcome.error = error
        unanswered = harness.unanswered(str(error)) if error.sent else None
        found = unanswered or Verdict(str(error))
        skipped = unanswered is None
    rule = found.rule or case.expect.rule
    if rule.source == rules.OCP:
        failed = bool(found.broken) and ocp
    else:
        failed = found.broken == "shall" or (strict and found.broken == "should")
    if skipped:
        result = "skip"
    elif failed:
        result = "fail"
    else:
        result = "pass"
    return CaseResult(
        name=case.name,
        result=result,
        about=found.about or case.about,
        expected=found.expected or case.expected,
        observed=found.observed,
        section=rule.cite(harness.setup.proposals),
        requirement=rule.statement,
        proposal=case.proposal,
        level=found.broken or case.level,
        warning=bool(found.broken) and not failed,
        readings=found.readings,
        status=found.status,
        sent=found.sent,
        script=found.script,
        seconds=time.monotonic() - started,
    )
