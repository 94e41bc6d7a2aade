"""A report as one web page, which has no script and loads nothing."""

from __future__ import annotations

from collections.abc import Iterable
from importlib.resources import files
from typing import get_args
from xml.etree.ElementTree import Element, SubElement, tostring

from nvmecopy.cli.report.content import (
    BarCell,
    Card,
    Grade,
    Pairs,
    Part,
    Report,
    Table,
    Verbatim,
    provenance_pairs,
)
from nvmecopy.text.encoding import printable

# A browser then refuses scripts and requests, even if a drive's text were ever taken for markup.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


def render(report: Report) -> bytes:
    """Return the page: the verdict, the provenance, and then the command's sections."""
    root = Element("html", lang="en")
    _add_head(root, report)
    body = _add(root, "body")
    header = _add(body, "header", style=report.grade)
    _add(header, "p", f"nvmecopy {report.command}", "command")
    _add(header, "h1", report.verdict)
    _add_parts(header, report.summary)
    _add_pairs(header, Pairs(provenance_pairs(report.provenance)))

    sections = [section for section in report.sections if section.parts]
    links = _add(body, "nav")
    main = _add(body, "main")
    for number, section in enumerate(sections, 1):
        _add(links, "a", section.title).set("href", f"#section-{number}")
        element = _add(main, "section")
        element.set("id", f"section-{number}")
        _add(element, "h2", section.title)
        _add_parts(element, section.parts)
    return f"<!DOCTYPE html>\n{tostring(root, 'unicode', method='html')}\n".encode()


def _add_head(root: Element, report: Report) -> None:
    head = _add(root, "head")
    SubElement(head, "meta", charset="utf-8")
    SubElement(head, "meta", {"http-equiv": "Content-Security-Policy", "content": _POLICY})
    SubElement(head, "meta", name="viewport", content="width=device-width, initial-scale=1")
    drive = f"{report.provenance.model} {report.provenance.firmware}"
    _add(head, "title", f"{report.verdict}: nvmecopy {report.command}, {drive}")
    _add(head, "style").text = files(__package__).joinpath("page.css").read_text("utf-8")


def _add(parent: Element, tag: str, text: str = "", style: str = "") -> Element:
    """Add an element. `style` names its classes in page.css."""
    element = SubElement(parent, tag)
    element.text = printable(text)
    if style:
        element.set("class", style)
    return element


def _add_parts(parent: Element, parts: Iterable[Part]) -> None:
    for part in parts:
        match part:
            case Table():
                _add_table(parent, part)
            case Pairs():
                _add_pairs(parent, part)
            case Verbatim():
                _add(parent, "pre", part.text)
            case Card():
                _add_card(parent, part)
            case str():
                _add(parent, "p", part)


def _add_pairs(parent: Element, pairs: Pairs) -> None:
    element = _add(parent, "dl")
    for label, value in pairs.rows:
        _add(element, "dt", label)
        _add(element, "dd", value)


def _add_card(parent: Element, card: Card) -> None:
    element = _add(parent, "details", style=card.grade or "")
    if not card.folded:
        element.set("open", "")
    summary = _add(element, "summary")
    if card.grade:
        _add(summary, "span", card.grade.upper(), "badge")
    _add(summary, "span", card.title)
    _add_parts(element, card.parts)


def _add_table(parent: Element, table: Table) -> None:
    element = _add(_add(parent, "div", style="scrolls"), "table")
    styles = ["number" if header.startswith(">") else "" for header in table.headers]
    headers = _add(_add(element, "thead"), "tr")
    for header, style in zip(table.headers, styles, strict=True):
        title = header.removeprefix(">")
        cell = _add(headers, "th", title, style)
        if title.lower() in get_args(Grade):  # its colour is the legend of the bars
            _add(cell, "span", style=f"swatch {title.lower()}")
    body = _add(element, "tbody")
    for row in table.rows:
        cells = _add(body, "tr")
        for value, style in zip(row, styles, strict=True):
            if isinstance(value, BarCell):
                _add_bar(_add(cells, "td", style="plot"), value)
            else:
                _add(cells, "td", str(value), style)


def _add_bar(cell: Element, bar: BarCell) -> None:
    element = _add(cell, "div", style="bar")
    for length, colour in bar.segments:
        if length > 0:
            _add(element, "span", style=colour).set("style", f"width: {length:.2%}")
