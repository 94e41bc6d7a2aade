"""A benchmark's results as a report: its JSON document, its JUnit cases and its page."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from nvmecopy.bench.points import Point
from nvmecopy.bench.run import Benchmark, Measurement
from nvmecopy.cli.commands.bench import chart
from nvmecopy.cli.render.interface import describe_interface
from nvmecopy.cli.render.output import failure_json
from nvmecopy.cli.report.content import BarCell, Colour, Grade, JunitCase, Report, Section, Table
from nvmecopy.errors import DeviceError
from nvmecopy.host.provenance import Provenance
from nvmecopy.plan.plan import Via
from nvmecopy.text.wording import plural

_COLOURS: dict[Via, Colour] = {Via.OFFLOAD: "first", Via.HOST: "second"}
_HEADERS = ("Ranges", ">QD", "Via", "Throughput", ">MiB/s", ">p50", ">p99", ">Link", ">CPU")


def build(run: Benchmark, provenance: Provenance) -> Report:
    grade: Grade = "pass"
    verdict = f"Measured {plural(len(run.results), 'point')}"
    summary = [chart.verdict(run), *chart.warnings(run)]
    if run.device.transport.traits.kernel_interface:
        summary.append(describe_interface(run.device.transport.traits))
    if isinstance(run.error, KeyboardInterrupt):
        grade = "warn"
        verdict = "Interrupted"
    elif run.error:
        grade = "fail"
        verdict = "Failed"
    if run.error:
        summary.insert(0, chart.ending(run))
    return Report(
        command="bench",
        provenance=provenance,
        grade=grade,
        verdict=verdict,
        summary=summary,
        document=_document(run),
        cases=list(_junit_cases(run)),
        sections=[*_plots(run), Section("Left out", list(chart.omissions(run)))],
        seconds=sum(result.seconds for result in run.results),
    )


def _document(run: Benchmark) -> dict[str, Any]:
    failure = None
    if run.error:
        refusal = run.error if isinstance(run.error, DeviceError) else None
        failure = failure_json(chart.ending(run), refusal)
    return {
        "ok": not run.error,
        "simulated": not run.device.transport.traits.real,
        "kernel_interface": run.device.transport.traits.kernel_interface,
        "results": [_result_json(run, result) for result in run.results],
        "left_out": [_point_json(point) | {"reason": why} for point, why in run.left_out.items()],
        "failure": failure,
    }


def _point_json(point: Point) -> dict[str, Any]:
    return {
        "via": point.via,
        "blocks": point.blocks,
        "ranges": point.ranges,
        "depth": point.depth,
        "source_nsid": point.source.nsid,
        "nsid": point.destination.nsid,
    }


def _result_json(run: Benchmark, result: Measurement) -> dict[str, Any]:
    figures = result._asdict()
    del figures["point"]
    return _point_json(result.point) | figures | {"host_limited": chart.host_limited(run, result)}


def _junit_cases(run: Benchmark) -> Iterator[JunitCase]:
    """Yield a case for each point. One passes if its samples were copied correctly."""
    for result in run.results:
        rate = f"{result.bytes_per_second / 2**20:.1f} MiB/s"
        text = f"{rate}, {result.commands_per_second:.0f} commands a second"
        yield _junit_case(result.point)._replace(text=text, seconds=result.seconds)
    for point, reason in run.left_out.items():
        yield _junit_case(point)._replace(outcome="skipped", message=reason)
    if run.error:
        yield JunitCase("run", "run", "error", chart.ending(run))


def _junit_case(point: Point) -> JunitCase:
    name = f"{chart.WAYS[point.via]} of {chart.shape(point)} at depth {point.depth}"
    return JunitCase(chart.route(point), name)


def _plots(run: Benchmark) -> Iterator[Section]:
    for heading, rows in chart.rows(run):
        lines: list[list[str | BarCell]] = []
        for row in rows:
            shape, depth, way, *figures = row.cells
            lines.append([shape, depth, way, BarCell([(row.share, _COLOURS[row.via])]), *figures])
        yield Section(heading, [Table(_HEADERS, lines), chart.LEGEND])
