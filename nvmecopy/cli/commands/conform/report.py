"""A conformance run as text, as JSON and as JUnit XML."""

from __future__ import annotations

import re
import shlex
import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import Any

from nvmecopy.cli.render.output import Output, Styled, failure_json
from nvmecopy.conform.cases.case import Case
from nvmecopy.conform.probe import ReproLine
from nvmecopy.conform.run import CaseResult, Report
from nvmecopy.host.device import Device
from nvmecopy.text.encoding import printable
from nvmecopy.text.wording import plural
from nvmecopy.transport.base import Options

_STYLES = {"pass": "green", "warn": "yellow", "fail": "bold red", "skip": "dim"}
_WIDTH = 80
_NUMBER = re.compile(r"\b[0-9]+\b")


class ReproScript:
    """Writes steps as shell lines for one device."""

    def __init__(self, device: Device, options: Options) -> None:
        flags = {"hostnqn": options.hostnqn, "hostid": options.hostid}
        self._device = [
            device.name,
            *(f"--{name}={value}" for name, value in flags.items() if value),
        ]
        self._device += ["--hdr-digest"] * options.header_digest
        self._device += ["--data-digest"] * options.data_digest
        # These make a new controller each time, and it has none of the last one's features.
        self._forgetful = device.transport.fresh_controller or not device.transport.persistent

    def lines(self, steps: Sequence[ReproLine]) -> list[str]:
        if not self._forgetful or not any(step.undoes for step in steps):
            return [self._line(step) for step in steps]
        # The shell keeps one connection, but stops at the first error. So what only looks at the
        # blocks or puts a feature back comes after it, and CDFE ends with the connection anyway.
        inside = [step for step in steps if not step.undoes and step.command != "read"]
        after = [step for step in steps if step not in inside and step.command != "host-behavior"]
        lines = [f"{_printf(step.stdin)} > input.bin" for step in inside if step.stdin]
        lines.append(f"{shlex.join(['nvmecopy', 'shell', *self._device])} <<'END'")
        for step in inside:
            file = ["--input-file=input.bin"] * bool(step.stdin)
            lines.append(shlex.join([step.command, *step.flags, *file]))
        return [*lines, "END", *map(self._line, after)]

    def _line(self, step: ReproLine) -> str:
        line = shlex.join(["nvmecopy", step.command, *self._device, *step.flags])
        return f"{_printf(step.stdin)} | {line} --input-file=-" if step.stdin else line


def _printf(raw: bytes) -> str:
    return "printf '" + "".join(f"\\{byte:03o}" for byte in raw) + "'"


def _grade(result: CaseResult) -> str:
    return "warn" if result.warning else result.result


def show_list(out: Output, cases: Sequence[Case]) -> None:
    keys = ("name", "description", "expected", "section", "level")
    rows = [(c.name, c.about, c.expected, c.expect.section, c.level) for c in cases]
    out.document({"cases": [dict(zip(keys, row, strict=True)) for row in rows]})
    out.table(["Case", "What it tries"], [row[:2] for row in rows])


def document(report: Report, script: ReproScript) -> dict[str, Any]:
    counts = Counter(result.result for result in report.results)
    message = stop_message(report)
    return {
        "ok": report.ok,
        "passed": counts["pass"],
        "failed": counts["fail"],
        "skipped": counts["skip"],
        "warnings": sum(result.warning for result in report.results),
        "seconds": round(report.seconds, 3),
        "failure": failure_json(message) if message else None,
        "cases": [
            {
                "name": result.name,
                "result": result.result,
                "expected": result.expected,
                "observed": result.observed,
                "description": result.about,
                "section": result.section,
                "level": result.level,
                "warning": result.warning,
                "status": result.status,
                "reproduce": "\n".join(script.lines(result.steps)) or None,
            }
            for result in report.results
        ],
    }


def stop_message(report: Report) -> str:
    """Why the run is not whole, or the device not as it should be left."""
    parts = []
    if report.error or report.interrupted:
        parts = [
            str(report.error or "Interrupted."),
            f"It ran {len(report.results)} of {plural(len(report.results) + report.left, 'case')}, "
            "and wrote only to the scratch areas.",
        ]
    return " ".join([*parts, *report.troubles])


def show(out: Output, report: Report, script: ReproScript, verbose: bool) -> None:
    results = report.results
    if verbose:
        rows = [(r.name, Styled(_grade(r), _STYLES[_grade(r)]), r.observed) for r in results]
        out.table(["Case", "Result", "Observed"], rows)
        out.line()
    for grade in ("fail", "warn"):
        alike: dict[object, list[CaseResult]] = {}
        for result in (result for result in results if _grade(result) == grade):
            rule = tuple(result.name.split("/")[:2])
            key = result.name if verbose else (rule, result.expected, result.status)
            alike.setdefault(key, []).append(result)
        for first, *others in alike.values():
            _show_failure(out, first, others, script)
    skips: dict[str, list[CaseResult]] = {}
    for result in results:
        if result.result == "skip" and not verbose:
            skips.setdefault(_NUMBER.sub("", result.observed), []).append(result)
    for skipped in skips.values():
        # Of reasons that differ only in their numbers, the largest need says the most.
        skipped.sort(key=lambda each: list(map(int, _NUMBER.findall(each.observed))), reverse=True)
        out.line(f"SKIP {_names(skipped)}", "dim")
        out.line(skipped[0].observed, indent=2)
    if skips:
        out.line()
    _show_totals(out, results)


def _names(results: Sequence[CaseResult]) -> str:
    return results[0].name + (f" and {len(results) - 1} more" if len(results) > 1 else "")


def _show_failure(
    out: Output, result: CaseResult, others: Sequence[CaseResult], script: ReproScript
) -> None:
    grade = _grade(result)
    out.line(f"{grade.upper()} {result.name}", _STYLES[grade])
    out.line(result.about, indent=2)
    for line in _details(result):
        out.line(line, indent=2)
    if others:
        out.line(f"Likewise: {_names(others)}", indent=2)
    if result.steps:
        out.line("Reproduce:", indent=2)
        lines = script.lines(result.steps)
        # The end of a here-document must start its line.
        out.verbatim("\n".join(line if line == "END" else _folded(line, lines) for line in lines))
    out.line()


def _folded(line: str, lines: Sequence[str]) -> str:
    """Indented, and continued with backslashes where a shell will read it."""
    if "END" in lines or "'" in line:
        return f"    {line}"
    parts = textwrap.wrap(line, _WIDTH - 10, break_long_words=False, break_on_hyphens=False)
    return "    " + " \\\n        ".join(parts)


def _details(result: CaseResult) -> list[str]:
    return [
        f"Expected: {result.expected}",
        f"Observed: {result.observed}",
        f"Breaks:   {result.section} ({result.level})",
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


def junit(report: Report, script: ReproScript, device: str) -> bytes:
    from xml.etree import ElementTree

    def add(parent: ElementTree.Element, tag: str, text: str = "", **values: object) -> Any:
        # XML 1.0 has no way to write most control characters.
        attributes = {name: printable(str(value)) for name, value in values.items()}
        element = ElementTree.SubElement(parent, tag, attributes)
        element.text = printable(text) or None
        return element

    counts, message = Counter(result.result for result in report.results), stop_message(report)
    root = ElementTree.Element("testsuites")
    suite = add(
        root,
        "testsuite",
        name=f"nvmecopy conform {device}",
        tests=len(report.results) + bool(message),
        failures=counts["fail"],
        errors=int(bool(message)),
        skipped=counts["skip"],
        time=f"{report.seconds:.3f}",
    )
    for result in report.results:
        family, seconds = result.name.partition("/")[0], f"{result.seconds:.3f}"
        case = add(suite, "testcase", classname=family, name=result.name, time=seconds)
        text = "\n".join([result.about, *_details(result), *script.lines(result.steps)])
        if result.result == "fail":
            summary = f"expected {result.expected}; observed {result.observed}"
            add(case, "failure", text, message=summary, type=result.level)
        elif result.result == "skip":
            add(case, "skipped", message=result.observed)
        elif result.warning:
            add(case, "system-out", text)
    if message:
        add(add(suite, "testcase", classname="run", name="run"), "error", message=message)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True)) + b"\n"
