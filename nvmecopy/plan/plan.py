"""A plan, and the commands that it yields."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from nvmecopy.plan.job import Job
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, Copy, SourceRange
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.protection.compatibility import Handling


class PlannedCopy(NamedTuple):
    """One Copy command. On the host path it is carried out with Read and Write."""

    copy: Copy
    layout: type[SourceRange]
    descriptors: bytes
    origins: list[int]  # for each descriptor, the index of the user's range
    blocks: int

    @property
    def ranges(self) -> tuple[SourceRange, ...]:
        return self.layout.decode_all(self.descriptors)


class Note(NamedTuple):
    text: str
    warning: bool = False


class Plan(NamedTuple):
    job: Job
    nsid: int  # the destination's
    sdlba: int
    blocks: int
    format: int
    command_count: int
    via: str  # "offload", "host" or "raw"
    namespaces: Mapping[int, Namespace]  # those involved; a raw plan may lack some
    # The commands from this many blocks into the job, made as they are asked for.
    steps: Callable[[int], Iterator[PlannedCopy]]
    handlings: tuple[Handling, ...] = ()
    notes: tuple[Note, ...] = ()
    atomic: bool | None = None

    @property
    def cdfe(self) -> int:
        """The bits that must be set while the plan runs."""
        return 1 << self.format if self.via == "offload" and self.format in CROSS_FORMATS else 0

    @property
    def bytes(self) -> int | None:
        destination = self.namespaces.get(self.nsid)
        return self.blocks * destination.format.data_size if destination else None


def destination_lba(job: Job) -> int:
    if job.destination.slba is None:
        in_file = ", or 'destination: {slba: ...}' in a YAML file" if job.file else ""
        raise job.error(f"there is no destination. Give its first block with --sdlba{in_file}.")
    if not job.ranges:
        raise job.error("there is nothing to copy. Add a range.")
    return job.destination.slba


def command_template(job: Job, nsid: int, format: int) -> Copy:
    """The fields that no split changes."""
    return Copy(
        nsid=nsid,
        format=format,
        fua=job.fua,
        lr=job.limited_retry,
        dtype=job.dtype,
        dspec=job.dspec,
        cetype=job.destination.cetype,
        cev=job.destination.cev,
    )
