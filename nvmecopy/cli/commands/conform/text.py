"""A conformance run on the terminal."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence

from nvmecopy.cli.commands.conform import findings as words
from nvmecopy.cli.commands.conform.baseline import BaselineChanges
from nvmecopy.cli.commands.conform.findings import GRADES, Findings, first_of, grade
from nvmecopy.cli.commands.conform.repro import Reproducer
from nvmecopy.cli.render.output import Output, Styled
from nvmecopy.cli.report.content import Report
from nvmecopy.cli.report.files import show_provenance
from nvmecopy.cli.report.folding import fold_command
from nvmecopy.conform.cases import rule_of
from nvmecopy.conform.cases.case import Case
from nvmecopy.conform.run import CaseResult

_STYLES = {"pass": "green", "warn": "yellow", "fail": "bold red", "skip": "dim"}
_LABELLED = textwrap.TextWrapper(
    78, subsequent_indent=" " * 10, break_long_words=False, break_on_hyphens=False
)


def show_list(out: Output, cases: Sequence[Case], proposals: tuple[str, ...]) -> None:
    listed = [
        {
            "name": case.name,
            "description": case.about,
            "expected": case.expected,
            "section": case.expect.rule.cite(proposals),
            "level": case.level,
        }
        for case in cases
    ]
    out.document({"cases": listed})
    out.table(["Case", "What it tries"], [(case.name, case.about) for case in cases])


def show_notes(out: Output, findings: Findings) -> None:
    """Print on standard error what a reader of any output format must know about the run."""
    if findings.outcome.interrupted:
        out.interruption(findings.stop_message)
    elif findings.stop_message:
        out.error(findings.stop_message)
    elif findings.outcome.hollow:
        out.warn(words.HOLLOW)


def show(out: Output, findings: Findings, report: Report, verbose: bool) -> None:
    """Print the failures and warnings, what was not tested, the totals and the verdict."""
    results = findings.outcome.results
    changes = findings.changes
    show_provenance(out, findings.provenance)
    if verbose:
        rows = [(r.name, Styled(grade(r), _STYLES[grade(r)]), r.observed) for r in results]
        out.table(["Case", "Result", "Observed"], rows)
        out.line()
    shown = results
    if changes and not verbose:
        news = {*changes.new, *changes.new_warnings, *changes.lost}
        shown = [result for result in results if result.name in news]
    for wanted in ("fail", "warn"):
        if verbose:
            groups = [[result] for result in shown if grade(result) == wanted]
        else:
            groups = words.alike_results(shown, wanted)
        for first, *others in groups:
            _show_failure(out, first, others, findings.reproducer)
    _show_untested(out, findings, shown, missing=verbose or not changes)
    _show_totals(out, results)
    if changes:
        _show_changes(out, changes)
    out.line()
    out.line(f"{report.verdict}. {report.summary[0]}", _STYLES[report.grade])


def _show_failure(
    out: Output, result: CaseResult, others: Sequence[CaseResult], reproducer: Reproducer
) -> None:
    out.line(f"{grade(result).upper()} {result.name}", _STYLES[grade(result)])
    out.line(result.about, indent=2)
    for label, text in words.details(result, others):
        out.line(_LABELLED.fill(words.labelled(label, text)), indent=2)
    if result.sent:
        _show_commands(out, "Sent:", [reproducer.line(result.sent)])
    _show_commands(out, "Reproduce:", reproducer.reproduce(result))
    out.line()


def _show_commands(out: Output, label: str, lines: Iterable[str]) -> None:
    out.line(label, indent=2)
    out.verbatim("\n".join(f"    {part}" for line in lines for part in fold_command(line)))


def _show_untested(
    out: Output, findings: Findings, shown: Sequence[CaseResult], missing: bool
) -> None:
    """Print each reason for skipping once, with the rules that it left wholly untested."""
    skips = findings.skips(shown)
    for skipped in skips:
        out.line(f"SKIP {first_of(skipped.names)}", "dim")
        out.line(skipped.reason, indent=2)
        if skipped.untested:
            out.line(f"Untested: {', '.join(skipped.untested)}", indent=2)
    needs = findings.missing() if missing else []
    for rules, need in needs:
        out.line(f"UNTESTED {', '.join(rules)}", "dim")
        out.line(need, indent=2)
    if skips or needs:
        out.line()
    if findings.outcome.untested:
        for sentence in findings.coverage():
            out.line(sentence)
        out.line()


def _show_totals(out: Output, results: Sequence[CaseResult]) -> None:
    families = words.count_grades(results, lambda result: words.family(result.name))
    families["total"] = Counter(map(grade, results))
    rows = [
        [name, *(Styled(str(counts[g]), _STYLES[g]) if counts[g] else None for g in GRADES)]
        for name, counts in families.items()
    ]
    out.table(["Cases", *(f">{each.capitalize()}" for each in GRADES)], rows)
    for result in results:
        if result.name == "tags/byte-order" and result.result == "pass":
            out.line(f"\nThe 80-bit tags are {result.observed}.")


def _show_changes(out: Output, changes: BaselineChanges) -> None:
    out.line()
    for label, names in (
        ("NEW", changes.new),
        ("NO LONGER RUN", changes.lost),
        ("FIXED", changes.fixed),
    ):
        for alike in words.grouped(names, rule_of):
            out.line(f"{label} {first_of(alike)}")
    out.line(words.baseline_sentence(changes), "bold red" if changes.worse else "green")
