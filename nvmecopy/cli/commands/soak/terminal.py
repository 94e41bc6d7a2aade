"""A soak on the terminal: the live view while it runs, and the result."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from datetime import timedelta
from itertools import groupby
from shlex import quote

from nvmecopy.cli.commands.soak.report import (
    NextSteps,
    latency_table,
    slow_commands,
    story_pairs,
    timings,
)
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.report.content import Report
from nvmecopy.cli.report.files import show_provenance
from nvmecopy.soak.run import Soak
from nvmecopy.soak.statistics import Statistics
from nvmecopy.soak.story import Story
from nvmecopy.text.encoding import printable
from nvmecopy.text.wording import describe_bytes, describe_seconds

_LIVE_KEYS = ("p50", "p99", "max")
_COLOURS = {"pass": "bold green", "warn": "bold yellow", "fail": "bold red"}


def live_lines(run: Soak) -> Iterator[str]:
    """Yield the lines below the progress bar."""
    statistics = run.statistics
    left = run.seconds_left
    words = [] if left is None else [f"{timedelta(seconds=round(left))} left"]
    if statistics.seconds:
        words.append(f"{statistics.commands_per_second:.0f} commands/s")
        words.append(f"{describe_bytes(int(statistics.bytes_per_second))}/s")
    yield ", ".join([*words, f"{statistics.blocks_checked} blocks checked"])
    if statistics.by_kind:
        yield f"{'':<14}{'Count':>11}" + "".join(f"{key:>9}" for key in _LIVE_KEYS)
    for name, each in timings(statistics):
        seconds = each.latencies.percentiles() or {}
        cells = "".join(f"{describe_seconds(seconds[key]):>9}" for key in _LIVE_KEYS)
        yield f"{name:<14}{each.latencies.count:>11}{cells}"


def show(
    out: Output,
    report: Report,
    story: Story | None,
    next_steps: NextSteps,
    statistics: Statistics | None = None,
) -> None:
    """Print the result, with the verdict and what to do next at the end."""
    if out.format == "normal":
        show_provenance(out, report.provenance)
        if statistics and statistics.commands:
            out.table(*latency_table(statistics))
            out.line(slow_commands(statistics))
            out.line()
        if story:
            _show_story(out, story)
        out.line(f"{report.verdict}. {report.summary[0]}", _COLOURS[report.grade])
        for sentence in report.summary[1:]:
            out.line(sentence)
    elif report.grade != "pass":
        out.error(report.summary[0])
    if next_steps.trace:
        out.note(f"To see the last commands, run 'nvmecopy decode {quote(next_steps.trace)}'.", "")
    if next_steps.check:
        out.note("Once the drive is back, this judges it:", "")
        sys.stderr.write(printable(next_steps.check) + "\n")  # unwrapped, to be pasted


def _show_story(out: Output, story: Story) -> None:
    out.line(story.summary, "bold")
    for label, value in story_pairs(story):
        out.line(f"{label} {value}.", indent=2)
    for remark in story.remarks:
        out.line(remark, indent=2)
    for role, mentions in groupby(story.commands, lambda mention: mention.role):
        out.line(f"{role[0].upper()}{role[1:]}:", indent=2)
        for mention in mentions:
            out.line(f"- {mention.number}: {mention.command}", indent=4)
    out.line()
