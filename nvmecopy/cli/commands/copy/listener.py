"""What goes on beside a running copy: the question, the progress bar and the trace."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Self

from nvmecopy.cli.framework.confirm import confirm_write
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.render.progress import Bar
from nvmecopy.files import check_output
from nvmecopy.host.copy.journal import began_before_version_3
from nvmecopy.host.copy.lifecycle import Listener, Phase, Run
from nvmecopy.host.device import Device
from nvmecopy.host.survey.overwrites import block_size_warnings, destinations
from nvmecopy.protocol.commands.copy import TagOrder
from nvmecopy.protocol.extent import Extent, uncovered
from nvmecopy.text.wording import describe_extent
from nvmecopy.transport.base import Request, Response


class Watcher(Listener):
    """Asks before a run writes, and shows its notes and its progress."""

    interval = 0.02

    def __init__(self, out: Output, device: Device, *, yes: bool) -> None:
        self._out = out
        self._device = device
        self._yes = yes
        self._bar = Bar()
        self.confirmed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.hide()

    def follow(self, run: Run) -> None:
        """Learn which run to ask about and to show. A run is planned after its listener is made."""
        self._run = run
        self._plans = run.plans

    def confirm(self) -> None:
        self.announce(dry_run=False)
        self.confirmed = True

    def announce(self, *, dry_run: bool) -> None:
        """Say what the run overwrites. Unless it is a dry run, also refuse it or ask about it."""
        run = self._run
        for warning in block_size_warnings(self._device, run.remaining):
            self._out.warn(warning)
        places = destinations(run.remaining)
        force = run.options.force
        moved = None
        if run.moves:
            moved = Extent(run.plans[0].job.ranges[0].slba, run.total)
            force = force or _is_past_refusing(run, moved)
        confirm_write(
            self._device,
            self._action(),
            places,
            yes=self._yes,
            force=force,
            dry_run=dry_run,
            moved=moved,
        )

    def _action(self) -> str:
        places = [
            f"{describe_extent(p.sdlba, p.blocks)} of namespace {p.nsid}" for p in self._plans
        ]
        shown = ", ".join(places[:3])
        if len(places) > 3:
            shown += f" and {len(places) - 3} more"
        return f"This overwrites {shown} on {self._device.name}."

    def say(self, text: str) -> None:
        # A terminal or a pipe that has gone away must not stop a job half-way.
        with suppress(OSError):
            self._bar.hide()
            self._out.note(text)

    def progress(self, phase: Phase, done: int, total: int) -> None:
        if not self._out.quiet:
            self._bar.update(phase, done * self._block_size, total * self._block_size)

    @cached_property
    def _block_size(self) -> int:
        first = self._plans[0]
        return first.namespaces[first.nsid].format.data_size if first.bytes else 1


def _is_past_refusing(run: Run, source: Extent) -> bool:
    """Whether a resumed move has reached all that lies outside its source, or began in 1.1.

    Refusing it then would save nothing. Until then, someone may have put a partition there.
    """
    lost = uncovered(Extent(run.plans[0].sdlba, source.count), source)
    return run.account.ledgers[0].reached >= lost.count or began_before_version_3(run.options)


@contextmanager
def tracing(out: Output, device: Device, path: str, tag_order: TagOrder) -> Iterator[None]:
    """Log every command to `path`, which may replace only an earlier trace."""
    from nvmecopy.capture.forms.trace import TraceWriter  # noqa: PLC0415 (it loads the decoder)

    check_output(path, device.transport.traits.backing_files)
    trace = TraceWriter(path, tag_order)

    def observe(request: Request, response: Response | None) -> None:
        if response is None:
            trace.write(request.sqe, request.admin, request.data)
        else:
            data = request.data or response.data
            trace.write(request.sqe, request.admin, data, response.status, response.dw0)

    device.observers.append(observe)
    try:
        yield
    finally:
        device.observers.remove(observe)
        trace.close()
        if trace.problem:
            out.warn(f"The trace is incomplete. {trace.problem}")
