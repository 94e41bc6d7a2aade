"""Progress bars, on standard error where that is a terminal."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

from nvmecopy.cli.render.output import make_console
from nvmecopy.text.wording import describe_bytes

if TYPE_CHECKING:
    from rich.console import RenderableType
    from rich.progress import Progress, ProgressColumn, TaskID

_AFTER = 0.5  # seconds: short work gets no bar
_EVERY = 0.1
_ECHO_ROOM = len("^C^C") + 1  # an echo that wrapped would leave the bar behind


class Bar:
    """A progress bar of bytes or, without `in_bytes`, of things. A lost terminal stops no work.

    With `details`, the lines that it returns stand below the bar in place of the counts.
    """

    def __init__(
        self, *, in_bytes: bool = True, details: Callable[[], Iterable[str]] | None = None
    ) -> None:
        self._details = details
        self._in_bytes = in_bytes
        self._shown: Progress | None = None
        self._task: TaskID | None = None
        self._label = ""
        self._due = 0.0 if sys.stderr.isatty() else float("inf")

    def update(self, label: str, done: int, total: int) -> None:
        """Show the progress. A new label starts a new measure of speed."""
        now = time.monotonic()
        if not self._due:
            self._due = now + _AFTER
        if now < self._due:
            return
        self._due = now + _EVERY
        with suppress(OSError):
            if self._shown is None:
                self._shown = self._start()
            bar = self._shown
            if self._task is None:
                self._task = bar.add_task(label, total=total, completed=done, rate="")
            elif self._in_bytes and label != self._label:
                bar.reset(self._task, total=total, completed=done, description=label, rate="")
            self._label = label
            speed = bar.tasks[0].speed
            rate = f"{describe_bytes(int(speed))}/s" if speed else ""
            bar.update(self._task, completed=done, description=label, rate=rate, refresh=True)

    def hide(self) -> None:
        """Remove the bar until the next update."""
        bar = self._shown
        self._shown = None
        self._task = None
        if bar is not None:
            with suppress(OSError):
                bar.stop()

    def _start(self) -> Progress:
        from rich import progress  # noqa: PLC0415 (slow to load)

        details = self._details

        class Detailed(progress.Progress):
            """A bar with lines below it."""

            def get_renderables(self) -> Iterable[RenderableType]:
                yield from super().get_renderables()
                yield from details() if details else ()

        counts: list[ProgressColumn] = [] if details else [progress.MofNCompleteColumn()]
        if self._in_bytes:
            counts = [
                progress.DownloadColumn(binary_units=True),
                progress.TextColumn("{task.fields[rate]:>11}"),
                progress.TimeRemainingColumn(),
                progress.TextColumn("left"),
            ]
        console = make_console(sys.stderr)
        console.width -= _ECHO_ROOM
        bar = Detailed(
            progress.TextColumn("{task.description:<9}", markup=False),
            progress.BarColumn(bar_width=None),
            *counts,
            console=console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        bar.start()
        return bar
