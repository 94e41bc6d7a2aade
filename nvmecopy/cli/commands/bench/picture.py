"""A benchmark's chart as a self-contained SVG picture."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from html import escape
from textwrap import wrap

from nvmecopy.bench.run import Benchmark
from nvmecopy.cli.commands.bench import chart
from nvmecopy.cli.report.content import provenance_pairs
from nvmecopy.host.provenance import Provenance
from nvmecopy.plan.plan import Via
from nvmecopy.text.encoding import printable

_GREY = 'fill="#5c6670"'
_BOLD = 'font-weight="bold"'
_RED = 'fill="#a8431b"'
_COLOURS = {Via.OFFLOAD: "#1f66b0", Via.HOST: "#f0a94b"}
_LEFT = 28
_COLUMN_ENDS = (118, 176, 226, 646, 712, 778, 862, 926)
_BAR_START = 236
_LONGEST_BAR = 340
_NOTE_WIDTH = 110  # characters


def _text(x: int, y: int, words: str, style: str) -> str:
    return f'<text x="{x}" y="{y}" {style}>{escape(printable(words))}</text>'


def _cells(y: int, cells: Sequence[str], style: str = "") -> list[str]:
    columns = zip(_COLUMN_ENDS, cells, strict=True)
    return [_text(x, y, cell, f'text-anchor="end" {style}') for x, cell in columns if cell]


def _notes(run: Benchmark, provenance: Provenance) -> Iterator[tuple[str, str]]:
    """Yield the sentences above the chart, each with its style."""
    yield chart.verdict(run), _BOLD
    for warning in chart.warnings(run):
        yield warning, _RED
    if run.error:
        yield chart.ending(run), _RED
    for label, value in provenance_pairs(provenance):
        yield f"{label}: {value}", _GREY
    for text in (*chart.omissions(run), chart.LEGEND):
        yield text, _GREY


def draw(run: Benchmark, provenance: Provenance) -> str:
    """Return the document. It is drawn from the top down, and `y` is the baseline."""
    parts = [_text(_LEFT, 44, "Copy beside Read plus Write", f'font-size="22" {_BOLD}')]
    y = 50
    for note, style in _notes(run, provenance):
        for line in wrap(note, _NOTE_WIDTH):
            y += 20
            parts.append(_text(_LEFT, y, line, style))
    for heading, rows in chart.rows(run):
        y += 44
        parts.append(_text(_LEFT, y, heading, f'font-size="16" {_BOLD}'))
        y += 24
        parts += _cells(y, chart.COLUMNS, _GREY)
        for row in rows:
            y += 18
            if row.cells[0]:  # a new shape or depth, which a rule sets apart
                y += 10
                parts.append(f'<path d="M{_LEFT} {y - 19}H932" stroke="#dde3e8"/>')
            width = max(1, round(_LONGEST_BAR * row.share))
            outline = f"M{_BAR_START} {y - 12}h{width}v14H{_BAR_START}z"
            parts.append(f'<path d="{outline}" fill="{_COLOURS[row.via]}"/>')
            parts += _cells(y, row.cells)
    size = f'width="960" height="{y + 28}" viewBox="0 0 960 {y + 28}"'
    body = "\n".join(parts)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">\n'
        f'<rect width="100%" height="100%" fill="#fff"/>\n{body}\n</svg>\n'
    )
