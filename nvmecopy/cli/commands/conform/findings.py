"""A run with its context, and what the terminal and the reports both say about it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from nvmecopy.cli.commands.conform.baseline import BaselineChanges
from nvmecopy.cli.commands.conform.repro import Reproducer
from nvmecopy.cli.report.content import Grade
from nvmecopy.conform.cases import rule_of
from nvmecopy.conform.run import CaseResult, RunResult
from nvmecopy.host.provenance import Provenance
from nvmecopy.text.wording import plural

T = TypeVar("T")

GRADES: tuple[Grade, ...] = ("pass", "warn", "fail", "skip")
HOLLOW = "No plain Copy was tested, so this run says next to nothing about the command."
_NUMBER = re.compile(r"\b[0-9]+\b")


class Skips(NamedTuple):
    """The cases that were skipped for one reason."""

    names: list[str]
    reason: str
    untested: list[str]  # the rules among them of which no case ran


@dataclass(frozen=True)
class Findings:
    """What came of a run, where it ran, and how that differs from the baseline."""

    outcome: RunResult
    provenance: Provenance
    reproducer: Reproducer
    changes: BaselineChanges | None

    @property
    def passed(self) -> bool:
        """Whether the exit code is 0."""
        if self.changes:
            return self.outcome.whole and not self.changes.worse
        return self.outcome.ok

    @property
    def stop_message(self) -> str:
        """Why the run is not whole, or the device not as it should be left."""
        outcome = self.outcome
        sentences = []
        if outcome.error or outcome.interrupted:
            ran = len(outcome.results)
            total = plural(ran + outcome.left, "case")
            sentences.append(str(outcome.error or "Interrupted."))
            sentences.append(f"It ran {ran} of {total}, and wrote only to the scratch areas.")
        lines = [" ".join([*sentences, *outcome.troubles])]
        if outcome.undo:
            lines += ["To undo it:", *self.reproducer.lines(outcome.undo)]
        return "\n".join(lines)

    def skips(self, results: Iterable[CaseResult]) -> list[Skips]:
        """Group the skipped ones of these cases by their reason."""
        untested = self.outcome.untested
        skipped = [result for result in results if result.result == "skip"]
        groups = []
        for alike in grouped(skipped, lambda result: _NUMBER.sub("", result.observed)):
            rules = dict.fromkeys(rule_of(each.name) for each in alike)
            # Of reasons that differ only in their numbers, the largest need says the most.
            alike.sort(
                key=lambda each: list(map(int, _NUMBER.findall(each.observed))), reverse=True
            )
            names = [each.name for each in alike]
            groups.append(Skips(names, alike[0].observed, [r for r in rules if r in untested]))
        return groups

    def missing(self) -> list[tuple[list[str], str]]:
        """Return the rules that have no case on this device, grouped by what they need."""
        needs = self.outcome.missing
        return [(rules, needs[rules[0]]) for rules in grouped(needs, needs.get)]

    def coverage(self) -> list[str]:
        """Return the sentences that say how much was tested."""
        outcome = self.outcome
        tested = {rule_of(each.name) for each in outcome.results if each.result != "skip"}
        untested = len(outcome.untested)
        return [
            f"Judged by {', '.join(outcome.proposals)}.",
            f"Rules tested: {len(tested)}. Rules or whole families untested: {untested}.",
        ]


def grade(result: CaseResult) -> Grade:
    if result.warning:
        return "warn"
    return next(each for each in GRADES if each == result.result)


def family(name: str) -> str:
    return name.partition("/")[0]


def count_grades(
    results: Iterable[CaseResult], key: Callable[[CaseResult], str]
) -> dict[str, Counter[Grade]]:
    return {key(alike[0]): Counter(map(grade, alike)) for alike in grouped(results, key)}


def grouped(items: Iterable[T], key: Callable[[T], object]) -> list[list[T]]:
    """Return the items that share a key as one list, in the order in which keys first occur."""
    groups: dict[object, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def alike_results(results: Iterable[CaseResult], wanted: Grade) -> list[list[CaseResult]]:
    """Return the failures or the warnings, with those together that look like one fault."""
    return grouped((result for result in results if grade(result) == wanted), _finding)


def _finding(result: CaseResult) -> object:
    """Return what alike failures share. One wrong error status is one finding in any case."""
    if result.status:
        return result.requirement, result.observed, result.expected, result.status
    return rule_of(result.name), result.expected, result.status


def first_of(names: Sequence[str]) -> str:
    if len(names) == 1:
        return names[0]
    return f"{names[0]} and {len(names) - 1} more"


def details(result: CaseResult, others: Sequence[CaseResult] = ()) -> list[tuple[str, str]]:
    """Return what a failure or a warning says, as labels and text. `others` are like it."""
    pairs = [("Expected", result.expected), ("Observed", result.observed)]
    if result.readings:
        pairs += [("Unclear", result.section), ("Readings", result.readings)]
    else:
        pairs += [("Breaks", f"{result.section} ({result.level})"), ("Rule", result.requirement)]
    if others:
        pairs.append(("Likewise", first_of([each.name for each in others])))
    _, *more = dict.fromkeys(rule_of(each.name) for each in (result, *others))
    if more:
        pairs.append(("Also in", ", ".join(more)))
    return pairs


def labelled(label: str, text: str) -> str:
    return f"{label + ':':<10}{text}"


def baseline_sentence(changes: BaselineChanges) -> str:
    return (
        f"Against the baseline: {plural(len(changes.new), 'new failure')}, {len(changes.known)} "
        f"known, {len(changes.fixed)} fixed, {len(changes.lost)} no longer run."
    )
