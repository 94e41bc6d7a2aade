"""One Copy command to try, what may come of it, and what did."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from nvmecopy.conform.rules import Rule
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
from nvmecopy.transport.base import Request

# Bits that are reserved in the proposals, and that later specifications have left so.
_RESERVED_IN_COMMAND = 0xFFFF_0000 << 64  # the upper half of Dword 2
_RESERVED_IN_DESCRIPTOR = 0xFFFF_FFFF << 32  # bytes 7:4


class Skip(Exception):
    """The case cannot be run here. The message says why, and what would let it run."""


class ReproLine(NamedTuple):
    """One nvmecopy command line, less the device."""

    command: str
    flags: tuple[str, ...]
    stdin: bytes = b""
    other_host: bool = False


class BashScript(NamedTuple):
    """The lines of bash that show a failure with nvme-cli, or else why there are none."""

    lines: tuple[str, ...] = ()
    overwrites: str = ""  # which blocks, in words
    obstacle: str = ""


class Change(NamedTuple):
    """A command that changes the device's state."""

    request: Request
    other_host: bool = False  # whether the second host sends it


class Condition(NamedTuple):
    """A state of the device, such as a reservation, that holds only while one Copy runs."""

    name: str
    enter: tuple[Change, ...]
    leave: Change | None = None  # None where the Copy itself ends the state
    leave_by_hand: ReproLine | None = None  # for the user, if `leave` fails
    # A Read or Write, and the status that it must get for the state to count as reached.
    control: tuple[Request, int] | None = None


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
    """One Copy command, and the state that the device is put in for it."""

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
    condition: Condition | None = None
    bad_nsid: int | None = None  # sent in place of the area's
    reserved_bits: bool = False  # whether to set bits that the controller should ignore
    status_only: bool = False  # it is too large to watch whole, so only its edges are

    @property
    def total(self) -> int:
        return sum(entry.blocks for entry in self.ranges)

    @property
    def overlaps(self) -> bool:
        return any(map(self.overlapped_by, self.ranges))

    def overlapped_by(self, entry: ProbeRange) -> bool:
        start = max(entry.slba, self.sdlba)
        end = min(entry.slba + entry.blocks, self.sdlba + self.total)
        return start < end and entry.nsid == self.area.nsid

    def placed(self) -> Iterator[tuple[ProbeRange, int]]:
        """Yield each range, and the LBA that its first block goes to."""
        lba = self.sdlba
        for entry in self.ranges:
            yield entry, lba
            lba += entry.blocks

    def encode(self, order: TagOrder) -> tuple[Copy, list[SourceRange]]:
        copy = Copy(
            nsid=self.area.nsid if self.bad_nsid is None else self.bad_nsid,
            nr=len(self.ranges) - 1,
            format=self.format,
            sdlba=self.sdlba,
            prinfor=self.prinfor,
            prinfow=self.prinfow,
            stcr=self.stcr,
            stcw=self.stcw,
            tags=self.tags,
            lbat=self.lbat,
            lbatm=self.lbatm,
            fua=self.fua,
            lr=self.lr,
        )
        layout = descriptor_layout(self.format, order)
        descriptors = [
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
        if self.reserved_bits:
            copy = Copy.from_bits(copy.bits | _RESERVED_IN_COMMAND)
            reserved = _RESERVED_IN_DESCRIPTOR
            if self.format not in CROSS_FORMATS:
                reserved |= layout.FIELDS["snsid"].mask | layout.FIELDS["sopts"].mask
            descriptors = [layout.from_bits(each.bits | reserved) for each in descriptors]
        return copy, descriptors


class Expect(NamedTuple):
    """The statuses that a probe may get. What the blocks must hold follows from the status."""

    rule: Rule
    statuses: tuple[int, ...] = (Code.SUCCESS,)  # each is legal
    tolerated: Sequence[int] = ()  # each breaks only a "should"
    unclear: Mapping[int, str] = {}  # statuses that another reading allows, and both readings
    inconclusive: tuple[int, ...] = ()  # each is legal for a reason that the case is not about
    faulty: tuple[int, ...] = ()  # ranges that cannot be copied successfully
    barred: tuple[int, ...] = ()  # ranges of which nothing may be copied
    exact_dword0: bool = False  # Dword 0 may not understate what was copied either

    def __str__(self) -> str:
        named = [str(Status(code)) if code else "a correct copy" for code in self.statuses]
        return " or ".join(named)


def passthru_line(command: Command, *more: str, stdin: bytes = b"") -> ReproLine:
    """Return the `passthru` line for a command that no other line is made to send."""
    sqe = Sqe.from_bits(command.bits)
    flags = ["--admin"] if command.ADMIN else []
    flags.append(f"--opcode={sqe.opcode:#x}")
    if sqe.nsid:
        flags.append(f"--namespace-id={sqe.nsid}")
    return ReproLine("passthru", (*flags, *dword_flags(sqe), *more), stdin)


def dword_flags(sqe: Sqe) -> list[str]:
    """Return the dwords that are not 0, as both `passthru` and nvme-cli take them."""
    dwords = {name: getattr(sqe, name) for name in Sqe.FIELDS if name.startswith("cdw")}
    return [f"--{name}={value:#x}" for name, value in dwords.items() if value]


class Verdict(NamedTuple):
    """What a case saw, and whether that breaks a rule."""

    observed: str
    broken: str | None = None  # "shall" or "should"
    status: int | None = None
    dnr: bool = False
    # These three take the place of the case's own.
    expected: str | None = None
    rule: Rule | None = None
    about: str | None = None
    readings: str | None = None  # both readings, where only one of them is broken
    wrong_block: tuple[int, int] | None = None  # NSID and LBA
    # Only a verdict that finds a rule broken has these.
    sent: ReproLine | None = None  # the command at issue, alone
    script: BashScript | None = None
