"""Choosing cases, and running them."""

from __future__ import annotations

import fnmatch
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from nvmecopy.conform.cases import catalogue
from nvmecopy.conform.cases.case import Case
from nvmecopy.conform.fuzz import random_cases
from nvmecopy.conform.harness import Bench
from nvmecopy.conform.probe import Finding, Probe, Skip, Step
from nvmecopy.conform.scratch import Site
from nvmecopy.errors import DeviceError, InputError, NvmeCopyError, TransportError
from nvmecopy.host.device import Device
from nvmecopy.host.signals import Stop
from nvmecopy.text.wording import quote


@dataclass(frozen=True)
class Result:
    name: str
    result: str  # "pass", "fail" or "skip"
    about: str
    expected: str
    observed: str  # of a skip, the reason
    section: str
    level: str  # "shall" or "should"
    warning: bool = False  # it passes, though it breaks a "should"
    status: int | None = None
    steps: Sequence[Step] = ()
    seconds: float = 0.0


@dataclass
class Report:
    results: list[Result] = field(default_factory=list)
    left: int = 0  # cases that were not reached
    interrupted: bool = False
    error: NvmeCopyError | None = None  # what ended the run early
    troubles: list[str] = field(default_factory=list)  # features that are not as they were found
    seconds: float = 0.0

    @property
    def ok(self) -> bool:
        failed = any(result.result == "fail" for result in self.results)
        return not (failed or self.interrupted or self.error or self.troubles)


def choose(site: Site, patterns: Sequence[str] = (), count: int = 0, seed: int = 0) -> list[Case]:
    """The cases that a pattern matches, or all. Generated ones stay unless some are picked."""
    generated = list(random_cases(site, count, seed))
    cases = [*catalogue(site), *generated]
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
    site: Site,
    cases: Sequence[Case],
    *,
    force: bool = False,
    strict: bool = False,
    before_writing: Callable[[], None] = lambda: None,
    progress: Callable[[Case], None] = lambda _: None,
) -> Report:
    """With `strict`, breaking a "should" is a failure. However it ends, features are put back."""
    report, stop, bench = Report(), Stop(), Bench(device, site)
    with device.transport.claim(writes=list(site.areas), force=force):
        before_writing()
        started = time.monotonic()
        with stop.on_signals():
            try:
                for case in cases:
                    if stop.wanted or report.error:
                        break
                    progress(case)
                    report.results.append(_run_case(bench, case, report, strict))
            except KeyboardInterrupt:
                stop.wanted = True
            finally:
                report.troubles = bench.features.restore()
    report.left, report.seconds = len(cases) - len(report.results), time.monotonic() - started
    report.interrupted = stop.wanted
    # An area that the user named and that cannot be used must not look like a clean run.
    for nsid, pad in bench.pads.items():
        if pad.trouble and site.named:
            about, wanted = "Write and Read in the scratch area.", "blocks that keep their data"
            failed = Result(
                f"scratch/ns{nsid}", "fail", about, wanted, pad.trouble, "NVMe", "shall"
            )
            report.results.append(failed)
    return report


def _run_case(bench: Bench, case: Case, report: Report, strict: bool) -> Result:
    started, skipped = time.monotonic(), False
    try:
        if isinstance(case.trial, Skip):
            found, skipped = Finding(str(case.trial)), True
        elif isinstance(case.trial, Probe):
            found = bench.examine(case.trial, case.expect)
        else:
            found = case.trial(bench)
    except Skip as reason:
        found, skipped = Finding(str(reason)), True
    except DeviceError as error:
        found = Finding(str(error), "shall", error.status.code)
    except TransportError as error:
        report.error = error
        if error.sent and bench.in_flight:
            found = Finding(f"no completion: {error}", "shall", steps=bench.steps(*bench.in_flight))
        else:
            found, skipped = Finding(str(error)), True
    failed = found.broken == "shall" or (strict and found.broken == "should")
    return Result(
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
