"""One Copy command to try, what may come of it, and what did."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from nvmecopy.conform.scratch import Area
from nvmecopy.protocol.commands.copy import (
    CROSS_FORMATS,
    Copy,
    SourceRange,
    TagOrder,
    descriptor_layout,
)
from nvmecopy.protocol.entries import Command, Sqe
from nvmecopy.protocol.status import Code, Status


class Skip(Exception):
    """The case cannot be run here. The message says why."""


class ProbeRange(NamedTuple):
    """A source range. Unlike a descriptor, it has a namespace in every format and no byte order."""

    nsid: int
    slba: int
    blocks: int
    tags: int = 0
    elbat: int = 0
    elbatm: int = 0
    fco: bool = False


class Probe(NamedTuple):
    area: Area  # of the destination
    format: int
    sdlba: int
    ranges: tuple[ProbeRange, ...]
    prinfor: int = 0
    prinfow: int = 0
    stcr: bool = False
    stcw: bool = False
    tags: int = 0
    lbat: int = 0
    lbatm: int = 0
    fua: bool = False
    lr: bool = False
    cdfe: int | None = None  # None enables the probe's own format
    dulbe: bool | None = None  # for the sources; None leaves it as it was found

    @property
    def total(self) -> int:
        return sum(entry.blocks for entry in self.ranges)

    @property
    def overlaps(self) -> bool:
        return any(map(self.overlapped_by, self.ranges))

    def overlapped_by(self, entry: ProbeRange) -> bool:
        shared = max(entry.slba, self.sdlba) < min(
            entry.slba + entry.blocks, self.sdlba + self.total
        )
        return shared and entry.nsid == self.area.nsid

    def placed(self) -> Iterator[tuple[ProbeRange, int]]:
        """Each range, and the LBA that its first block goes to."""
        lba = self.sdlba
        for entry in self.ranges:
            yield entry, lba
            lba += entry.blocks

    def encode(self, order: TagOrder) -> tuple[Copy, list[SourceRange]]:
        same = ("format", "sdlba", "prinfor", "prinfow", "stcr", "stcw", "tags", "lbat", "lbatm")
        fields = {name: getattr(self, name) for name in (*same, "fua", "lr")}
        layout = descriptor_layout(self.format, order)
        return Copy(nsid=self.area.nsid, nr=len(self.ranges) - 1, **fields), [
            layout(
                snsid=entry.nsid if self.format in CROSS_FORMATS else 0,
                slba=entry.slba,
                nlb=entry.blocks - 1,
                fco=entry.fco,
                tags=entry.tags,
                elbat=entry.elbat,
                elbatm=entry.elbatm,
            )
            for entry in self.ranges
        ]


class Expect(NamedTuple):
    """The statuses. What the blocks must hold follows from the probe and the status."""

    section: str
    statuses: tuple[int, ...] = (Code.SUCCESS,)  # each is legal
    tolerated: tuple[int, ...] = ()  # each breaks only a "should"
    faulty: tuple[int, ...] = ()  # ranges that cannot be copied successfully
    barred: tuple[int, ...] = ()  # ranges of which nothing may be copied
    exact_dword0: bool = False  # Dword 0 may not understate what was copied either

    def __str__(self) -> str:
        named = [str(Status(code)) if code else "a correct copy" for code in self.statuses]
        return " or ".join(named)


class ReproLine(NamedTuple):
    """One nvmecopy command line, less the device."""

    command: str
    flags: tuple[str, ...]
    stdin: bytes = b""
    undoes: bool = False  # it only puts a feature back


def passthru_line(command: Command, *more: str, stdin: bytes = b"") -> ReproLine:
    """For what no command of ours is made to send."""
    sqe = Sqe.from_bits(command.bits)
    flags = ["--admin"] * command.ADMIN + [f"--opcode={sqe.opcode:#x}"]
    flags += [f"--namespace-id={sqe.nsid}"] * bool(sqe.nsid)
    dwords = {name: getattr(sqe, name) for name in Sqe.FIELDS if name.startswith("cdw")}
    flags += [f"--{name}={value:#x}" for name, value in dwords.items() if value]
    return ReproLine("passthru", (*flags, *more), stdin)


class Verdict(NamedTuple):
    observed: str
    broken: str | None = None  # "shall" or "should"
    status: int | None = None
    # These three take the place of the case's own.
    expected: str | None = None
    section: str | None = None
    about: str | None = None
    wrong_block: tuple[int, int] | None = None  # NSID and LBA
    steps: tuple[ReproLine, ...] = ()
