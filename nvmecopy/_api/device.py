"""The public `Device`: reading, writing and sending commands on an open device."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, Self

from nvmecopy._api.arguments import count_blocks, optional_nsid, whole
from nvmecopy.errors import InputError, TransportError
from nvmecopy.host import device as host
from nvmecopy.host.blocks.io import read_blocks
from nvmecopy.host.blocks.options import BlockOptions
from nvmecopy.host.blocks.payload import Sizes
from nvmecopy.host.blocks.user_files import InputFile
from nvmecopy.host.blocks.writing import Writing
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.prepare import plan_jobs
from nvmecopy.host.engine.loop import Engine, Task
from nvmecopy.host.host_behavior import cdfe_mask, formats_enabled
from nvmecopy.host.survey.overwrites import Overwrite, is_elsewhere
from nvmecopy.plan.job import Job
from nvmecopy.plan.raw import Changes, alter
from nvmecopy.protocol.commands.copy import TagOrder
from nvmecopy.protocol.extent import Extent
from nvmecopy.protocol.identify.facts import namespace_json
from nvmecopy.transport.base import Request, Response


class Device:
    """An open device, from `open_device`. Use it in a `with` block, or close it.

    Threads may share it. Their calls take turns.
    """

    def __init__(self, device: host.Device) -> None:
        self._device = device
        self._closed = False
        self._cdfe = ExitStack()  # puts back what `cdfe` has set
        self._cdfe_blocks = 0  # the `with` blocks that still need it

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self._device.exclusive():
            self._device.ownership.refuse_in_callback("close")
            self._cdfe.close()
            self._device.close()
            was_open = not self._closed
            self._closed = True
        if was_open and (warning := self._device.transport.close_warning):
            warnings.warn(warning, stacklevel=2)

    @property
    def name(self) -> str:
        return self._device.name

    def namespaces(self) -> list[int]:
        """Return the active NSIDs."""
        with self._turn() as device:
            return list(device.nsids)

    def id_ctrl(self) -> dict[str, Any]:
        """Return the fields of `id-ctrl -o json`, and `max_transfer` in bytes."""
        with self._turn() as device:
            return device.controller.to_json() | {"max_transfer": device.max_transfer}

    def id_ns(self, nsid: int | None = None) -> dict[str, Any]:
        """Return the fields of `id-ns -o json`, and the block format as `list -o json` has it."""
        nsid = optional_nsid(nsid)
        with self._turn() as device:
            namespace = device.block_namespace(nsid)
        return namespace.identify.to_json() | namespace_json(namespace) | {"nsid": namespace.nsid}

    def read(self, slba: int, count: int, *, nsid: int | None = None) -> tuple[bytes, bytes]:
        """Return the blocks' data and their metadata, as stored and unchecked."""
        slba = whole("slba", slba)
        count = whole("count", count)
        nsid = optional_nsid(nsid)
        with self._turn() as device:
            namespace = device.block_namespace(nsid)
            with device.transport.claim(reads=[namespace.nsid]):
                data, metadata = read_blocks(device, namespace, slba, count)
        return data, metadata

    def write(
        self,
        slba: int,
        data: bytes,
        metadata: bytes = b"",
        *,
        nsid: int | None = None,
        force: bool = False,
    ) -> None:
        """Write whole blocks. They get valid PI, unless `metadata` is given to be stored."""
        slba = whole("slba", slba)
        nsid = optional_nsid(nsid)
        if not isinstance(force, bool):
            raise InputError(f"force is {force!r}. Give True or False.")
        with self._turn() as device, ExitStack() as stack:
            device.ownership.refuse_in_callback("write to")
            count = count_blocks(device.block_namespace(nsid), data, metadata)
            options = BlockOptions(slba, Sizes(blocks=count))
            data_file = InputFile("data", io.BytesIO(data), stack)
            metadata_file = InputFile("metadata", io.BytesIO(metadata), stack) if metadata else None
            writing = Writing(device, options, data_file, metadata_file, nsid)
            if not force:
                _refuse_another_disk(device, writing.namespace.nsid, writing.extent)
            writing.run(force=force)

    def build_copy(
        self,
        job: Job,
        *,
        tag_order: TagOrder = "big",
        command: Changes | None = None,
        descriptors: Mapping[int, Changes] | None = None,
    ) -> Request:
        """Return a job as one Copy, legal or not, with any further fields or bits set."""
        if not isinstance(job, Job):
            raise InputError(f"job is a {type(job).__name__}. Give one Job.")
        options = CopyOptions(raw=True, tag_order=tag_order)
        with self._turn() as device:
            (plan,) = plan_jobs(device, [job], options)
        step = alter(next(plan.steps(0)), command or {}, descriptors or {})
        return Request(step.sqe, data=step.descriptors)

    @contextmanager
    def cdfe(self, *formats: int) -> Iterator[None]:
        """Enable these descriptor formats in a `with` block, and then put CDFE back.

        Other threads may use the device meanwhile. Where blocks overlap, the last puts it back.
        """
        advice = "cdfe needs the descriptor formats to enable, as in cdfe(2, 3)."
        if not formats:
            raise InputError(advice)
        mask = cdfe_mask([whole("a format", each) for each in formats], advice)
        with self._turn() as device:
            self._cdfe.enter_context(_formats_enabled_quietly(device, mask))
            self._cdfe_blocks += 1
        try:
            yield
        finally:
            with self._device.exclusive():
                self._cdfe_blocks -= 1
                if not self._cdfe_blocks:
                    self._cdfe.close()

    def execute_all(self, requests: Iterable[Request]) -> list[Response]:
        """Send I/O commands together, as `execute` does one, and return the responses in order."""
        if not isinstance(requests, Iterable):
            raise InputError(f"requests is a {type(requests).__name__}. Give a list of Requests.")
        listed = list(requests)
        if not all(isinstance(each, Request) and not each.admin for each in listed):
            raise InputError("requests must all be I/O Requests. Send an admin one with execute.")
        responses: dict[int, Response] = {}

        def task(index: int) -> Task[None]:
            responses[index] = yield listed[index]

        with self._turn() as device:
            device.ownership.refuse_in_callback("send commands together to")
            Engine(device).run(map(task, range(len(listed))), depth=len(listed))
        return [responses[index] for index in range(len(listed))]

    def execute(self, request: Request) -> Response:
        """Send any command, with no check and no guard."""
        with self._turn() as device:
            return device.execute(request)

    @contextmanager
    def _turn(self) -> Iterator[host.Device]:
        """Wait for other threads' calls, and own the device for one call of the API."""
        with self._device.exclusive():
            if self._closed:
                raise TransportError(f"{self.name} has been closed. Open it again.", sent=False)
            # A program may keep its device while namespaces come, go and get other formats.
            self._device.forget()
            yield self._device


def _refuse_another_disk(device: host.Device, nsid: int, extent: Extent) -> None:
    """Refuse to overwrite what a survey finds in another namespace than the named node's."""
    if is_elsewhere(device, nsid):
        overwrite = Overwrite(device, nsid, [extent])
        if objection := overwrite.objection():
            raise InputError(" ".join([*overwrite.what(), objection]))


@contextmanager
def _formats_enabled_quietly(device: host.Device, mask: int) -> Iterator[None]:
    """Set bits of CDFE within a block, with no word unless they cannot be cleared again."""
    said: list[str] = []
    left_set: list[int] = []
    with formats_enabled(device, mask, 0, said.append, left_set.append):
        yield
    if left_set[-1]:
        warnings.warn(said[-1], stacklevel=1)
