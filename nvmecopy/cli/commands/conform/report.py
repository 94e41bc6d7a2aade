"""A conformance run as a report: its JSON document, its JUnit cases and its page."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from nvmecopy.cli.commands.conform import findings as words
from nvmecopy.cli.commands.conform import scripts
from nvmecopy.cli.commands.conform.baseline import BaselineChanges
from nvmecopy.cli.commands.conform.findings import GRADES, Findings, family, first_of, grade
from nvmecopy.cli.render.output import failure_json
from nvmecopy.cli.report.content import (
    BarCell,
    Card,
    Grade,
    JunitCase,
    Pairs,
    Part,
    Report,
    Section,
    Table,
    Verbatim,
)
from nvmecopy.cli.report.folding import fold_command
from nvmecopy.conform import rules
from nvmecopy.conform.cases import rule_of
from nvmecopy.conform.run import CaseResult
from nvmecopy.text.wording import plural

_TITLES = {
    rules.SIMPLE_COPY: "Simple Copy",
    rules.ENHANCED_PI: "Enhanced PI",
    rules.CROSS_NAMESPACE: "Cross-namespace Copy",
    rules.OCP: "Datacenter NVMe SSD",
}


def build(findings: Findings) -> Report:
    colour, verdict = _verdict(findings)
    return Report(
        command="conform",
        provenance=findings.provenance,
        grade=colour,
        verdict=verdict,
        summary=list(_summary(findings)),
        document=_document(findings),
        cases=list(_junit_cases(findings)),
        sections=list(_sections(findings)),
        seconds=findings.outcome.seconds,
    )


def _verdict(findings: Findings) -> tuple[Grade, str]:
    outcome = findings.outcome
    if outcome.interrupted:
        return "warn", "Interrupted"
    if not outcome.whole:
        return "fail", "Stopped"
    if not findings.passed:
        return "fail", "Worse than the baseline" if findings.changes else "Failed"
    if not outcome.ok:
        return "warn", "No worse than the baseline"
    if outcome.hollow:
        return "warn", "Next to nothing was tested"
    if any(result.warning for result in outcome.results):
        return "pass", "Passed, with warnings"
    return "pass", "Passed"


def _summary(findings: Findings) -> Iterator[str]:
    results = findings.outcome.results
    counts = Counter(map(grade, results))
    yield (
        f"Of {plural(len(results), 'case')}: {counts['fail']} failed, {counts['warn']} warned, "
        f"{counts['pass']} passed, {counts['skip']} skipped."
    )
    if findings.changes:
        yield words.baseline_sentence(findings.changes)
    if findings.stop_message:
        yield findings.stop_message
    elif findings.outcome.hollow:
        yield words.HOLLOW


# JSON.


def _document(findings: Findings) -> dict[str, Any]:
    outcome = findings.outcome
    counts = Counter(result.result for result in outcome.results)
    message = findings.stop_message
    return {
        "ok": findings.passed,
        "passed": counts["pass"],
        "failed": counts["fail"],
        "skipped": counts["skip"],
        "warnings": sum(result.warning for result in outcome.results),
        "seconds": round(outcome.seconds, 3),
        "failure": failure_json(message) if message else None,
        "proposals": list(outcome.proposals),
        "untested": [{"rule": rule, "reason": why} for rule, why in outcome.untested.items()],
        "baseline": findings.changes._asdict() if findings.changes else None,
        "cases": [_case_json(findings, result) for result in outcome.results],
    }


def _case_json(findings: Findings, result: CaseResult) -> dict[str, Any]:
    return {
        "name": result.name,
        "result": result.result,
        "expected": result.expected,
        "observed": result.observed,
        "description": result.about,
        "proposal": result.proposal,
        "section": result.section,
        "requirement": result.requirement,
        "level": result.level,
        "readings": result.readings,
        "warning": result.warning,
        "status": result.status,
        "sent": findings.reproducer.line(result.sent) if result.sent else None,
        "reproduce": "\n".join(findings.reproducer.reproduce(result)) or None,
    }


# JUnit.


def _junit_cases(findings: Findings) -> Iterator[JunitCase]:
    """Yield the test cases. Against a baseline, a known failure is skipped and a lost one fails."""
    changes = findings.changes or BaselineChanges([], [], [], [], [])
    known = set(changes.known)
    lost = dict.fromkeys(changes.lost, "")
    for result in findings.outcome.results:
        if result.name in lost:
            lost[result.name] = result.observed
        else:
            yield _junit_case(findings, result, known=result.name in known)
    for name, reason in lost.items():
        message = "It ran in the baseline, and no longer does."
        yield JunitCase(family(name), name, "failure", message, reason, type="lost")
    if findings.stop_message:
        yield JunitCase("run", "run", "error", findings.stop_message)


def _junit_case(findings: Findings, result: CaseResult, known: bool) -> JunitCase:
    case = JunitCase(family(result.name), result.name, seconds=result.seconds)
    if result.result == "skip":
        return case._replace(outcome="skipped", message=result.observed)
    if not result.broken:
        return case
    lines = [result.about, *(words.labelled(*pair) for pair in words.details(result))]
    if result.sent:
        lines.append(words.labelled("Sent", findings.reproducer.line(result.sent)))
    case = case._replace(text="\n".join([*lines, *findings.reproducer.reproduce(result)]))
    if known:
        return case._replace(outcome="skipped", message="It fails as in the baseline.")
    if result.warning:
        return case
    message = f"expected {result.expected}; observed {result.observed}"
    return case._replace(outcome="failure", message=message, type=result.level)


# The page.


def _sections(findings: Findings) -> Iterator[Section]:
    results = findings.outcome.results
    yield Section("Failures", _cards(findings, "fail"))
    yield Section("Warnings", _cards(findings, "warn"))
    yield Section("Coverage by proposal", list(_coverage(findings)))
    if findings.changes:
        yield Section("Changes against the baseline", list(_changes(findings.changes)))
    families = words.count_grades(results, lambda result: family(result.name))
    rows = [(result.name, grade(result), result.observed) for result in results]
    every_case = Card("Every case", [Table(("Case", "Result", "Observed"), rows)], folded=True)
    yield Section("Results by family", [_plot("Family", families), every_case])


def _cards(findings: Findings, wanted: Grade) -> list[Card]:
    """Return a card for each finding. Against a baseline, the new ones come first and are open."""
    results = findings.outcome.results
    old = []
    if findings.changes:
        news = {*findings.changes.new, *findings.changes.new_warnings}
        old = [result for result in results if result.name not in news]
        results = [result for result in results if result.name in news]
    cards = [_card(findings, alike) for alike in words.alike_results(results, wanted)]
    for alike in words.alike_results(old, wanted):
        card = _card(findings, alike)
        cards.append(card._replace(title=f"{card.title} (as in the baseline)", folded=True))
    return cards


def _card(findings: Findings, alike: Sequence[CaseResult]) -> Card:
    result, *others = alike
    reproducer = findings.reproducer
    parts: list[Part] = [result.about, Pairs(words.details(result, others))]
    if result.sent:
        parts += ["The command that was sent:", _commands([reproducer.line(result.sent)])]
    parts += ["To reproduce it, also on a fresh drive:", _commands(reproducer.reproduce(result))]
    if result.script and result.script.obstacle:
        parts.append(f"nvme-cli cannot reproduce it. {result.script.obstacle}")
    else:
        script = Verbatim(scripts.text(result, findings.provenance))
        title = f"The same with nvme-cli alone: {scripts.file_name(result)}"
        parts.append(Card(title, [script], folded=True))
    if others:
        table = Table(("Case", "Observed"), [(each.name, each.observed) for each in others])
        parts.append(Card(f"{plural(len(others), 'case')} like it", [table], folded=True))
    return Card(result.name, parts, grade(result))


def _commands(lines: Sequence[str]) -> Verbatim:
    return Verbatim("\n".join(part for line in lines for part in fold_command(line)))


def _coverage(findings: Findings) -> Iterator[Part]:
    results = findings.outcome.results
    counts = words.count_grades(results, lambda result: result.proposal)
    rows = {}
    for name, title in _TITLES.items():
        label = f"{name}, {title}"
        if name in rules.PROPOSALS and name not in findings.outcome.proposals:
            label += " (not claimed)"
        rows[label] = counts.get(name, Counter())
    yield " ".join(findings.coverage())
    yield _plot("Proposal", rows)
    untested = [(first_of(each.names), each.reason) for each in findings.skips(results)]
    if untested:
        yield Card("What was skipped", [Table(("Cases", "Why"), untested)], folded=True)
    missing = [(rule, need) for names, need in findings.missing() for rule in names]
    if missing:
        yield Card("Rules that have no case here", [Table(("Rule", "Why"), missing)], folded=True)


def _plot(heading: str, counts: Mapping[str, Counter[Grade]]) -> Table:
    """Return the number of cases of each grade, and a bar that shows their shares."""
    rows: list[list[str | BarCell]] = []
    for name, grades in counts.items():
        bar = BarCell([(grades[each] / grades.total(), each) for each in GRADES if grades[each]])
        rows.append([name, *(str(grades[each] or "-") for each in GRADES), bar])
    return Table([heading, *(f">{each.capitalize()}" for each in GRADES), "Share of cases"], rows)


def _changes(changes: BaselineChanges) -> Iterator[Part]:
    yield words.baseline_sentence(changes)
    rows = [
        (label, first_of(alike))
        for label, names in (
            ("New failure", changes.new),
            ("No longer run", changes.lost),
            ("New warning", changes.new_warnings),
            ("Fixed", changes.fixed),
        )
        for alike in words.grouped(names, rule_of)
    ]
    if rows:
        yield Table(("Change", "Cases"), rows)
