"""The public API: a thin face over the private packages, which stay free to change."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, Self

from nvmecopy.errors import DeviceError as DeviceError
from nvmecopy.errors import InputError as InputError
from nvmecopy.errors import NvmeCopyError as NvmeCopyError
from nvmecopy.errors import TransportError as TransportError
from nvmecopy.host import device as host
from nvmecopy.host.blocks.io import read_blocks
from nvmecopy.host.copy.prepare import prepare, prepare_raw
from nvmecopy.host.copy.result import Result as Result
from nvmecopy.host.copy.run import Listener, Run, RunOptions
from nvmecopy.plan import plan as steps
from nvmecopy.plan.formats.range_file import load_jobs as load_jobs
from nvmecopy.plan.job import Destination as Destination
from nvmecopy.plan.job import Job as Job
from nvmecopy.plan.job import Range as Range
from nvmecopy.protocol.status import Status as Status
from nvmecopy.text.wording import suggest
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


class Device:
    """An open device, from `open_device`. Use it in a `with` block, or close it."""

    def __init__(self, device: host.Device) -> None:
        self._device = device

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._device.close()

    @property
    def name(self) -> str:
        return self._device.name

    def namespaces(self) -> list[int]:
        """The active NSIDs."""
        self._device.forget()
        return list(self._device.nsids)

    def read(self, slba: int, count: int, *, nsid: int | None = None) -> tuple[bytes, bytes]:
        """The blocks' data and their metadata, as stored and unchecked."""
        self._device.forget()
        namespace = self._device.block_namespace(nsid)
        with self._device.transport.claim(reads=[namespace.nsid]):
            data, metadata = read_blocks(self._device, namespace, slba, count)
        return data, metadata

    def execute(self, request: Request) -> Response:
        """Send any command, with no check and no guard."""
        return self._device.execute(request)


class Plan:
    """What `run_copy` would do."""

    def __init__(self, plans: Sequence[steps.Plan]) -> None:
        self._plans = plans

    @property
    def blocks_total(self) -> int:
        return sum(plan.blocks for plan in self._plans)

    @property
    def command_count(self) -> int:
        return sum(plan.command_count for plan in self._plans)

    @property
    def notes(self) -> list[str]:
        """Sentences for people, about PI, alignment and atomicity."""
        return [note.text for plan in self._plans for note in plan.notes]

    def commands(self) -> Iterator[Request]:
        """The Copy commands, with their descriptors as `data`. The host path has none."""
        for plan in self._plans:
            if plan.via != "host":
                for step in plan.steps(0):
                    yield Request(bytes(step.copy), data=step.descriptors)


def open_device(
    name: str = "sim:", *, nsid: int | None = None, options: Options | None = None
) -> Device:
    """`name` is a DEVICE of the command line, and `nsid` is its -n."""
    return Device(host.Device.open(name, nsid, options))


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
    plans = _prepare(device, jobs, via, split, raw, tag_order)
    Run(device._device, plans, RunOptions(), Listener())
    return Plan(plans)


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
    journal: str | os.PathLike[str] | None = None,
    resume: bool = False,
    force: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Result:
    """Check, plan and copy, without asking. `progress` hears the blocks done and their total.

    Any NvmeCopyError but CopyError means that nothing was written.
    """
    plans = _prepare(device, jobs, via, split, raw, tag_order)
    settings = RunOptions(queue_depth, verify, via == "auto", journal, resume, force)
    result = Run(device._device, plans, settings, _Progress(progress)).execute()
    if result.failure is None:
        return result
    error = CopyError(result.failure.message, result)
    if result.failure.kind == "interrupted":
        raise KeyboardInterrupt from error
    raise error


def decode(source: str | bytes | os.PathLike[str]) -> Iterator[dict[str, Any]]:
    """The records of `decode -o json`, from pasted text, a file's content or a path object."""
    from nvmecopy.capture import reader

    return (record.to_json() for record in reader.decode(source))


def _prepare(
    device: Device, jobs: Job | Sequence[Job], via: _Via, split: bool, raw: bool, order: _TagOrder
) -> list[steps.Plan]:
    device._device.forget()
    listed = [jobs] if isinstance(jobs, Job) else jobs
    if order not in ("big", "little"):
        raise InputError(f"tag_order is {order!r}. {suggest(str(order), ('big', 'little'))}")
    if raw and via != "offload":
        raise InputError("A raw command is always offloaded. Leave out 'via'.")
    if raw:
        return prepare_raw(device._device, listed, order)
    return prepare(device._device, listed, via=via, split=split, tag_order=order)


class _Progress(Listener):
    def __init__(self, callback: Callable[[int, int], None] | None) -> None:
        self._callback = callback

    def progress(self, phase: str, done: int, total: int) -> None:
        if self._callback and phase == "Copying":
            self._callback(done, total)
