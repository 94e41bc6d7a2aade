"""A plan, and the commands that it yields."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from enum import Enum, StrEnum, auto
from typing import NamedTuple

from nvmecopy.plan import fields
from nvmecopy.plan.job import Job
from nvmecopy.protocol.commands.copy import CROSS_FORMATS, Copy, SourceRange
from nvmecopy.protocol.identify.facts import Namespace
from nvmecopy.protocol.protection.compatibility import Handling


class Via(StrEnum):
    """The way by which a job's blocks travel. A plan has any but AUTO."""

    OFFLOAD = "offload"
    HOST = "host"
    RAW = "raw"
    AUTO = "auto"  # offload where the controller can, and else the host


class PlannedCopy(NamedTuple):
    """One Copy command. On the host path it is carried out with Read and Write."""

    sqe: bytes
    layout: type[SourceRange]
    descriptors: bytes
    origins: list[int]  # for each descriptor, the index of the user's range
    blocks: int  # of the destination
    lead: int = 0  # between block sizes, the bytes of the first source block that are left out

    @property
    def copy(self) -> Copy:
        return Copy.decode(self.sqe)

    @property
    def ranges(self) -> tuple[SourceRange, ...]:
        return self.layout.decode_all(self.descriptors)


class NoteKind(Enum):
    """What a note is about."""

    ROUTE = auto()  # which way the blocks go, and what the controller makes of it
    PROTECTION = auto()
    ALIGNMENT = auto()
    ATOMICITY = auto()


class Note(NamedTuple):
    """A sentence for the user about a plan."""

    text: str
    warning: bool = False
    kind: NoteKind = NoteKind.ROUTE


class Plan(NamedTuple):
    """A job that has passed every check, with its positions and lengths in blocks."""

    job: Job
    nsid: int  # the destination's
    sdlba: int
    blocks: int
    format: int
    command_count: int
    via: Via
    namespaces: Mapping[int, Namespace]  # those involved; a raw plan may lack some
    # The commands from this many blocks into the job, made as they are asked for.
    steps: Callable[[int], Iterator[PlannedCopy]]
    handlings: tuple[Handling, ...] = ()
    notes: tuple[Note, ...] = ()
    atomic: bool | None = None
    unadvertised: bool = False  # whether the controller leaves the format out of OCFS
    skips_cdfe: bool = False  # whether such a format is sent without being enabled

    @property
    def zoned(self) -> bool:
        """Whether the commands must follow write pointers. A raw one follows nothing."""
        return self.via != Via.RAW and bool(self.namespaces[self.nsid].zone_size)

    @property
    def cdfe(self) -> int:
        """The bits that must be set while the plan runs."""
        if self.via == Via.OFFLOAD and self.format in CROSS_FORMATS and not self.skips_cdfe:
            return 1 << self.format
        return 0

    @property
    def bytes(self) -> int | None:
        destination = self.namespaces.get(self.nsid)
        return self.blocks * destination.format.data_size if destination else None


def destination_lba(job: Job) -> int:
    """Return the first destination block. A job without one, or without ranges, is refused."""
    if job.destination.slba is None:
        in_file = ", or 'destination: {slba: ...}' in a YAML file" if job.file else ""
        raise job.error(f"there is no destination. Give its first block with --sdlba{in_file}.")
    if not job.ranges:
        raise job.error("there is nothing to copy. Add a range.")
    return job.destination.slba


def command_template(job: Job, nsid: int, format: int) -> Copy:
    """Return a command with the job's fields as given, but for SDLBA, NR and the tags."""
    given = fields.to_wire("job", job) | fields.to_wire("destination", job.destination)
    return Copy(**given).replace(nsid=nsid, format=format, sdlba=0)
