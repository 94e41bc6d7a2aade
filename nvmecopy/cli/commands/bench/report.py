"""A benchmark's results as a chart, as sentences and as JSON."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from itertools import groupby
from typing import Any

from nvmecopy.bench.points import Point
from nvmecopy.bench.run import Benchmark, Measurement
from nvmecopy.cli.render.output import Output, failure_json
from nvmecopy.errors import DeviceError
from nvmecopy.plan.plan import Via
from nvmecopy.text.wording import describe_bytes, plural

WAYS = {Via.OFFLOAD: "Copy", Via.HOST: "R+W"}
COLUMNS = ("Ranges", "QD", "Via", "MiB/s ", "p50", "p99", "Link", "CPU")
LEGEND = "R+W is Read plus Write. Latency, link bytes and host CPU time are per command."
_MARGIN = 1.1  # one short run cannot tell rates that are closer than this
_BUSY = 0.85  # the share of a core from which the engine's one loop is the limit
_ROW = "{0:<15}{1:>3} {2:<4} {bar:<16}{3:>8}{4:>7}{5:>7}{6:>11}{7:>7}"
_BAR = 16


def _route(point: Point) -> str:
    first = point.source.nsid
    last = point.destination.nsid
    return f"within namespace {first}" if first == last else f"from namespace {first} to {last}"


def _shape(point: Point) -> str:
    return f"{point.ranges} x {describe_bytes(point.blocks * point.source.format.data_size)}"


def rows(run: Benchmark) -> Iterator[tuple[str, list[tuple[Via, float, list[str]]]]]:
    """Yield each route's heading and rows: a way, a bar's length up to 1, and the `COLUMNS`."""
    top = max((result.bytes_per_second for result in run.results), default=1)
    for name, results in groupby(run.results, lambda result: _route(result.point)):
        lines = []
        previous = None
        for result in results:
            point = result.point
            rate = result.bytes_per_second
            n = result.commands
            cells = ["", ""] if point[:-1] == previous else [_shape(point), str(point.depth)]
            cells += [WAYS[point.via], f"{rate / 2**20:.1f}{'*' if _limited(run, result) else ' '}"]
            cells += [_duration(result.latency["p50"]), _duration(result.latency["p99"])]
            cells += [describe_bytes(result.link_bytes // n), _duration(result.cpu_seconds / n)]
            lines.append((point.via, rate / top, cells))
            previous = point[:-1]
        yield name.capitalize(), lines


def _duration(seconds: float) -> str:
    unit, scale = ("us", 1e6) if seconds < 999e-6 else ("ms", 1e3) if seconds < 0.999 else ("s", 1)
    return f"{seconds * scale:.{int(seconds * scale < 9.95)}f} {unit}"


def _limited(run: Benchmark, result: Measurement) -> bool | None:
    """Whether this host was the limit. CPU time cannot tell if it simulates or polls as well."""
    traits = run.device.transport.traits
    known = traits.real and not traits.busy_waits
    return result.cpu_seconds >= _BUSY * result.seconds if known else None


def verdict(run: Benchmark) -> str:
    """Say where Copy was faster, among the points that were measured both ways."""
    rates = {result.point: result.bytes_per_second for result in run.results}
    pairs = {p: p._replace(via=Via.HOST) for p in rates if p.via == Via.OFFLOAD}
    ratios = {copy: rates[copy] / rates[host] for copy, host in pairs.items() if host in rates}
    if not ratios:
        return "No point was measured both ways, so this run does not say which is faster."
    wins = sum(ratio >= _MARGIN for ratio in ratios.values())
    losses = sum(ratio <= 1 / _MARGIN for ratio in ratios.values())
    text = f"In this run, offload won {wins} of {plural(len(ratios), 'comparison')} by 10% or more"
    text += f" and lost {losses}" if losses else ""
    worst: dict[str, float] = {}  # the lowest ratio of each shape and of each depth
    for trait in ("with {0}", "at depth {1}"):
        for point, ratio in ratios.items():
            key = trait.format(_shape(point), point.depth)
            worst[key] = min(ratio, worst.get(key, ratio))
    always = ", ".join(trait for trait in worst if worst[trait] >= _MARGIN)
    text += f"; it always won {always}" if always and wins < len(ratios) else ""
    best = max(ratios, key=ratios.__getitem__)
    place = f"{_shape(best)} at depth {best.depth} {_route(best)}"
    return text + (f". At best it was {ratios[best]:.1f} times as fast: {place}." if wins else ".")


def warnings(run: Benchmark) -> Iterator[str]:
    """Yield the reasons why the figures may not be the drive's."""
    if not run.device.transport.traits.real or "nvmecopy simulator" in run.device.controller.model:
        yield "This times the simulator, and says nothing about any drive."
    elif run.device.transport.traits.busy_waits:
        yield "This host polls the drive, so its CPU time cannot show whether it was the limit."
    if limited := sum(bool(_limited(run, result)) for result in run.results):
        yield (
            f"This host was the limit at {plural(limited, 'point')}, marked *. With a faster host, "
            "those figures and the verdict may differ."
        )


def omissions(run: Benchmark) -> Iterator[str]:
    """Yield a line for each reason why points were left out."""
    for reason in dict.fromkeys(run.left_out.values()):
        points = [point for point, why in run.left_out.items() if why == reason]
        ways = " and ".join(dict.fromkeys(WAYS[point.via] for point in points))
        shapes = ", ".join(dict.fromkeys(map(_shape, points)))
        yield f"Left out {plural(len(points), 'point')} ({ways} of {shapes}): {reason}"


def ending(run: Benchmark) -> str:
    """Say why a run ended early."""
    measured = f"{len(run.results)} of {len(run.plans)} points were measured."
    return f"{str(run.error) or 'Interrupted.'} {measured}"


def show(out: Output, run: Benchmark) -> None:
    """Print all that was measured, and then what went wrong."""
    inks = "█░" if sys.stdout.encoding.lower().startswith("utf") else "#="
    for heading, lines in rows(run):
        out.line(heading, "bold")
        out.line(_ROW.format(*COLUMNS, bar="Throughput"), "dim")
        for via, share, cells in lines:
            bar = inks[via == Via.HOST] * max(1, round(_BAR * share))
            out.line(_ROW.format(*cells, bar=bar), "" if via == Via.HOST else "cyan")
        out.line()
    if run.results:
        out.line(LEGEND, "dim")
        out.line(verdict(run), "bold")
        for warning in warnings(run):
            out.warn(warning)
    for omission in omissions(run):
        out.line(omission)
    error = run.error
    failure = None
    if error:
        (out.interruption if isinstance(error, KeyboardInterrupt) else out.error)(ending(run))
        failure = failure_json(ending(run), error if isinstance(error, DeviceError) else None)
    results = [_json(**r._asdict(), host_limited=_limited(run, r)) for r in run.results]
    left_out = [_json(point, reason=reason) for point, reason in run.left_out.items()]
    document = {
        "ok": not error,
        "simulated": not run.device.transport.traits.real,
        "results": results,
    }
    out.document(document | {"left_out": left_out, "failure": failure})


def _json(point: Point, **more: Any) -> dict[str, Any]:
    axes = {key: getattr(point, key) for key in ("via", "blocks", "ranges", "depth")}
    return {**axes, "source_nsid": point.source.nsid, "nsid": point.destination.nsid, **more}
