"""What a soak or a check found, as one `Report` for the terminal, JSON, JUnit and the web page."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

from nvmecopy.cli.render.output import failure_json
from nvmecopy.cli.report.content import (
    BarCell,
    Grade,
    JunitCase,
    Pairs,
    Part,
    Report,
    Section,
    Table,
    Verbatim,
)
from nvmecopy.errors import DeviceError, NvmeCopyError
from nvmecopy.host.provenance import Provenance
from nvmecopy.soak.check import Check
from nvmecopy.soak.operation import OperationKind
from nvmecopy.soak.run import Soak, SoakPhase
from nvmecopy.soak.space import Space
from nvmecopy.soak.statistics import PERCENTS, SLOW_SECONDS, Statistics, Timings
from nvmecopy.soak.story import Story
from nvmecopy.soak.workload.mix import describe_mix
from nvmecopy.text.wording import describe_bytes, describe_seconds, plural

_KEYS = [*(f"p{percent}" for percent in PERCENTS), "max"]


class NextSteps(NamedTuple):
    """What a run that ended early leaves its user to do."""

    trace: str | None = None  # the file
    check: str | None = None  # the command line


def of_run(run: Soak, provenance: Provenance, next_steps: NextSteps) -> Report:
    statistics = run.statistics
    grade: Grade = "pass"
    verdict = "Passed"
    message = None
    if run.story:
        grade = "fail"
        verdict = "Failed"
        message = run.story.summary
    elif run.error:
        grade = "warn"
        verdict = "Cut short"
        message = str(run.error) or "Interrupted."
    summary = [message] if message else []
    summary += _run_summary(run)
    document = {
        "ok": run.error is None,
        "seed": run.options.seed,
        "scratch": _areas_json(run.space),
        "queue_depth": run.depth,
        "mix": dict(run.mix),
        "quirks_avoided": [quirk.name.lower() for quirk in run.quirks_avoided],
        "phase": run.phase.lower(),
        **_statistics_json(statistics),
        "story": _story_json(run.story),
        **next_steps._asdict(),
        "failure": _failure_json(message, run.error),
    }
    settings = [
        ("Scratch", f"{run.space} (NSID:SLBA+COUNT)"),
        ("Seed", str(run.options.seed)),
        ("Queue depth", str(run.depth)),
        ("Mix", describe_mix(run.mix)),
    ]
    return Report(
        command="soak",
        provenance=provenance,
        grade=grade,
        verdict=verdict,
        summary=summary,
        document=document,
        cases=[_case("load", summary, run.story, run.error is not None, statistics.seconds)],
        sections=[
            Section("Failure", _story_parts(run.story) + _next_parts(next_steps)),
            Section("Latency", _latency_parts(statistics)),
            Section("Copies", _copies_parts(statistics)),
            Section("Settings", [Pairs(settings), *map(str, run.quirks_avoided)]),
        ],
        seconds=statistics.seconds,
    )


def of_check(check: Check, provenance: Provenance) -> Report:
    story = check.story
    summary = [story.summary] if story else []
    if check.wrong_blocks > 1:
        summary.append(f"{check.wrong_blocks} blocks are wrong in all.")
    summary.append(
        f"Checked {plural(check.blocks_checked, 'block')} against the soak of "
        f"{check.header.began}, with --seed {check.header.seed}."
    )
    summary.append(
        f"The check covered {plural(check.fua_blocks, 'block')} that only FUA made durable, and "
        f"{plural(check.atomic_units, 'atomic unit')} of more than one block."
    )
    document = {
        "ok": story is None,
        "seed": check.header.seed,
        "scratch": _areas_json(check.space),
        "blocks_checked": check.blocks_checked,
        "blocks_wrong": check.wrong_blocks,
        "fua_blocks": check.fua_blocks,
        "atomic_units": check.atomic_units,
        "story": _story_json(story),
        "failure": failure_json(story.summary) if story else None,
    }
    return Report(
        command="soak",
        provenance=provenance,
        grade="fail" if story else "pass",
        verdict="Failed" if story else "Passed",
        summary=summary,
        document=document,
        cases=[_case("check", summary, story, False, check.seconds)],
        sections=[Section("Failure", _story_parts(story))],
        seconds=check.seconds,
    )


def timings(statistics: Statistics) -> Iterator[tuple[str, Timings]]:
    """Yield the latencies of each kind of command that has been sent, with its name."""
    for kind in OperationKind:
        if kind in statistics.by_kind:
            yield kind.label, statistics.by_kind[kind]
        if kind is OperationKind.READ and statistics.reads_beside_copy.latencies.count:
            yield "  beside Copy", statistics.reads_beside_copy
            if statistics.reads_alone.latencies.count:
                yield "  without", statistics.reads_alone


def latency_table(statistics: Statistics) -> Table:
    rows: list[list[str | int]] = []
    for name, each in timings(statistics):
        seconds = each.latencies.percentiles(PERCENTS) or {}
        rows.append([name, each.latencies.count, *(describe_seconds(seconds[k]) for k in _KEYS)])
    return Table(["Command", ">Count", *(f">{key}" for key in _KEYS)], rows)


def slow_commands(statistics: Statistics) -> str:
    counts = [
        f"{sum(each.slow[limit] for each in statistics.by_kind.values())} over {limit} s"
        for limit in SLOW_SECONDS
    ]
    return f"Slow commands: {', '.join(counts)}."


def story_pairs(story: Story) -> list[tuple[str, str]]:
    pairs = [("It holds", story.holds), ("It should hold", story.should_hold)]
    return [(label, value) for label, value in pairs if value]


def _run_summary(run: Soak) -> list[str]:
    statistics = run.statistics
    checked = f"Checked {plural(statistics.blocks_checked, 'block')}"
    if run.phase is SoakPhase.FILLING:
        return [f"{checked}, and the areas were not yet full."]
    mixed = (
        f"Sent {plural(statistics.commands, 'command')} in {statistics.seconds:.1f} s, at "
        f"{describe_bytes(int(statistics.bytes_per_second))}/s and with "
        f"{statistics.mean_in_flight:.1f} in flight on average."
    )
    if run.error:
        return [mixed, f"{checked} before that."]
    return [mixed, f"{checked}, ending with all {run.space.blocks} of the scratch areas."]


def _statistics_json(statistics: Statistics) -> dict[str, Any]:
    by_kind = {
        kind.value: statistics.by_kind[kind].to_json() | {"bytes": statistics.bytes[kind]}
        for kind in OperationKind
        if kind in statistics.by_kind
    }
    return {
        "seconds": statistics.seconds,
        "commands": statistics.commands,
        "commands_per_second": statistics.commands_per_second,
        "bytes_per_second": statistics.bytes_per_second,
        "mean_in_flight": statistics.mean_in_flight,
        "blocks_checked": statistics.blocks_checked,
        "by_command": by_kind,
        "reads_beside_copy": statistics.reads_beside_copy.to_json(),
        "reads_without_copy": statistics.reads_alone.to_json(),
        "copies": [
            {"format": format, "pi": handling, "count": count}
            for (format, handling), count in sorted(statistics.copies.items())
        ],
    }


def _areas_json(space: Space) -> list[dict[str, int]]:
    areas = space.areas.values()
    return [{"nsid": area.nsid, "slba": area.slba, "count": area.blocks} for area in areas]


def _story_json(story: Story | None) -> dict[str, Any] | None:
    if story is None:
        return None
    return asdict(story) | {"commands": [mention._asdict() for mention in story.commands]}


def _failure_json(
    message: str | None, error: NvmeCopyError | KeyboardInterrupt | None
) -> dict[str, Any] | None:
    if message is None:
        return None
    return failure_json(message, error if isinstance(error, DeviceError) else None)


def _story_parts(story: Story | None) -> list[Part]:
    if story is None:
        return []
    parts: list[Part] = [story.summary, Pairs(story_pairs(story)), *story.remarks]
    if story.commands:
        rows = [(each.number, each.role, each.command) for each in story.commands]
        parts.append(Table([">Command", "Its part", "What it was"], rows))
    return parts


def _next_parts(next_steps: NextSteps) -> list[Part]:
    parts: list[Part] = []
    if next_steps.trace:
        parts.append(f"The last commands are in {next_steps.trace}, for 'nvmecopy decode'.")
    if next_steps.check:
        parts += ["Once the drive is back, this judges it:", Verbatim(next_steps.check)]
    return parts


def _copies_parts(statistics: Statistics) -> list[Part]:
    rows = [
        (f"{format}h", handling, count)
        for (format, handling), count in sorted(statistics.copies.items())
    ]
    return [Table(["Format", "PI", ">Copies"], rows)] if rows else []


def _latency_parts(statistics: Statistics) -> list[Part]:
    if not statistics.commands:
        return []
    return [latency_table(statistics), slow_commands(statistics), _plot(statistics)]


def _plot(statistics: Statistics) -> Table:
    """Return bars that reach p50 in one colour and p99.99 in the other, on a logarithmic scale."""
    spans = {}
    for name, each in timings(statistics):
        seconds = each.latencies.percentiles(PERCENTS) or {}
        spans[name] = [math.log10(max(seconds[key] * 1e6, 1)) for key in ("p50", "p99.99")]
    longest = max(1, *(high for _, high in spans.values()))
    rows = [
        (name, BarCell([(low / longest, "first"), ((high - low) / longest, "second")]))
        for name, (low, high) in spans.items()
    ]
    return Table(["Command", "From 1 us to p50, and on to p99.99 (logarithmic)"], rows)


def _case(
    name: str, summary: Sequence[str], story: Story | None, cut_short: bool, seconds: float
) -> JunitCase:
    case = JunitCase("soak", name, text="\n".join(summary), seconds=seconds)
    if story is None and cut_short:
        return case._replace(outcome="error", message=summary[0])
    if story is None:
        return case
    lines = [*summary, *(f"{label}: {value}" for label, value in story_pairs(story))]
    lines += story.remarks
    lines += [f"Command {each.number}, {each.role}: {each.command}" for each in story.commands]
    text = "\n".join(lines)
    return case._replace(outcome="failure", message=story.summary, text=text, type=story.problem)
