"""A benchmark's results as the rows of a chart and as sentences, and both on the terminal."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from nvmecopy.bench.points import Point
from nvmecopy.bench.run import Benchmark, Measurement
from nvmecopy.cli.render.interface import describe_interface
from nvmecopy.cli.render.output import Output
from nvmecopy.plan.plan import Via
from nvmecopy.text.wording import describe_bytes, describe_seconds, plural

WAYS = {Via.OFFLOAD: "Copy", Via.HOST: "R+W"}
COLUMNS = ("Ranges", "QD", "Via", "MiB/s ", "p50", "p99", "Link", "CPU")
LEGEND = "R+W is Read plus Write. Latency, link bytes and host CPU time are per command."
_MARGIN = 1.1  # one short run cannot tell rates that are closer than this
_BUSY = 0.85  # the share of a core from which the engine's one loop is the limit
_ROW = "{0:<15}{1:>3} {2:<4} {bar:<16}{3:>8}{4:>7}{5:>7}{6:>11}{7:>7}"
_BAR = 16


class ChartRow(NamedTuple):
    """One point of the chart."""

    via: Via
    share: float  # of the highest throughput, which is the length of its bar
    cells: list[str]  # one for each of COLUMNS


def route(point: Point) -> str:
    source = point.source.nsid
    destination = point.destination.nsid
    if source == destination:
        return f"within namespace {source}"
    return f"from namespace {source} to {destination}"


def shape(point: Point) -> str:
    return f"{point.ranges} x {describe_bytes(point.blocks * point.source.format.data_size)}"


def rows(run: Benchmark) -> Iterator[tuple[str, list[ChartRow]]]:
    """Yield each route's heading and rows."""
    top = max((result.bytes_per_second for result in run.results), default=1)
    for name, results in groupby(run.results, lambda result: route(result.point)):
        lines = []
        previous = None
        for result in results:
            point = result.point
            label = [shape(point), str(point.depth)]
            # The second way of a pair stands under the first, and does not repeat its label.
            cells = ["", ""] if label == previous else label
            cells = [*cells, WAYS[point.via], *_figures(run, result)]
            lines.append(ChartRow(point.via, result.bytes_per_second / top, cells))
            previous = label
        yield name.capitalize(), lines


def _figures(run: Benchmark, result: Measurement) -> list[str]:
    mark = "*" if host_limited(run, result) else " "
    return [
        f"{result.bytes_per_second / 2**20:.1f}{mark}",
        describe_seconds(result.latency["p50"]),
        describe_seconds(result.latency["p99"]),
        describe_bytes(result.link_bytes // result.commands),
        describe_seconds(result.cpu_seconds / result.commands),
    ]


def host_limited(run: Benchmark, result: Measurement) -> bool | None:
    """Whether this host was the limit. CPU time cannot tell if it simulates or polls as well."""
    traits = run.device.transport.traits
    if not traits.real or traits.busy_waits:
        return None
    return result.cpu_seconds >= _BUSY * result.seconds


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
    if losses:
        text += f" and lost {losses}"
    always = _always_won(ratios)
    if always and wins < len(ratios):
        text += f"; it always won {', '.join(always)}"
    if not wins:
        return f"{text}."
    best = max(ratios, key=ratios.__getitem__)
    place = f"{shape(best)} at depth {best.depth} {route(best)}"
    return f"{text}. At best it was {ratios[best]:.1f} times as fast: {place}."


def _always_won(ratios: dict[Point, float]) -> list[str]:
    """Return the shapes, and then the depths, at which every comparison was won."""
    by_shape = [(f"with {shape(point)}", ratio) for point, ratio in ratios.items()]
    by_depth = [(f"at depth {point.depth}", ratio) for point, ratio in ratios.items()]
    worst: dict[str, float] = {}
    for words, ratio in (*by_shape, *by_depth):
        worst[words] = min(ratio, worst.get(words, ratio))
    return [words for words, ratio in worst.items() if ratio >= _MARGIN]


def warnings(run: Benchmark) -> Iterator[str]:
    """Yield the reasons why the figures may not be the drive's."""
    if not run.device.transport.traits.real or "nvmecopy simulator" in run.device.controller.model:
        yield "This times the simulator, and says nothing about any drive."
    elif run.device.transport.traits.busy_waits:
        yield "This host polls the drive, so its CPU time cannot show whether it was the limit."
    # HMPRE is the memory that a drive without DRAM wants from its host. Our driver lends none.
    if run.device.transport.traits.resets_controller and run.device.controller.hmpre:
        yield "The drive asks for a Host Memory Buffer, and gets none over pci:. That can slow it."
    if limited := sum(bool(host_limited(run, result)) for result in run.results):
        yield (
            f"This host was the limit at {plural(limited, 'point')}, marked *. With a faster host, "
            "those figures and the verdict may differ."
        )


def omissions(run: Benchmark) -> Iterator[str]:
    """Yield a line for each reason why points were left out."""
    for reason in dict.fromkeys(run.left_out.values()):
        points = [point for point, why in run.left_out.items() if why == reason]
        ways = " and ".join(dict.fromkeys(WAYS[point.via] for point in points))
        shapes = ", ".join(dict.fromkeys(map(shape, points)))
        yield f"Left out {plural(len(points), 'point')} ({ways} of {shapes}): {reason}"


def ending(run: Benchmark) -> str:
    """Say why a run ended early."""
    measured = f"{len(run.results)} of {len(run.plans)} points were measured."
    return f"{str(run.error) or 'Interrupted.'} {measured}"


def show(out: Output, run: Benchmark) -> None:
    """Print all that was measured, and then what went wrong."""
    inks = {Via.OFFLOAD: "█", Via.HOST: "░"}
    if not sys.stdout.encoding.lower().startswith("utf"):
        inks = {Via.OFFLOAD: "#", Via.HOST: "="}
    for heading, lines in rows(run):
        out.line(heading, "bold")
        out.line(_ROW.format(*COLUMNS, bar="Throughput"), "dim")
        for via, share, cells in lines:
            bar = inks[via] * max(1, round(_BAR * share))
            out.line(_ROW.format(*cells, bar=bar), "" if via == Via.HOST else "cyan")
        out.line()
    if run.results:
        out.line(LEGEND, "dim")
        if run.device.transport.traits.kernel_interface:
            out.line(describe_interface(run.device.transport.traits), "dim")
        out.line(verdict(run), "bold")
        for warning in warnings(run):
            out.warn(warning)
    for omission in omissions(run):
        out.line(omission)
    if isinstance(run.error, KeyboardInterrupt):
        out.interruption(ending(run))
    elif run.error:
        out.error(ending(run))
