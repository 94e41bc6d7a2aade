"""What goes on beside a running copy: the question, the progress bar and the trace."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Self

from nvmecopy.cli.framework.confirm import confirm
from nvmecopy.cli.render.output import Output
from nvmecopy.cli.render.progress import Bar
from nvmecopy.errors import InputError, file_error
from nvmecopy.files import check_output
from nvmecopy.host.copy.run import Listener, Phase
from nvmecopy.host.device import Device
from nvmecopy.plan.plan import Plan
from nvmecopy.protocol.commands.copy import TagOrder
from nvmecopy.text.wording import describe_extent
from nvmecopy.transport.base import Request, Response

_TRACE_MARK = len("# nvmecopy trace")  # the start that every version shares


class Watcher(Listener):
    """Asks before a run writes, and shows its notes and its progress."""

    def __init__(self, out: Output, device: Device, *, yes: bool) -> None:
        self.plans: Sequence[Plan] = ()
        self._out = out
        self._device = device
        self._yes = yes
        self._bar = Bar()
        self.confirmed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.hide()

    def confirm(self) -> None:
        places = [f"{describe_extent(p.sdlba, p.blocks)} of namespace {p.nsid}" for p in self.plans]
        shown = ", ".join(places[:3]) + (f" and {len(places) - 3} more" if places[3:] else "")
        confirm(self._device, f"This overwrites {shown} on {self._device.name}.", yes=self._yes)
        self.confirmed = True

    def say(self, text: str) -> None:
        # A terminal or a pipe that has gone away must not stop a job half-way.
        with suppress(OSError):
            self._bar.hide()
            self._out.note(text)

    def progress(self, phase: Phase, done: int, total: int) -> None:
        self._bar.update(phase, done * self._block_size, total * self._block_size)

    @cached_property
    def _block_size(self) -> int:
        first = self.plans[0]
        return first.namespaces[first.nsid].format.data_size if first.bytes else 1


@contextmanager
def tracing(out: Output, device: Device, path: str, tag_order: TagOrder) -> Iterator[None]:
    """Log every command to `path`, which may replace only an earlier trace."""
    from nvmecopy.capture.forms import trace

    check_output(path, device.transport.backing_files)
    header, lock = trace.header(tag_order), threading.Lock()
    problems: list[OSError] = []
    try:
        _refuse_to_replace(path, header)
        file = open(path, "wb", buffering=0)  # noqa: SIM115
    except OSError as error:
        raise file_error(path, "write", error) from None

    def write(text: str) -> None:
        try:
            with lock:
                file.write(text.encode())
        except OSError as error:
            problems[:] = [error]

    def observe(request: Request, response: Response | None) -> None:
        if response is None:
            write(trace.entry(request.sqe, request.admin, request.data))
        else:
            data = request.data or response.data
            write(trace.entry(request.sqe, request.admin, data, response.status, response.dw0))

    write(header)
    device.observers.append(observe)
    try:
        yield
    finally:
        device.observers.remove(observe)
        file.close()
        if problems:
            out.warn(f"The trace is incomplete. {file_error(path, 'write', problems[0])}")


def _refuse_to_replace(path: str, header: str) -> None:
    if not os.path.exists(path) or os.path.isdir(path):
        return
    if os.path.isfile(path):
        with open(path, "rb") as file:
            if header.encode().startswith(file.read(_TRACE_MARK)):
                return
    raise InputError(f"{path} exists and is not a trace. Choose another name for --trace.")
