"""The `bench` command."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from nvmecopy.cli.exit_codes import INTERRUPTED, OUTPUT_FAILED
from nvmecopy.cli.framework.command import command
from nvmecopy.cli.framework.confirm import confirm_write, writes
from nvmecopy.cli.framework.params import FILE, Decorator, Parsed
from nvmecopy.cli.framework.target import Target, on_device
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.render.progress import Bar
from nvmecopy.errors import InputError, file_error
from nvmecopy.files import check_output, replacing
from nvmecopy.host.ana import require_access
from nvmecopy.plan.formats.flags import parse_range
from nvmecopy.protocol.extent import Extent
from nvmecopy.text.numbers import parse_number
from nvmecopy.text.wording import quote

_AREA = Parsed("NSID:SLBA+COUNT", parse_range)
_RUN_SECONDS, _POINT_SECONDS = 52, 2  # the most that the default gives to all points, and to one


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
        "nvmecopy bench --blocks 8 --seconds 0.2 --plot copy.svg",
    ],
    failure_keys={"results": []},
)
@on_device
@click.option("--scratch", type=_AREA, multiple=True, help="Blocks that may be lost. Repeatable.")
@_axis("--blocks", 1 << 16, None, "Blocks in a range. Default: those of 4, 16 and 64 KiB.")
@_axis("--ranges", 256, "1,8", "Ranges in a command. Default: 1,8.")
@_axis("--queue-depth", 1 << 16, "1,32", "Commands in flight. Default: 1,32.")
@click.option("--via", type=click.Choice(["offload", "host"]), help="Time only this way.")
@click.option("--seconds", type=Parsed("s", _parse_seconds), help="The time for each row.")
@click.option("--plot", type=FILE, metavar="FILE.svg", help="Save the chart as a picture.")
@writes
def bench(out: Output, target: Target, plot: str | None, yes: bool, **flags: Any) -> int:
    """Time Copy beside Read plus Write.

    Overwrites the scratch areas and nothing else, and by default takes about a minute. The counts
    are not 0's based: --ranges 1 is one range. Exits with 1 if a sample of the copies is wrong.
    """
    from nvmecopy.bench.points import choose_areas, points  # noqa: PLC0415 (start-up)
    from nvmecopy.bench.run import Benchmark  # noqa: PLC0415 (start-up)
    from nvmecopy.cli.commands.bench import picture, report  # noqa: PLC0415 (start-up)

    vias = [via for via in report.WAYS if flags["via"] in (None, via)]
    bar = Bar(in_bytes=False)

    def say(text: str) -> None:
        bar.hide()
        out.note(text)

    with target.open() as device:
        if plot is not None:
            check_output(plot, device.transport.traits.backing_files)
            _check_plot(plot)
        areas = choose_areas(device, flags["scratch"])
        require_access(device, nsids := [area.nsid for area in areas], say)
        wanted = points(areas, flags["blocks"], flags["ranges"], flags["queue_depth"], vias)
        run = Benchmark(device, wanted, say)
        if not run.plans:
            raise InputError("\n".join(["No point can be measured.", *report.omissions(run)]))
        with device.transport.claim(writes=nsids, force=flags["force"]):
            shown = f"{', '.join(map(str, areas))} (NSID:SLBA+COUNT) on {device.name}"
            confirm_write(
                device,
                f"The benchmark will overwrite {shown}.",
                [(area.nsid, Extent(area.slba, area.blocks)) for area in areas],
                yes=yes,
                force=flags["force"],
                required=True,
            )
            seconds = flags["seconds"] or min(_RUN_SECONDS / len(run.plans), _POINT_SECONDS)
            run.run(seconds, bar.update)
    bar.hide()
    code = getattr(run.error, "exit_code", INTERRUPTED) if run.error else 0
    try:
        if plot and run.results:
            with replacing(plot) as draft:
                Path(draft).write_text(picture.draw(run), encoding="utf-8")
    except OSError as error:
        if run.error:
            out.error(str(file_error(plot, "write", error)))
        else:
            code = OUTPUT_FAILED
            run.error = file_error(plot, "write", error)
    report.show(out, run)
    return code


def _check_plot(path: str) -> None:
    """Refuse before the run a picture that could not be saved after it."""
    if not path.lower().endswith(".svg") or (os.path.exists(path) and not os.path.isfile(path)):
        raise InputError(f"--plot {quote(path)}: name a regular file that ends in .svg.")
    if not os.access(os.path.join(os.path.dirname(os.path.realpath(path)), "."), os.W_OK):
        raise InputError(f"--plot {quote(path)}: its folder is missing or read-only. Name another.")
