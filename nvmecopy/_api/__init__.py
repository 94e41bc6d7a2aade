"""The public API: a thin face over the private packages, which stay free to change."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal

from nvmecopy._api.arguments import checked_options, optional_nsid
from nvmecopy._api.device import Device as Device
from nvmecopy.errors import DeviceError as DeviceError
from nvmecopy.errors import InputError as InputError
from nvmecopy.errors import NvmeCopyError as NvmeCopyError
from nvmecopy.errors import TransportError as TransportError
from nvmecopy.files import is_file_name
from nvmecopy.host import device as host
from nvmecopy.host.copy.journal import supersede_finished
from nvmecopy.host.copy.lifecycle import Listener, Phase
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.result import FailureKind
from nvmecopy.host.copy.result import Result as Result
from nvmecopy.host.copy.run import prepare_run
from nvmecopy.host.survey.overwrites import block_size_warnings, destinations, find_overwrites
from nvmecopy.plan import plan as steps
from nvmecopy.plan.formats import range_file
from nvmecopy.plan.job import Destination as Destination
from nvmecopy.plan.job import Job as Job
from nvmecopy.plan.job import Range as Range
from nvmecopy.protocol.status import Status as Status
from nvmecopy.transport.base import Options as Options
from nvmecopy.transport.base import Request as Request
from nvmecopy.transport.base import Response as Response
from nvmecopy.transport.base import Transport as Transport

_Via = Literal["offload", "host", "auto"]
_TagOrder = Literal["big", "little"]


class CopyError(NvmeCopyError):
    """A copy stopped after it had begun. `result.failure` says which blocks are in which state."""

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result


class Plan:
    """What `run_copy` would do."""

    def __init__(self, plans: Sequence[steps.Plan], surveyed: Sequence[str] = ()) -> None:
        self._plans = plans
        self._surveyed = surveyed

    @property
    def blocks_total(self) -> int:
        return sum(plan.blocks for plan in self._plans)

    @property
    def command_count(self) -> int:
        return sum(plan.command_count for plan in self._plans)

    @property
    def notes(self) -> list[str]:
        """Sentences for people, about PI, alignment, atomicity and what is overwritten."""
        return [*(note.text for plan in self._plans for note in plan.notes), *self._surveyed]

    def commands(self) -> Iterator[Request]:
        """Yield the Copy commands, with their descriptors as `data`. The host path has none."""
        for plan in self._plans:
            if plan.via != steps.Via.HOST:
                for step in plan.steps(0):
                    yield Request(step.sqe, data=step.descriptors)


def open_device(
    name: str = "sim:", *, nsid: int | None = None, options: Options | None = None
) -> Device:
    """Open a device. `name` is a DEVICE of the command line, and `nsid` is its -n."""
    if not isinstance(name, str):
        raise InputError(f"name is {name!r}. Give a DEVICE as a string, such as 'sim:'.")
    opened = host.Device.open(name, optional_nsid(nsid), checked_options(options))
    try:
        for warning in opened.transport.traits.warnings:
            warnings.warn(warning, stacklevel=2)
    except Warning:  # the program has made warnings errors
        opened.close()
        raise
    return Device(opened)


def load_jobs(path: str | os.PathLike[str]) -> list[Job]:
    """Return the copies of a range file, in order."""
    if not is_file_name(path):
        raise InputError(f"path is {path!r}. Give the name of a file.")
    return range_file.load_jobs(path)


def plan_copy(
    device: Device,
    jobs: Job | Sequence[Job],
    *,
    via: _Via = "offload",
    split: bool = True,
    raw: bool = False,
    tag_order: _TagOrder = "big",
) -> Plan:
    """Check and plan, and change nothing. A refusal is an InputError."""
    options = CopyOptions(via=via, split=split, raw=raw, tag_order=tag_order)
    _require_device(device)
    listed = _listed(jobs)
    with device._turn() as opened:
        plans = prepare_run(opened, listed, options, Listener()).plans
        surveyed = list(block_size_warnings(opened, plans))
        for overwrite in find_overwrites(opened, destinations(plans)):
            surveyed += overwrite.what()
        return Plan(plans, surveyed)


def run_copy(
    device: Device,
    jobs: Job | Sequence[Job],
    *,
    via: _Via = "offload",
    split: bool = True,
    raw: bool = False,
    tag_order: _TagOrder = "big",
    queue_depth: int | None = None,
    verify: bool = False,
    spot_check: bool | None = None,
    journal: str | os.PathLike[str] | None = None,
    resume: bool = False,
    force: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Result:
    """Check, plan and copy, without asking. `progress` hears the blocks done and their total.

    Any NvmeCopyError but CopyError means that nothing was written.
    """
    options = CopyOptions(
        via=via,
        split=split,
        raw=raw,
        tag_order=tag_order,
        queue_depth=queue_depth,
        verify=verify,
        spot_check=spot_check,
        journal=journal,
        resume=resume,
        force=force,
    )
    _require_device(device)
    listed = _listed(jobs)
    with device._turn() as opened:
        listener = _Progress(opened, progress)
        opened.ownership.refuse_in_callback("start a second copy on")
        supersede_finished(options)
        run = prepare_run(opened, listed, options, listener)
        # No objection can arise: a copy is no move, and another node's namespace is refused anyway.
        found = find_overwrites(opened, destinations(run.remaining))
        overwrites = tuple(overwrite.to_json() for overwrite in found)
        result = replace(run.execute(), overwrites=overwrites)
    if result.failure is None:
        return result
    error = CopyError(result.failure.message, result)
    if result.failure.kind == FailureKind.INTERRUPTED:
        raise KeyboardInterrupt from error
    raise error


def decode(source: str | bytes | os.PathLike[str]) -> Iterator[dict[str, Any]]:
    """Yield the records of `decode -o json`, from pasted text, a file's content or a path."""
    from nvmecopy.capture import reader  # noqa: PLC0415 (slow, and only decode needs it)

    is_content = isinstance(source, str | bytes | bytearray | memoryview) or hasattr(source, "read")
    if not is_content and not is_file_name(source):
        raise InputError(f"source is {source!r}. Give text, bytes or the Path of a file.")
    return (record.to_json() for record in reader.decode(source))


def _require_device(device: object) -> None:
    if not isinstance(device, Device):
        raise InputError(f"device is {device!r}. Give what open_device returns.")


def _listed(jobs: Job | Iterable[Job]) -> list[Job]:
    listed = list(jobs) if isinstance(jobs, Iterable) else [jobs]
    if not listed and isinstance(jobs, Iterator):
        raise InputError("jobs is an iterator that is empty, or used up already. Give a list.")
    for job in listed:
        if not isinstance(job, Job):
            raise InputError(f"jobs holds a {type(job).__name__}. Give a Job, or a list of them.")
    return listed


class _Progress(Listener):
    """Passes the progress of copying to a caller's function."""

    def __init__(self, device: host.Device, callback: Callable[[int, int], None] | None) -> None:
        if callback and not callable(callback):
            raise InputError(f"progress is {callback!r}. Give a function of two numbers, or None.")
        self._ownership = device.ownership
        self._callback = callback

    def progress(self, phase: Phase, done: int, total: int) -> None:
        if self._callback and phase == Phase.COPYING:
            with self._ownership.callback():
                self._callback(done, total)
