"""A benchmark's chart as a self-contained SVG picture."""

from __future__ import annotations

from html import escape
from textwrap import wrap

from nvmecopy.bench.run import Benchmark
from nvmecopy.cli.commands.bench import report
from nvmecopy.plan.plan import Via
from nvmecopy.text.encoding import printable

_GREY, _BOLD, _RED = 'fill="#5c6670"', 'font-weight="bold"', 'fill="#a8431b"'
_COLUMN_ENDS = (118, 176, 226, 646, 712, 778, 862, 926)


def _text(x: int, y: int, words: str, style: str) -> str:
    return f'<text x="{x}" y="{y}" {style}>{escape(printable(words))}</text>'


def _row(y: int, cells: list[str], style: str = "") -> list[str]:
    columns = zip(_COLUMN_ENDS, cells, strict=True)
    return [_text(x, y, cell, f'text-anchor="end" {style}') for x, cell in columns if cell]


def draw(run: Benchmark) -> str:
    """Return the document. It is drawn from the top down, and `y` is the baseline."""
    parts = [_text(28, 44, "Copy beside Read plus Write", f'font-size="22" {_BOLD}')]
    y = 50
    notes = [(f"{run.device.controller.model} on {run.device.name}", _GREY)]
    notes += [(report.verdict(run), _BOLD), *((text, _RED) for text in report.warnings(run))]
    notes += [(report.ending(run), _RED)] if run.error else []
    for note, style in notes + [(text, _GREY) for text in (*report.omissions(run), report.LEGEND)]:
        for line in wrap(note, 110):
            parts.append(_text(28, y := y + 20, line, style))
    for heading, lines in report.rows(run):
        parts.append(_text(28, y := y + 44, heading, f'font-size="16" {_BOLD}'))
        parts += _row(y := y + 24, list(report.COLUMNS), _GREY)
        for via, share, cells in lines:
            y += 28 if cells[0] else 18
            if cells[0]:
                parts.append(f'<path d="M28 {y - 19}H932" stroke="#dde3e8"/>')
            colour, width = "#f0a94b" if via == Via.HOST else "#1f66b0", max(1, round(340 * share))
            parts.append(f'<path d="M236 {y - 12}h{width}v14H236z" fill="{colour}"/>')
            parts += _row(y, cells)
    size = f'width="960" height="{y + 28}" viewBox="0 0 960 {y + 28}"'
    body = "\n".join(parts)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">\n'
        f'<rect width="100%" height="100%" fill="#fff"/>\n{body}\n</svg>\n'
    )
