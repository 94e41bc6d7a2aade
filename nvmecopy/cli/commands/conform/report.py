"""A conformance run as text, as JSON and as JUnit XML."""

from __future__ import annotations

import re
import textwrap
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar
from xml.etree import ElementTree

from nvmecopy.cli.commands.conform.baseline import BaselineChanges
from nvmecopy.cli.commands.conform.repro import ReproScript
from nvmecopy.cli.render.output import Output, Styled, failure_json
from nvmecopy.conform.cases import rule_of
from nvmecopy.conform.cases.case import Case
from nvmecopy.conform.run import CaseResult, Report
from nvmecopy.text.encoding import printable
from nvmecopy.text.wording import plural

T = TypeVar("T")

_STYLES = {"pass": "green", "warn": "yellow", "fail": "bold red", "skip": "dim"}
_WIDTH = 80
_LABELLED = textwrap.TextWrapper(
    _WIDTH - 2, subsequent_indent=" " * 10, break_long_words=False, break_on_hyphens=False
)
_NUMBER = re.compile(r"\b[0-9]+\b")


def passed(report: Report, changes: BaselineChanges | None) -> bool:
    """Return whether the exit code is 0."""
    return report.whole and not changes.worse if changes else report.ok


def _grade(result: CaseResult) -> str:
    return "warn" if result.warning else result.result


def show_list(out: Output, cases: Sequence[Case], proposals: tuple[str, ...]) -> None:
    keys = ("name", "description", "expected", "section", "level")
    rows = [(c.name, c.about, c.expected, c.expect.rule.cite(proposals), c.level) for c in cases]
    out.document({"cases": [dict(zip(keys, row, strict=True)) for row in rows]})
    out.table(["Case", "What it tries"], [row[:2] for row in rows])


def document(
    report: Report, script: ReproScript, changes: BaselineChanges | None
) -> dict[str, Any]:
    counts = Counter(result.result for result in report.results)
    message = stop_message(report, script)
    return {
        "ok": passed(report, changes),
        "passed": counts["pass"],
        "failed": counts["fail"],
        "skipped": counts["skip"],
        "warnings": sum(result.warning for result in report.results),
        "seconds": round(report.seconds, 3),
        "failure": failure_json(message) if message else None,
        "proposals": list(report.proposals),
        "untested": [{"rule": rule, "reason": why} for rule, why in report.untested.items()],
        "baseline": changes._asdict() if changes else None,
        "cases": [
            {
                "name": result.name,
                "result": result.result,
                "expected": result.expected,
                "observed": result.observed,
                "description": result.about,
                "section": result.section,
                "requirement": result.requirement,
                "level": result.level,
                "readings": result.readings,
                "warning": result.warning,
                "status": result.status,
                "reproduce": "\n".join(script.lines(result.steps)) or None,
            }
            for result in report.results
        ],
    }


def stop_message(report: Report, script: ReproScript) -> str:
    """Return why the run is not whole, or the device not as it should be left."""
    parts = []
    if report.error or report.interrupted:
        parts = [
            str(report.error or "Interrupted."),
            f"It ran {len(report.results)} of {plural(len(report.results) + report.left, 'case')}, "
            "and wrote only to the scratch areas.",
        ]
    undo = ["To undo it:", *script.lines(report.undo)] if report.undo else []
    return "\n".join([" ".join([*parts, *report.troubles]), *undo])


def show_notes(out: Output, report: Report, script: ReproScript, persistent: bool) -> None:
    """Print on standard error what a reader of any output format must know about the run."""
    if not persistent and any(result.steps for result in report.results):
        out.note("To reproduce a failure the blocks must last: test an image from 'sim create'.")
    if message := stop_message(report, script):
        (out.interruption if report.interrupted else out.error)(message)
    elif report.hollow:
        out.warn("No plain Copy was tested, so this run says next to nothing about the command.")


def show(
    out: Output, report: Report, script: ReproScript, changes: BaselineChanges | None, verbose: bool
) -> None:
    """Print the failures and warnings, what was not tested, and the totals."""
    results = report.results
    if verbose:
        rows = [(r.name, Styled(_grade(r), _STYLES[_grade(r)]), r.observed) for r in results]
        out.table(["Case", "Result", "Observed"], rows)
        out.line()
    news = {*changes.new, *changes.new_warnings, *changes.lost} if changes else set()
    shown = [result for result in results if verbose or not changes or result.name in news]
    for grade in ("fail", "warn"):
        graded = [result for result in shown if _grade(result) == grade]
        for first, *others in _grouped(graded, id if verbose else _finding):
            _show_failure(out, first, others, script)
    _show_untested(out, report, shown, missing=verbose or not changes)
    _show_totals(out, results)
    if changes:
        _show_changes(out, changes)


def _show_untested(out: Output, report: Report, shown: Sequence[CaseResult], missing: bool) -> None:
    """Print each reason for skipping once, with the rules that it left wholly untested."""
    untested = report.untested
    skips = [result for result in shown if result.result == "skip"]
    for skipped in _grouped(skips, lambda result: _NUMBER.sub("", result.observed)):
        # Of reasons that differ only in their numbers, the largest need says the most.
        rules = dict.fromkeys(rule_of(each.name) for each in skipped)
        skipped.sort(key=lambda each: list(map(int, _NUMBER.findall(each.observed))), reverse=True)
        out.line(f"SKIP {_first_of([each.name for each in skipped])}", "dim")
        out.line(skipped[0].observed, indent=2)
        if left := [rule for rule in rules if rule in untested]:
            out.line(f"Untested: {', '.join(left)}", indent=2)
    needs = _grouped(report.missing if missing else (), report.missing.get)
    for names in needs:
        out.line(f"UNTESTED {', '.join(names)}", "dim")
        out.line(report.missing[names[0]], indent=2)
    if skips or needs:
        out.line()
    if untested:
        tested = {rule_of(each.name) for each in report.results if each.result != "skip"}
        out.line(f"Judged by {', '.join(report.proposals)}.")
        out.line(f"Rules tested: {len(tested)}. Rules or whole families untested: {len(untested)}.")
        out.line()


def _show_changes(out: Output, changes: BaselineChanges) -> None:
    out.line()
    for label, names in (
        ("NEW", changes.new),
        ("NO LONGER RUN", changes.lost),
        ("FIXED", changes.fixed),
    ):
        for alike in _grouped(names, rule_of):
            out.line(f"{label} {_first_of(alike)}")
    out.line(
        f"Against the baseline: {plural(len(changes.new), 'new failure')}, {len(changes.known)} "
        f"known, {len(changes.fixed)} fixed, {len(changes.lost)} no longer run.",
        "bold red" if changes.worse else "green",
    )


def _grouped(items: Iterable[T], key: Callable[[T], object]) -> list[list[T]]:
    """Return the items that share a key as one list, in the order in which keys first occur."""
    groups: dict[object, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def _finding(result: CaseResult) -> object:
    """Return what alike failures share. One wrong error status is one finding in any case."""
    kind = (result.requirement, result.observed) if result.status else rule_of(result.name)
    return kind, result.expected, result.status


def _first_of(names: Sequence[str]) -> str:
    return names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")


def _show_failure(
    out: Output, result: CaseResult, others: Sequence[CaseResult], script: ReproScript
) -> None:
    grade = _grade(result)
    out.line(f"{grade.upper()} {result.name}", _STYLES[grade])
    out.line(result.about, indent=2)
    details = _details(result)
    if others:
        details.append(f"Likewise: {_first_of([each.name for each in others])}")
    _, *more = dict.fromkeys(rule_of(each.name) for each in (result, *others))
    if more:
        details.append(f"Also in:  {', '.join(more)}")
    for line in details:
        out.line(_LABELLED.fill(line), indent=2)
    if result.steps:
        out.line("Reproduce:", indent=2)
        lines = script.lines(result.steps)
        # The end of a here-document must start its line.
        out.verbatim("\n".join(line if line == "END" else _folded(line, lines) for line in lines))
    out.line()


def _folded(line: str, lines: Sequence[str]) -> str:
    """Return the line indented, and continued with backslashes where a shell will read it."""
    if "END" in lines or "'" in line or line.startswith("#"):
        return f"    {line}"
    parts = textwrap.wrap(line, _WIDTH - 10, break_long_words=False, break_on_hyphens=False)
    return "    " + " \\\n        ".join(parts)


def _details(result: CaseResult) -> list[str]:
    return [
        f"Expected: {result.expected}",
        f"Observed: {result.observed}",
        f"Unclear:  {result.section}"
        if result.readings
        else f"Breaks:   {result.section} ({result.level})",
        f"Readings: {result.readings}" if result.readings else f"Rule:     {result.requirement}",
    ]


def _show_totals(out: Output, results: Sequence[CaseResult]) -> None:
    families: dict[str, Counter[str]] = {}
    for result in results:
        families.setdefault(result.name.partition("/")[0], Counter())[_grade(result)] += 1
    families["total"] = Counter(map(_grade, results))
    rows = [
        [name, *(Styled(str(counts[g]), _STYLES[g]) if counts[g] else None for g in _STYLES)]
        for name, counts in families.items()
    ]
    out.table(["Cases", *(f">{grade.capitalize()}" for grade in _STYLES)], rows)
    for result in results:
        if result.name == "tags/byte-order" and result.result == "pass":
            out.line(f"\nThe 80-bit tags are {result.observed}.")


def junit(
    report: Report, script: ReproScript, changes: BaselineChanges | None, device: str
) -> bytes:
    """Return JUnit XML. Against a baseline, a known failure is skipped and a lost case fails."""

    def add(parent: ElementTree.Element, tag: str, text: str = "", **values: object) -> Any:
        # XML 1.0 has no way to write most control characters.
        attributes = {name: printable(str(value)) for name, value in values.items()}
        element = ElementTree.SubElement(parent, tag, attributes)
        element.text = printable(text) or None
        return element

    root = ElementTree.Element("testsuites")
    suite = add(root, "testsuite", name=f"nvmecopy conform {device}", time=f"{report.seconds:.3f}")
    known, lost = (set(changes.known), dict.fromkeys(changes.lost, "")) if changes else ((), {})
    for result in report.results:
        if result.name in lost:
            lost[result.name] = result.observed
            continue
        family = result.name.partition("/")[0]
        seconds = f"{result.seconds:.3f}"
        case = add(suite, "testcase", classname=family, name=result.name, time=seconds)
        text = "\n".join([result.about, *_details(result), *script.lines(result.steps)])
        if result.name in known:
            add(case, "skipped", text, message="It fails as in the baseline.")
        elif result.result == "fail":
            summary = f"expected {result.expected}; observed {result.observed}"
            add(case, "failure", text, message=summary, type=result.level)
        elif result.result == "skip":
            add(case, "skipped", message=result.observed)
        elif result.warning:
            add(case, "system-out", text)
    for name, reason in lost.items():
        case = add(suite, "testcase", classname=name.partition("/")[0], name=name)
        summary = "It ran in the baseline, and no longer does."
        add(case, "failure", reason, message=summary, type="lost")
    if message := stop_message(report, script):
        add(add(suite, "testcase", classname="run", name="run"), "error", message=message)
    counted = {"tests": ".", "failures": "failure", "errors": "error", "skipped": "skipped"}
    for key, tag in counted.items():
        suite.set(key, str(len(suite.findall(f"testcase/{tag}"))))
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True)) + b"\n"
