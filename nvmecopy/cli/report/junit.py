"""A report as JUnit XML."""

from __future__ import annotations

from collections import Counter
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from nvmecopy.cli.report.content import JunitCase, Report
from nvmecopy.text.encoding import printable


def render(report: Report) -> bytes:
    """Return one test suite, with the provenance as its properties."""
    provenance = report.provenance
    outcomes = Counter(case.outcome for case in report.cases)
    root = Element("testsuites")
    suite = _add(
        root,
        "testsuite",
        name=f"nvmecopy {report.command} {provenance.device}",
        time=f"{report.seconds:.3f}",
        timestamp=provenance.time.removesuffix("Z"),  # JUnit's schema allows no time zone
        tests=str(len(report.cases)),
        failures=str(outcomes["failure"]),
        errors=str(outcomes["error"]),
        skipped=str(outcomes["skipped"]),
    )
    properties = _add(suite, "properties")
    values = provenance._asdict() | {"arguments": provenance.command_line}
    for name, value in values.items():
        _add(properties, "property", name=name, value=value)
    for case in report.cases:
        _add_case(suite, case)
    indent(root)
    return bytes(tostring(root, "utf-8", xml_declaration=True)) + b"\n"


def _add_case(suite: Element, case: JunitCase) -> None:
    element = _add(suite, "testcase", classname=case.classname, name=case.name)
    if case.seconds is not None:
        element.set("time", f"{case.seconds:.3f}")
    if case.outcome != "passed":
        outcome = _add(element, case.outcome, case.text, message=case.message)
        if case.type:
            outcome.set("type", case.type)
    elif case.text:
        _add(element, "system-out", case.text)


def _add(parent: Element, tag: str, text: str = "", **attributes: str) -> Element:
    # XML 1.0 has no way to write most control characters.
    escaped = {name: printable(value) for name, value in attributes.items()}
    element = SubElement(parent, tag, escaped)
    element.text = printable(text) or None
    return element
