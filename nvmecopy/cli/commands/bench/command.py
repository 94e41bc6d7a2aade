"""The `bench` command."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import click

from nvmecopy.bench.points import choose_areas, points
from nvmecopy.bench.run import Benchmark
from nvmecopy.cli.commands.bench import chart, picture, report
from nvmecopy.cli.exit_codes import INTERRUPTED, OUTPUT_FAILED
from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.confirm import confirm_write, writes
from nvmecopy.cli.framework.params import FILE, Decorator, Parsed
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.render.progress import Bar
from nvmecopy.cli.report import files
from nvmecopy.errors import InputError, NvmeCopyError, file_error
from nvmecopy.files import replacing
from nvmecopy.host.ana import require_access
from nvmecopy.host.provenance import Provenance
from nvmecopy.plan.formats.flags import parse_range
from nvmecopy.plan.job import Range
from nvmecopy.protocol.extent import Extent
from nvmecopy.text.numbers import parse_number
from nvmecopy.text.wording import quote

_AREA = Parsed("NSID:SLBA+COUNT", parse_range)
# Without --seconds, the most that all points get, and the most that one gets.
_RUN_SECONDS = 52
_POINT_SECONDS = 2


def _axis(flag: str, limit: int, default: str | None, help: str) -> Decorator:
    def parse(text: str) -> list[int]:
        counts = sorted({parse_number(item) for item in text.split(",")})
        if counts[0] < 1 or counts[-1] > limit or len(counts) > 16:
            raise InputError(f"give up to 16 counts from 1 to {limit}. They are not 0's based.")
        return counts

    return click.option(flag, type=Parsed("list", parse), default=default, help=help)


def _parse_seconds(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) <= 3600:
            return float(text)
    raise InputError(f"{quote(text)} is not a time above 0 and up to 3600. Write it as in 0.5.")


@command(
    "bench",
    example=[
        "nvmecopy bench /dev/nvme0 --scratch 1:0+512MiB --scratch 2:0+256MiB",
        "nvmecopy bench /dev/nvme0n1 --scratch 0+512MiB --report bench.html",
        "nvmecopy bench --blocks 8 --seconds 0.2 --plot copy.svg",
    ],
    failure_keys={"results": [], "provenance": None},
)
@on_device
@click.option(
    "--scratch",
    type=_AREA,
    multiple=True,
    help="Blocks that may be overwritten. Repeatable: a second namespace adds copies to it.",
)
@_axis("--blocks", 1 << 16, None, "Blocks in a range. Default: as many as make 4, 16 and 64 KiB.")
@_axis("--ranges", 256, "1,8", "Ranges in a command. Default: 1,8.")
@_axis("--queue-depth", 1 << 16, "1,32", "Commands in flight. Default: 1,32.")
@click.option("--via", type=click.Choice(["offload", "host"]), help="Time only this way.")
@click.option(
    "--seconds",
    type=Parsed("s", _parse_seconds),
    help=f"The time for each row. Default: up to {_POINT_SECONDS}.",
)
@click.option("--plot", type=FILE, metavar="FILE.svg", help="Save the chart as a picture.")
@files.report_option
@writes
def bench(
    out: Output,
    target: Target,
    scratch: tuple[Range, ...],
    blocks: list[int] | None,
    ranges: list[int],
    queue_depth: list[int],
    via: str | None,
    seconds: float | None,
    plot: str | None,
    report_paths: tuple[str, ...],
    force: bool,
    yes: bool,
) -> int:
    """Time Copy beside Read plus Write.

    Overwrites the scratch areas and nothing else, and by default takes about a minute. The counts
    are not 0's based: --ranges 1 is one range. Exits with 1 if a sample of the copies is wrong.
    """
    if plot is not None and not plot.lower().endswith(".svg"):
        raise InputError(f"--plot {quote(plot)}: name a regular file that ends in .svg.")
    vias = [way for way in chart.WAYS if via in (None, way)]
    bar = Bar(in_bytes=False)

    def say(text: str) -> None:
        bar.hide()
        out.note(text)

    with target.open() as device:
        if plot is not None:
            files.check_replaceable("--plot", plot, device)
        files.check_reports(report_paths, device)
        areas = choose_areas(device, scratch)
        nsids = [area.nsid for area in areas]
        require_access(device, nsids, say)
        run = Benchmark(device, points(areas, blocks, ranges, queue_depth, vias), say)
        if not run.plans:
            raise InputError("\n".join(["No point can be measured.", *chart.omissions(run)]))
        with device.transport.claim(writes=nsids, force=force):
            shown = f"{', '.join(map(str, areas))} (NSID:SLBA+COUNT) on {device.name}"
            confirm_write(
                device,
                f"The benchmark will overwrite {shown}.",
                [(area.nsid, Extent(area.slba, area.blocks)) for area in areas],
                yes=yes,
                force=force,
                required=True,
            )
            provenance = Provenance.of(device, target.session.arguments)
            run.run(seconds or min(_RUN_SECONDS / len(run.plans), _POINT_SECONDS), bar.update)
    bar.hide()
    code = _exit_code(run.error)
    if plot and run.results and not _save_picture(out, run, provenance, plot):
        code = code or OUTPUT_FAILED
    if not files.publish(out, report.build(run, provenance), report_paths):
        code = code or OUTPUT_FAILED
    files.show_provenance(out, provenance)
    chart.show(out, run)
    return code


def _exit_code(error: NvmeCopyError | KeyboardInterrupt | None) -> int:
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED
    return error.exit_code if error else 0


def _save_picture(out: Output, run: Benchmark, provenance: Provenance, path: str) -> bool:
    """Return whether it was saved. If nothing else went wrong, the JSON's failure says why not."""
    try:
        with replacing(path) as draft:
            Path(draft).write_text(picture.draw(run, provenance), encoding="utf-8")
    except OSError as error:
        if run.error:
            out.error(str(file_error(path, "write", error)))
        else:
            run.error = file_error(path, "write", error)
        return False
    return True
